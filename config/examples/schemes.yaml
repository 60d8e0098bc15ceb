# Which scheme survives large data? An explicit cubic overshoots once Δt·u² > 2, unless it is tamed.
# figures/safe_steps-schemes.png compares them.
name: schemes
model:
  base: ginzburg_landau
  fields: {u: {initial: [20 sin(pi*x), -sin(pi*x)/2 + 0.05 randn]}}
noise: {name: linear, covariance: exponential, correlation_length: 0.2}
scheme: [euler_maruyama, heun, backward_euler, semi_implicit_euler, tamed_imex, exponential_euler, tamed_exponential]
dt: {from: 1e-4, to: 1e-1, count: 7, spacing: log}
intervals: [16, 32]
