# Kuramoto–Sivashinsky is chaotic, so no step contracts. Which is accurate up to t = 5, and does it keep
# the equation's Lyapunov exponent of about 0.09?
name: kuramoto_sivashinsky
model:
  name: ks
  length: 44
  boundary: periodic
  fields:
    u:
      diffusion: -1
      hyperdiffusion: 1
      reaction: -diff(u^2)/2
      initial: cos(2*pi*x/44)*(1 + sin(2*pi*x/44))
noise: {name: additive, covariance: white, conservative: true}
sigma: 0.02
scheme: [exponential_euler, semi_implicit_euler]
dt: [0.02, 0.1, 0.25]
intervals: 64
t_end: 5
paths: 32
accuracy: 5%
lyapunov: true
observables: {energy: mean(u^2)}
