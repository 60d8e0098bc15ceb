# The density of a million diffusing particles. The noise moves mass and makes none, so the two
# initial states are given the same mass: with different ones, no scheme could draw them together.
name: dean_kawasaki
model:
  name: density
  length: 2*pi
  boundary: periodic
  fields:
    u:
      diffusion: 0.5
      equilibrium: 1/(2*pi)
      initial: [(1 + cos(x)/4)/(2*pi), 1/(2*pi)]
noise: {name: particles, g: sqrt(u), covariance: white, conservative: true}
sigma: 1e-3
scheme: [euler_maruyama, crank_nicolson]
dt: [0.01, 0.03, 0.1]
intervals: 32
paths: 32
