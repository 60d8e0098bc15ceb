# Check with `spdesweep check FILE`, and run with `spdesweep run FILE`.
# Each axis (model to dx) takes one value, a list, or a range of numbers.
sweeps:
  - name: starter                      # results/starter/
    model:
      - ginzburg_landau                # also cahn_hilliard, cahn_hilliard_printed, uncoupled, dib
      - name: nagumo                   # your own: du = (Δu + u(1−u)(u−a)) dt + σ g(u) dW
        length: 1
        boundary: dirichlet            # or neumann, periodic
        space: differences             # or spectral, elements
        parameters: {a: 0.25}
        fields:
          u:
            diffusion: 1
            reaction: u*(1-u)*(u-a)
            # U₀ and Y₀. The randn seeds every mode, so that an unstable one shows early.
            initial: [sin(pi*x), -sin(pi*x)/2 + 0.05*randn]
    # Or additive, quadratic, or {name: mine, g: u*(1-u), covariance: white}
    noise: {name: linear, covariance: q_wiener}
    # parameters: {a: [0.1, 0.25]}     # a model's parameter as a further axis
    sigma: 0.5
    scheme: [theta_maruyama, theta_imex]  # also theta_milstein, split_step, tamed_imex, exponential_euler, heun, ...
    theta: {from: 0, to: 1, count: 3}
    dt: auto                           # or [1/512, 1/32], {from: 1e-3, to: 1e-1, count: 5, spacing: log}, dx^2/4
    dx: auto                           # or [1/8, 1/16], which must divide each model's length; or intervals: [8, 16]
    t_end: 0.25                        # the window that is recorded
    paths: 128                         # pairs of paths in each cell
    accuracy: 5%                       # of the paths. Or of your own means alone: {mass: 2%, lost: {absolute: 0.01}}
    reference: equation                # against the SPDE's own solution; or mesh, which leaves out the error in space
    # contractivity: false             # step one solution, and leave out all that is about pairs
    # max_steps: 1e6                   # follow undecided cells further than 100,000 steps
    # refine: 0.01                     # narrow the largest safe step to 1%
    # stationary: true                 # measure each scheme's invariant measure, and its bias
    # observables: {mass: integral(u), lost: ever(minimum(u) < 0)}
    # lyapunov: true                   # measure each scheme's top Lyapunov exponent, and the equation's
    # save_paths: 2                    # keep the fields of two pairs
