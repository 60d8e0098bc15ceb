# Amari's neural field keeps one bump of activity, whose centre wanders under the noise.
# See figures/paths-* and distribution_centre-*.
name: neural_field
model:
  name: amari
  domain: [-pi, pi]
  boundary: periodic
  parameters: {threshold: 0.5, gain: 20}
  definitions:
    firing: 1/(1 + exp(-gain*(u - threshold)))
  fields:
    u:
      drift: -u + convolve(cos(r), firing)
      initial: 2*cos(x)
noise: {name: additive, covariance: gaussian, correlation_length: 1}
sigma: [0.05, 0.1, 0.2]
scheme: euler_maruyama
dt: 0.05
intervals: 64
t_end: 20
paths: 1000
save_paths: 1
contractivity: false
observables:
  centre: atan2(integral(u*sin(x)), integral(u*cos(x)))
  height: maximum(u)
