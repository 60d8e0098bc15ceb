# Finite differences, finite elements and spectral collocation on one travelling pulse. The answer gives each its
# cheapest Δt and Δx within 1% of the equation's own solution. See figures/error_dx-*.
name: discretisations
model:
  - &pulse
    name: differences
    length: 2*pi
    boundary: periodic
    fields:
      u: {diffusion: 0.1, reaction: -diff(u^2)/2 - u, initial: 0.5 + exp(2*cos(x) - 2)}
  - {<<: *pulse, name: elements, space: elements}
  - {<<: *pulse, name: spectral, space: spectral}
noise: {name: additive, covariance: gaussian, correlation_length: 1}
sigma: 0.1
scheme: crank_nicolson
dt: [1/128, 1/32, 1/8]
intervals: [12, 16, 24, 32, 64]
t_end: 1
paths: 32
accuracy: 1%
reference: equation
