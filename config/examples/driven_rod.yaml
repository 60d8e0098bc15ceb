# A rod of two materials, heated by a passing pulse. Its left end swings, and its right end leaks.
name: driven_rod
model:
  name: rod
  domain: [-2, 2]
  boundary: [dirichlet, neumann]
  fields:
    c:
      diffusion: 1.1 + tanh(4x)
      reaction: exp(-x^2 - (t - 2)^2) - c^3
      boundary_value: {left: sin(t)}
      boundary_slope: {right: -0.1}
      initial: [0, 1]
noise: {name: additive, covariance: gaussian, correlation_length: 0.5}
sigma: 0.1
scheme: [crank_nicolson, heun]
dt: [0.01, 0.03, 0.1]
intervals: 24
t_end: 10
paths: 16
save_paths: 1
