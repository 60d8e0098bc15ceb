"""The next grid of a search for `auto` steps and meshes, from the errors on the present one alone."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from spdesweep.analysis.errors import upper_errors
from spdesweep.reasons import Quantity
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.sweep.dimensions import DT, DX, Index
from spdesweep.sweep.searched import Extent, extent_of, grid_of, halvings_to_stability
from spdesweep.sweep.sweep import Sweep

# A cell beyond the grid is tried if it may pass at this share of the recommended one's cost.
_WORTH_TRYING = 0.6
# No error is expected to fall by more than this in one halving.
_FASTEST_FALL = 4.0
_MOST_HALVINGS_AT_ONCE = 2
# A part of the error below this share of the tolerance is not worth refining.
_NEGLIGIBLE = 0.1
# A search gives up after so many values along an axis at which nothing has changed.
_PATIENCE = 4
_NAMES = (
    *("_worst_error", "_worst_error_se", "_time_part", "_space_part"),
    *("path_cost", "recommended", "_hindrance", "note"),
)


class Move(NamedTuple):
    """So many halvings of the least value along an axis, or if negative doublings of the largest."""

    axis: str
    halvings: int


class _Problem:
    """The cells among which one is recommended, as [method, Δt, Δx] from the finest."""

    def __init__(self, sweep: Sweep, cells: Mapping[str, np.ndarray], places: list[Index]) -> None:
        self.sweep = sweep
        shape = -1, sweep.shape[DT], len({place[DX] for place in places})
        self.places = np.reshape(sorted(places), (*shape, len(sweep.shape)))
        own = {name: cells[name][*np.moveaxis(self.places, -1, 0)] for name in _NAMES if name in cells}
        # Errors are shares of the tolerance.
        unit = 1.0 if sweep.spec.tolerances else sweep.spec.accuracy
        self.error = own["_worst_error"] / unit
        self.upper = upper_errors(own) / unit
        self.parts = {
            "dt": own.get("_time_part", own["_worst_error"]) / unit,
            "dx": own.get("_space_part", np.zeros(self.error.shape)) / unit,
        }
        self.cost = own["path_cost"]
        self.recommended = own["recommended"]
        self.hindrance = own["_hindrance"]
        self.has_failed = self.hindrance == Hindrance.HAS_FAILED
        self.lacks_mean = any(
            dict(note.figures).get("missing") == Quantity.EQUATION_MEAN for note in own["note"].flat[0]
        )

    def _halvings_to_stability(self, method: int, mesh: int) -> int:
        return halvings_to_stability(self.sweep.cell(self.places[method, 0, mesh].tolist()))

    def _coarser(self) -> Iterator[Move]:
        """Go on past an edge at which a cell may pass."""
        may_pass = (self.error < 1) & (self.hindrance == "")
        if may_pass[:, -1].any():
            yield Move("dt", -1)
        if may_pass[:, :, -1].any():
            yield Move("dx", -1)

    def _cheaper(self) -> Iterator[Move]:
        """Go on past an edge beyond which a cell may pass, and still cost less than the recommended one."""
        room = _WORTH_TRYING * self.cost[self.recommended].min() / self.cost
        of_mesh = np.fmin.reduce(self.parts["dx"][:, 0], axis=0)
        for method, mesh in np.argwhere(room[:, 0] >= 2).tolist():
            halvings = int(math.log2(room[method, 0, mesh]))
            left = np.nan_to_num(self.parts["dt"][method, 0, mesh]) / _FASTEST_FALL**halvings
            needed = self._halvings_to_stability(method, mesh)
            if of_mesh[mesh] < 1 and needed <= halvings and (needed or left < 1):
                yield Move("dt", max(needed, 1))
        growth = 2 ** len(self.sweep.grid(self.places[0, 0, 0].tolist()).axes)
        if (
            (room[:, :, 0] >= growth) & (self.parts["dt"][:, :, 0] < 1) & (self.hindrance[:, :, 0] == "")
        ).any():
            yield Move("dx", 1)

    def _is_within_reach(self, axis: str, method: int) -> bool:
        """Tell whether a part of the error falls, and fast enough for the limit on the steps."""
        line = self.parts[axis][method, :, 0] if axis == "dt" else self.parts[axis][method, 0]
        # Above the size of the solution, an error tells nothing of its order.
        if len(line) < _PATIENCE or not np.isfinite(line[:_PATIENCE]).all() or line[0] < 1:
            return True
        fall = (line[1:_PATIENCE].max() / line[0]) ** (1 / (1 + line[1:_PATIENCE].argmax()))
        if fall <= 1:
            return len(line) < 2 * _PATIENCE
        # An order mostly rises as the step gets small, so twice the measured one is granted.
        halvings = math.log(line[0]) / math.log(fall) / 2
        return axis == "dx" or halvings < math.log2(self.sweep.most_steps / self.sweep.window_steps[0, 0])

    def _finer(self, free: list[str]) -> Iterator[Move]:
        """Refine whichever of time and space has the larger share of the finest cells' least error."""
        if self.has_failed[:, 0, 0].all():
            needed = min(self._halvings_to_stability(method, 0) for method in range(len(self.error)))
            if needed or self.error.shape[1] < 3 * _PATIENCE:
                yield Move("dt", max(needed, 1))
            return
        sizes = np.where(self.has_failed, np.nan, np.fmax(self.upper, self.parts["dt"] + self.parts["dx"]))
        if np.isnan(sizes[:, 0, 0]).all():
            # The note of such a cell says why it has no error. A smaller step has its one chance.
            yield from [Move("dt", 1)] if self.has_failed[:, 1:2, 0].all() else []
            return
        method = int(np.nanargmin(sizes[:, 0, 0]))
        if self.hindrance[method, 0, 0] and self.error[method, 0, 0] < 1:
            is_stuck = (self.error[method, :, 0] < 1).sum() >= _PATIENCE
            yield from [] if is_stuck else [Move("dt", 1)]
            return
        parts = {axis: float(np.nan_to_num(own[method, 0, 0])) for axis, own in self.parts.items()}
        if self.sweep.tied_steps:
            parts = {"dx": sum(parts.values())}
        largest = max(parts[axis] for axis in free)
        if any(part >= max(1, largest) for axis, part in parts.items() if axis not in free):
            return
        if not all(self._is_within_reach(axis, method) for axis in free if parts[axis] >= 1):
            return
        for axis in free:
            if parts[axis] >= max(min(largest, 1), _NEGLIGIBLE):
                halvings = math.ceil(math.log(parts[axis], _FASTEST_FALL))
                yield Move(axis, int(np.clip(halvings, 1, _MOST_HALVINGS_AT_ONCE)))

    def moves(self, free: list[str]) -> list[Move]:
        if self.recommended.any():
            return [*self._coarser(), *self._cheaper()]
        if self.lacks_mean or (self.hindrance == Hindrance.EQUATION_BLOWS_UP).any():
            return []
        return list(self._finer(free))


def _moved(extent: Extent, move: Move) -> Extent:
    first, last = extent[move.axis]
    return {**extent, move.axis: (first + min(move.halvings, 0), last + max(move.halvings, 0))}


def _is_allowed(grid: Sweep, axis: str) -> bool:
    if axis == "dx" and min(own.intervals for mesh in grid.grids.flat for own in mesh.axes) < 2:
        return False
    if axis == "dt" and grid.dts.max() > grid.end * (1 + 1e-9):
        return False
    return bool(grid.window_steps.max() <= grid.most_steps)


@np.errstate(all="ignore")
def next_grid(sweep: Sweep, grid: Sweep, cells: Mapping[str, np.ndarray]) -> Sweep | None:
    """Extend a grid of this sweep by what any problem calls for, or return None where the search ends.

    `cells` holds the grid's variables of `accuracy`.
    """
    moves = {own for places in grid.choices() for own in _Problem(grid, cells, places).moves(sweep.automatic)}
    extent = extent_of(grid, sweep.automatic)
    found = None
    for axis, way in itertools.product(sweep.automatic, (1, -1)):
        for _ in range(max((way * own.halvings for own in moves if own.axis == axis), default=0)):
            wider = grid_of(sweep, _moved(extent, Move(axis, way)))
            if wider and _is_allowed(wider, axis):
                found = wider
                extent = extent_of(wider, sweep.automatic)
    return found
