"""μ, sup‖R′‖ and sup‖g′‖ over all states, from the expressions. Infinite where none is found."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.problem.expressions import ZERO, Expr, symbols
from spdesweep.problem.semidiscrete import Row, System, column
from spdesweep.theory.ranges import Range, value_range


class GlobalConstants(NamedTuple):
    mu: float
    m_sup: float
    g_slope: float
    symmetric: bool
    # A slope that is the same for all states is measured exactly by any path.
    reaction_is_linear: bool
    noise_is_linear: bool


def _is_constant(rows: list[Row]) -> bool:
    return not symbols((slope for row in rows for slope in row.values()), "u")


def global_constants(system: System) -> GlobalConstants:
    terms, fields = system.terms, range(len(system.terms.reaction))

    def column_range(leaf: Expr) -> Range:
        values = system.columns[column(*leaf.value[1])]
        return float(values.min()), float(values.max())

    def size(slope: Expr) -> float:
        low, high = value_range(slope, column_range)
        return max(-low, high)

    def block(rows: list[Row]) -> list[list[Expr]]:
        return [[row.get((g, 0), ZERO) for g in fields] for row in rows]

    def norm(matrix: list[list[Expr]]) -> float:
        sizes = np.array([[size(slope) for slope in row] for row in matrix])
        return float(np.linalg.norm(sizes, 2)) if np.isfinite(sizes).all() else math.inf

    mu, m_sup, symmetric = math.inf, math.inf, False
    if terms.model.is_local:
        r = block(terms.reaction_jacobian)
        symmetric = all(size(r[f][g] - r[g][f]) == 0 or r[f][g] == r[g][f] for f in fields for g in range(f))
        # Raising the diagonal of a symmetric matrix, or the size of its other entries, raises its top.
        above = np.array([[size(r[f][g] + r[g][f]) / 2 for g in fields] for f in fields])
        np.fill_diagonal(above, [value_range(r[f][f], column_range)[1] for f in fields])
        mu = float(np.linalg.eigvalsh(above)[-1]) if np.isfinite(above).all() else math.inf
        m_sup = norm(r)
    linear = _is_constant(terms.reaction_jacobian), _is_constant(terms.g_jacobian)
    return GlobalConstants(mu, m_sup, norm(block(terms.g_jacobian)), symmetric, *linear)
