# Does a pulse reach the end of a noisy axon, and when? Only U is stepped, and the answer is a table over σ.
# See figures/observables_sigma-* and distribution_arrival-*.
name: axon
model:
  name: axon
  length: 64
  boundary: neumann
  parameters: {a: 0.1, eps: 0.008, gamma: 2.5}
  fields:
    u: {diffusion: 1, reaction: u*(1-u)*(u-a) - v, initial: (1 - tanh((x - 8)/2))/2}
    v: {reaction: eps*(u - gamma*v), initial: 0}
noise: {name: channels, g: {u: u}, covariance: gaussian, correlation_length: 2}
sigma: [0.1, 0.125, 0.15, 0.2]
scheme: semi_implicit_euler
dt: 1/16
dx: 1
t_end: 128
paths: 2000
contractivity: false
observables:
  arrived: ever(at(u, 48) > 0.5)
  arrival: first(at(u, 48) > 0.5)
