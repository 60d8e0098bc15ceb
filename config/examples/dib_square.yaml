# The DIB model on a square, with the parameters of Alla, Monti and Sgura (arXiv:2203.05998).
# Turing patterns form for C below 5. They drift for longer than max_steps, so those cells stay inconclusive.
# For larger C the flat state is stable, until the explicit reaction makes it oscillate.
sweeps:
  - name: dib_square
    model:
      base: dib
      length: [20, 20]
      boundary: neumann
      parameters: {rho: 25/4, C: [3, 4, 7, 10]}
      fields:
        u: {initial: [0.01*randn, 0.01*randn]}
        v: {initial: [alpha + 0.01*randn, alpha + 0.01*randn]}
    noise: additive
    sigma: 0.001
    scheme: semi_implicit_euler
    dt: [1e-3, 2e-3, 4e-3, 8e-3, 1.6e-2, 3.2e-2]
    intervals: 64
    t_end: 6
    samples: 25
    paths: 8
    max_paths: 8
    max_steps: 16384
    save_paths: 1
