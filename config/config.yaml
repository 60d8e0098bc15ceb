# The default sweep. README.md beside this file covers every key.
sweeps:
  - name: quickstart
    model: [ginzburg_landau, cahn_hilliard, uncoupled, dib]
    noise: [additive, linear, quadratic]
    sigma: 1
    scheme: [theta_maruyama, theta_imex]
    theta: {from: 0, to: 1, count: 11}
    dt: {from: 1e-5, to: 1e-1, count: 9, spacing: log}
    dx: [1/8, 1/16, 1/32]
    steps: 500
    paths: 32
