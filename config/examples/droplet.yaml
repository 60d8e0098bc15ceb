# An Allen–Cahn droplet shrinks by its curvature, and loses the area 2π·d in each unit of time.
# Which scheme, Δt and Δx get its area right? See figures/observables-*, error_dx-* and error_cost-*.
name: droplet
model:
  name: allen_cahn
  length: [1, 1]
  boundary: neumann
  parameters: {d: 0.01, k: 4}
  fields:
    u:
      diffusion: d
      reaction: k*(u - u^3)
      initial: tanh((0.35 - sqrt((x - 0.5)^2 + (y - 0.5)^2))/sqrt(2*d/k))
      equilibrium: -1
noise: {name: additive, covariance: gaussian, correlation_length: 0.1}
sigma: 0.02
scheme: [semi_implicit_euler, exponential_euler]
dt: [1/32, 1/16, 1/8]
intervals: [16, 24, 32]
t_end: 3
paths: 8
samples: 25
max_steps: 4000
accuracy: 5%
reference: equation
observables:
  area: integral((1 + u)/2)
  energy: integral(d*(u_x^2 + u_y^2)/2 + k*(1 - u^2)^2/4)
