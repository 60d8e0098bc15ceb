# Turing patterns appear as d rises, and two solutions then settle on different ones.
name: schnakenberg
model:
  name: schnakenberg
  boundary: neumann
  parameters: {gamma: 400, a: 0.2, b: 1, d: [5, 40]}
  fields:
    u:
      diffusion: 1
      reaction: gamma*(a - u + u^2*v)
      equilibrium: a + b
      initial: a + b + 0.1*(2*rand - 1)
    v:
      diffusion: d
      reaction: gamma*(b - u^2*v)
      equilibrium: b/(a + b)^2
      initial: b/(a + b)^2
noise: {name: linear, covariance: q_wiener, shared: true}
sigma: 0.2
scheme: semi_implicit_euler
dt: [1e-4, 1e-2]
intervals: 32
t_end: 0.5
paths: 32
