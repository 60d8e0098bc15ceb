# The heat equation under space-time white noise, added and multiplied.
sweeps:
  - name: stochastic_heat
    model:
      name: heat
      fields:
        u:
          diffusion: 1
          initial: [sin(pi*x), 0.05*randn]
    noise:
      - {name: additive, covariance: white}
      - {name: linear, covariance: white}
    theta: [0, 0.5, 1]
    dt: [1e-4, 1e-3, 1e-2]
    dx: [1/16, 1/32]
    steps: 500
    paths: 64
