# Section 6 of Biščević and D'Ambrosio (arXiv:2507.16658). docs/paper.md goes through the results.
# The paper fixes the 500 steps and θ. It states no Δt, Δx, initial data or number of paths: these are ours.
sweeps:
  - &common
    name: figure1
    model: ginzburg_landau
    noise: additive
    sigma: [0.1, 0.5, 0.9]
    theta: 1
    dt: 1e-3
    dx: [1/8, 1/16, 1/32, 1/64]
    steps: 500
    paths: 512
  - {<<: *common, name: figure2, noise: [linear, quadratic], sigma: 1, theta: [0, 1]}
  - {<<: *common, name: figure3, model: [cahn_hilliard, cahn_hilliard_printed], noise: [additive, linear], sigma: 1}
  - {<<: *common, name: figure4, model: uncoupled, noise: [additive, linear, quadratic], sigma: 1}
  - {<<: *common, name: figure5, model: dib, noise: [additive, linear, quadratic], sigma: 1}

  # What the paper mentions and does not show.
  - <<: *common
    name: imex_and_half
    model: [ginzburg_landau, cahn_hilliard, uncoupled, dib]
    noise: [additive, linear, quadratic]
    sigma: 1
    scheme: [theta_maruyama, theta_imex]
    theta: [0.5, 1]
    dt: [1e-3, 1e-1]
    paths: 256
  - <<: *common
    name: higher_order
    model:
      - {base: ginzburg_landau, name: order 2}
      - {base: ginzburg_landau, name: order 4, order: 4}
      - {base: ginzburg_landau, name: order 6, order: 6}
    noise: linear
    sigma: 1
    theta: [0, 1]
  - <<: *common
    name: nodal_and_white
    noise: [{name: nodal, g: u}, {name: white, g: u, covariance: white}]
    sigma: [1, 2]
    dx: [1/8, 1/16, 1/32, 1/64, 1/128]
  - <<: *common
    name: quadratic_noise
    model: [uncoupled, dib]
    noise: [{name: nodal, g: u^2}, {name: white, g: u^2, covariance: white}]
    sigma: [1, 3]
    dt: [1e-3, 1e-1]
    paths: 256

  # What the paper leaves open.
  - name: invariant_measure
    model: [ginzburg_landau, cahn_hilliard, uncoupled, dib]
    noise: {name: additive, covariance: white}
    sigma: 0.5
    theta: [0.5, 1]
    dt: [1e-3, 1e-2]
    dx: 1/8
    stationary: true
