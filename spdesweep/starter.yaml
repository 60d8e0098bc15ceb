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
    dt: [1/512, 1/128, 1/32, 1/8]      # or {from: 1e-3, to: 1e-1, count: 5, spacing: log}, or dx^2/4
    dx: [1/8, 1/16]                    # must divide each model's length; or intervals: [8, 16]
    t_end: 0.25                        # or steps: the window that is recorded
    paths: 128                         # pairs of paths in each cell
    accuracy: 5%                       # measure errors, and recommend the cheapest cell within this
    reference: equation                # against the SPDE's own solution; or mesh, which leaves out the error in space
    # max_steps: 1e6                   # follow undecided cells further than 100,000 steps
    # refine: 0.01                     # narrow the largest safe step to 1%
    # stationary: true                 # measure each scheme's invariant measure, and its bias
    # observables: {mass: integral(u), lost: ever(minimum(u) < 0)}
    # lyapunov: true                   # measure each scheme's top Lyapunov exponent, and the equation's
    # save_paths: 2                    # keep the fields of two pairs
