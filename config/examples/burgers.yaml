# Burgers' equation from a step. With the advection explicit, the step that is safe shrinks with the viscosity.
name: burgers
model:
  name: burgers
  parameters: {nu: [0.01, 0.03, 0.1]}
  fields:
    u: {diffusion: nu, reaction: -diff(u^2)/2, initial: 2*(x < 0.5)}
noise: {name: linear, covariance: scalar}
sigma: 0.1
scheme: [semi_implicit_euler, backward_euler]
dt: {from: 3e-3, to: 0.3, count: 5, spacing: log}
intervals: 64
steps: 200
paths: 32
