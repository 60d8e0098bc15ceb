"""Whether the states of a cell come near the size at which its explicit step starts to overshoot."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import system_of

# A longer run, or more paths, may take a state this many times as far as the window did.
_REACH = 2.0


class Overshoot(NamedTuple):
    """The field that overshoots first, the size past which it does, and the largest size that it had."""

    field: str
    radius: float
    met: float

    @property
    def is_within_reach(self) -> bool:
        return self.radius <= _REACH * self.met


@lru_cache(maxsize=4096)
def _radius(cell: Cell) -> tuple[int, float]:
    # Only a worker or a study should wait for the theory's imports.
    from spdesweep.theory.growth import growth_of

    growth = growth_of(system_of(cell.scaled, cell.grid), cell.sigma, cell.scales)
    if cell.stepped.is_affine or not (growth.is_noisy.any() and growth.overshoots(cell.method)):
        return 0, math.inf
    return growth.overshoot_radius(cell.method, cell.dt)


def overshoot_of(cell: Cell, sizes: np.ndarray) -> Overshoot | None:
    """Return where noise can make a cell's step overshoot, given each field's largest size in the window."""
    f, radius = _radius(cell)
    if not math.isfinite(radius + sizes[f]):
        return None
    return Overshoot(cell.problem.model.fields[f].name, radius * cell.scales.units[f], float(sizes[f]))
