# An excitable ring. The recovery variable v does not diffuse and feels no noise.
sweeps:
  - name: fitzhugh_nagumo
    model:
      name: fitzhugh_nagumo
      length: 4
      boundary: periodic
      parameters: {a: 0.25, epsilon: 0.1, gamma: 2}
      fields:
        u:
          diffusion: 0.1
          reaction: u*(1-u)*(u-a) - v
          initial: [exp(-4*(x-2)^2), 0.05*randn]
        v:
          reaction: epsilon*(u - gamma*v)
          initial: [0, 0]
    noise: {name: on u, g: {u: 1}, covariance: q_wiener}
    sigma: 0.02
    scheme: [theta_maruyama, theta_imex]
    theta: [0, 0.5, 1]
    dt: [0.02, 0.1, 0.5]
    dx: 1/8
    t_end: 40
    paths: 32
    save_paths: 1
