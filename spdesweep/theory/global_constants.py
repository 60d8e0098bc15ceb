"""μ, sup‖R′‖ and sup‖g′‖ over all states, from enclosures. Infinite where there is none."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.model.jacobian_bounds import jacobian_bounds_of, local_matrix
from spdesweep.model.problem import jumps
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import JacobianRow, entries
from spdesweep.symbolic.expressions import Expr, T, nodes, symbols


class GlobalConstants(NamedTuple):
    mu: float
    m_sup: float
    g_slope: float
    symmetric: bool
    # A slope that is the same for all states is measured exactly by any path.
    reaction_is_linear: bool
    noise_is_linear: bool


def _is_constant(rows: list[JacobianRow], sources: Sequence[Expr]) -> bool:
    return not (symbols(entries(rows), "u") or T in nodes(entries(rows)) or jumps(sources))


@lru_cache(maxsize=64)
def global_constants(system: System) -> GlobalConstants:
    terms = system.terms
    slopes = jacobian_bounds_of(system)

    def norm(rows: list[JacobianRow], sources: Sequence[Expr]) -> float:
        ranges = slopes.everywhere(
            [slope for row in local_matrix(rows, system.fields) for slope in row], sources
        )
        sizes = np.reshape([entry.size for entry in ranges], (len(rows), -1))
        return float(np.linalg.norm(sizes, 2)) if np.isfinite(sizes).all() else math.inf

    m_sup = math.inf
    symmetric = False
    if terms.model.is_local:
        r = local_matrix(terms.reaction_jacobian)
        m_sup = norm(terms.reaction_jacobian, terms.reaction)
        twists = [r[f][g] - r[g][f] for f in range(len(r)) for g in range(f) if r[f][g] != r[g][f]]
        symmetric = all(twist.size == 0 for twist in slopes.everywhere(twists, terms.reaction))
    linear = (
        _is_constant(terms.reaction_jacobian, terms.reaction) and not terms.model.has_nonlocal_reaction,
        # Conservative noise takes g at the faces, where nothing is measured.
        _is_constant(terms.g_jacobian, terms.g)
        and not (terms.noise.is_conservative or terms.noise.is_transport),
    )
    g_slope = math.inf if terms.noise.is_transport else norm(terms.g_jacobian, terms.g)
    return GlobalConstants(slopes.one_sided, m_sup, g_slope, symmetric, *linear)
