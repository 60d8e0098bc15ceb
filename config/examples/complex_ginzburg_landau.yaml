# The complex Ginzburg–Landau equation, below its threshold and in its chaotic range. IMEX takes the dispersion implicitly.
name: complex_ginzburg_landau
model:
  name: cgl
  length: 64
  boundary: periodic
  parameters: {mu: [-0.2, 1]}
  fields:
    u:
      complex: true
      drift: (1 + 2*i)*u_xx + mu*u - (1 - 1.5*i)*abs(u)^2*u
      initial: exp(2*pi*i*x/64) + cos(6*pi*x/64)/2
noise: {name: additive, covariance: gaussian, correlation_length: 2, complex: true}
sigma: 0.01
scheme: [euler_maruyama, semi_implicit_euler]
dt: [0.02, 0.1]
dx: 0.5
t_end: 60
paths: 32
max_steps: 20000
max_paths: 32
save_paths: 1
