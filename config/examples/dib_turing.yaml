# Turing patterns form here, so paths that start close must separate. The patterns then drift for a long time,
# and the noise may yet join them, so no cell is contractive and all stay inconclusive.
# The parameters are those of Alla, Monti and Sgura (arXiv:2203.05998).
sweeps:
  - name: dib_turing
    model:
      name: dib_turing
      base: dib
      length: 20
      boundary: neumann
      parameters: {rho: 25/4}
      fields:
        u: {initial: [1e-5*randn, 1e-5*randn]}
        v: {initial: [alpha + 1e-5*randn, alpha + 1e-5*randn]}
    noise: linear
    sigma: 0.001
    scheme: [theta_maruyama, theta_imex]
    theta: [0.5, 1]
    dt: [1e-3, 4e-3]
    dx: 1/4
    t_end: 8
    paths: 16
    save_paths: 1
