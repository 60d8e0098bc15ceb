"""An edge that the equation's solution cannot pass, though a step can, and past which it then runs away."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.model.point_model import point_model_of
from spdesweep.model.problem import Problem
from spdesweep.model.scales import scales_of
from spdesweep.model.semidiscrete import system_of
from spdesweep.space.grid import Grid

# Densities and shares end here.
_EDGES = 0.0, 1.0, -1.0
# In units of a field's size: two distances inside the edge, and one far outside.
_NEAREST = 1e-12
_NEAR = 1e-4
_FAR = 1e6


class Edge(NamedTuple):
    field: str
    value: float
    is_upper: bool


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def runaway_edge(problem: Problem, grid: Grid, sigma: float) -> Edge | None:
    """Find a value at which a field's noise vanishes like a root, and its reaction does not point outwards.

    It counts if the field starts inside, and if outside the reaction grows faster than the distance.
    """
    model = point_model_of(problem, grid)
    scales = scales_of(problem, grid, sigma)
    starts = system_of(problem, grid).typical(field.initial[0] for field in problem.model.fields)
    for f, edge, side in itertools.product(range(model.fields), _EDGES, (-1, 1)) if sigma else ():
        distances = scales.sizes[f] * np.array([0, -_NEAREST, -_NEAR, _FAR])
        u = np.repeat(np.array(scales.sizes)[:, None], len(distances), axis=1)
        u[f] = edge + side * distances
        g, reaction = model.values([model.g[f], model.reactions[f] * side], u)
        at_edge, nearest, near, _ = abs(g).max(axis=-1)
        is_root = at_edge == 0 and nearest / _NEAREST > 10 * near / _NEAR
        is_held = reaction[0].max() <= 1e-12 * scales.fastest_rate and (side * (starts[f] - edge)).max() <= 0
        if is_root and is_held and reaction[-1].max() > 100 * scales.fastest_rate * distances[-1]:
            return Edge(problem.model.fields[f].name, edge, side > 0)
    return None
