# Navier–Stokes on a torus, stirred from rest in a ring of wavenumbers. See figures/paths-* and observables-*.
name: vorticity
model:
  name: navier_stokes
  length: [1, 1]
  boundary: periodic
  space: spectral
  parameters: {nu: 0.001}
  definitions:
    psi: -inverse_laplace(w)
    velocity: vector(diff(psi, y), -diff(psi))
  fields:
    w:
      drift: nu*laplace(w) - dot(velocity, grad(w))
      initial: 0
noise: {name: additive, covariance: q_wiener, spectrum: exp(-(wavenumber - 25)^2/10)}
sigma: 1
scheme: exponential_euler
dt: 0.005
intervals: 64
t_end: 10
paths: 16
save_paths: 1
contractivity: false
observables:
  enstrophy: mean(w^2)
  palinstrophy: mean(abs2(grad(w)))
