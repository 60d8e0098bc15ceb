"""The discretisation in space: domains, boundary conditions, nodes, operators, norms and modes."""
