"""The grid of a sweep whose steps or meshes are `auto`, and where its search starts."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from pydantic import ValidationError

from spdesweep.config.document import ConfigFault
from spdesweep.config.values import rounded
from spdesweep.experiments.means.levels import coarsest_mesh, resolving_steps
from spdesweep.model.cell import Cell
from spdesweep.schemes.plain_step import growth_factor
from spdesweep.sweep.checks import check_once
from spdesweep.sweep.dimensions import DX, SIGMA
from spdesweep.sweep.sweep import Sweep, sweep_from_json

# Along dt or dx: how often t_end or the shortest length is halved for the largest value, and for the least.
Extent = Mapping[str, tuple[int, int]]


def _whole(sweep: Sweep, axis: str) -> float:
    return sweep.end if axis == "dt" else min(grid.axes[0].length for grid in sweep.grids.flat)


def _halvings(sweep: Sweep, axis: str, value: float) -> int:
    return math.ceil(math.log2(_whole(sweep, axis) / value) - 1e-9)


def extent_of(grid: Sweep, axes: Iterable[str]) -> Extent:
    return {
        axis: (_halvings(grid, axis, grid.axes[axis][-1]), _halvings(grid, axis, grid.axes[axis][0]))
        for axis in axes
    }


def grid_of(sweep: Sweep, extent: Extent) -> Sweep | None:
    """Return the explicit sweep of this extent, or None if a config could not hold it."""
    axes = {
        axis: [rounded(_whole(sweep, axis) / 2**k) for k in range(last, first - 1, -1)]
        for axis, (first, last) in extent.items()
    }
    try:
        grid = sweep_from_json(json.dumps(json.loads(sweep.json) | axes))
        check_once(grid)
    except (ConfigFault, ValidationError):
        return None
    return grid


def halvings_to_stability(cell: Cell) -> int:
    """Count the halvings of a cell's step after which its scheme amplifies no mode of the diffusion."""
    halvings = 0
    while (z := cell.stiffness / 2**halvings) > 1 and growth_factor(cell.method, z) > 1 + 1e-9:
        halvings += 1
    return halvings


def _first_steps(sweep: Sweep, cell: Cell) -> float:
    """Count the fewest steps that resolve a cell's problem, and that one of the methods can take."""
    steps = min(resolving_steps(cell, sweep.end), sweep.most_steps / 4)
    methods = [(sweep.schemes[s], sweep.spec.theta[t]) for (s, t), *_ in sweep.methods.values()]
    cells = (replace(cell, dt=sweep.end / steps, scheme=scheme, theta=theta) for scheme, theta in methods)
    return float(steps * 2 ** min(map(halvings_to_stability, cells)))


def first_grid(sweep: Sweep) -> Sweep:
    """Start each `auto` axis with the two coarsest values that resolve each problem."""
    if not sweep.automatic:
        return sweep
    cells = [sweep.cell((*place[:DX], sweep.shape[DX] - 1)) for place in sweep.places(SIGMA)]
    if "dx" in sweep.automatic:
        cells = [coarsest_mesh(cell, sweep.end) for cell in cells]
    halvings = {
        "dt": [_halvings(sweep, "dt", sweep.end / _first_steps(sweep, cell)) for cell in cells],
        "dx": [_halvings(sweep, "dx", cell.dx) for cell in cells],
    }
    # The stand-ins have been checked, so a grid is found on the way to them.
    stand_ins = extent_of(sweep, sweep.automatic)
    # A mean is often right where the paths are not. Such cells are tried before a dearer one is confirmed.
    early = 2 if sweep.spec.tolerances else 0
    first = {"dt": max(min(halvings["dt"]) - early, 0), "dx": min(halvings["dx"]) - early // 2}
    extent = {axis: (first[axis], max(halvings[axis]) + 1) for axis in sweep.automatic}
    while not (grid := grid_of(sweep, extent)):
        extent = {axis: _towards(own, stand_ins[axis][0]) for axis, own in extent.items()}
    return grid


def _towards(ends: tuple[int, int], goal: int) -> tuple[int, int]:
    first, last = (end + (end < goal) - (end > goal) for end in ends)
    return first, last
