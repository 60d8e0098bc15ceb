# A bistable reaction, with noise that vanishes in both stable states.
sweeps:
  - name: nagumo
    model:
      name: nagumo
      parameters: {a: 0.25}
      fields:
        u:
          diffusion: 1
          reaction: u*(1-u)*(u-a)
          initial: [sin(pi*x), -sin(pi*x)/2 + 0.05*randn]
    noise: {name: smooth, g: u*(1-u), covariance: q_wiener, decay: 2}
    sigma: 0.5
    scheme: [theta_maruyama, theta_imex]
    theta: [0, 0.25, 0.5, 1]
    dt: {from: 1e-4, to: 1e-1, count: 4, spacing: log}
    dx: 1/16
    steps: 500
    paths: 64
    refine: 0.05
