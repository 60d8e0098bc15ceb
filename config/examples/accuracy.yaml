# From stable to right: which scheme and step are the cheapest that contract and are within 10%?
# The run ends with that sentence. See figures/error_cost-* and figures/invariant_measure-*.
name: accuracy
model: ginzburg_landau
noise: {name: mixed, g: 1 + u/2, covariance: q_wiener}
scheme: [theta_maruyama, theta_imex, theta_milstein, split_step, tamed_imex, exponential_euler, tamed_exponential, heun]
theta: [0.5, 1]
dt: [1/2048, 1/1024, 1/512, 1/256, 1/128, 1/64, 1/32, 1/16]
intervals: 16
t_end: 0.5
accuracy: 0.1
stationary: true
