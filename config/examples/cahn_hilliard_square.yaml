# Phase separation and coarsening on a torus, under Cook's conservative noise. The two states have one mass.
# Domains merge ever more slowly, so the cells that do not diverge stay inconclusive within max_steps.
sweeps:
  - name: cahn_hilliard_square
    model:
      base: cahn_hilliard
      length: [1, 1]
      boundary: periodic
      fields:
        u:
          hyperdiffusion: 4e-4
          initial: [0.01*sin(6*pi*x)*cos(8*pi*y), 0.01*cos(4*pi*x)*sin(10*pi*y)]
    noise: {name: cook, g: 1, covariance: white, conservative: true}
    sigma: 1e-4
    scheme: [semi_implicit_euler, exponential_euler]
    dt: [1e-4, 4e-4, 3.2e-3]
    intervals: 64
    t_end: 0.3
    samples: 25
    paths: 8
    max_paths: 8
    max_steps: 6000
    save_paths: 1
