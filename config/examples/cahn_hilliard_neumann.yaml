# Neumann ends conserve mass, so two solutions can draw together only if their masses agree.
sweeps:
  - name: cahn_hilliard_neumann
    model:
      - name: equal masses
        base: cahn_hilliard
        boundary: neumann
        fields: {u: {initial: [cos(pi*x), -cos(2*pi*x)/2]}}
      - name: unequal masses
        base: cahn_hilliard
        boundary: neumann
        fields: {u: {initial: [cos(pi*x), 0.1 - cos(2*pi*x)/2]}}
    noise: additive
    sigma: 0.1
    theta: [0.75, 1]
    dt: [1e-4, 2e-4]
    dx: 1/16
    # Much longer, and the gap of equal masses would sink to the round-off in them.
    t_end: 0.1
    paths: 32
