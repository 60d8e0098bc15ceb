"""The edge of what each theory passes on a map: from a fine grid where it can be, and else between cells."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from contourpy import contour_generator

from spdesweep.analysis.comparison import PREDICTORS, passes
from spdesweep.analysis.exact_rates import rate_between_cells
from spdesweep.analysis.predictions import NEEDED, between_cells
from spdesweep.config.sweep import THETA, Index, Sweep, sweep_from_json
from spdesweep.errors import SweepError

CONSTANTS = NEEDED
# Points from one cell to the next. Odd, so that none lies on the border of two.
_FINENESS = {"theta": 5, "dt": 25}
# Across a map with few values of θ.
_FEWEST_POINTS = 50
# To a sixteenth of a cell.
_BISECTIONS = 3


class Region(NamedTuple):
    """passed[x, y], at these places. Cell k has its centre at k."""

    x: np.ndarray
    y: np.ndarray
    passed: np.ndarray
    is_fine: bool = False
    # Whether the theory passes at any place, where it can be asked along these axes.
    passes_at: Callable[[np.ndarray], bool] | None = None
    continuous: tuple[bool, ...] = (False, False)

    def _heights(self) -> np.ndarray:
        height = np.where(self.passed, 1.0, -1.0)
        # Signed distances along y join the crossings of two columns by a straight line.
        distances = {
            index: abs(np.arange(len(column))[:, None] - crossings).min(axis=1)
            for index, column in enumerate(self.passed if self.is_fine else ())
            if len(crossings := np.flatnonzero(np.diff(column)) + 0.5)
        }
        for index, column in enumerate(height) if distances else ():
            column *= distances[min(distances, key=lambda other: abs(other - index))]
        return height

    def _crossing(self, cell: tuple[int, ...], axis: int) -> float:
        """Between this cell and the next along the axis, by bisection."""
        assert self.passes_at is not None
        place, reach = np.add(cell, np.eye(2)[axis] / 2), 0.25
        for _ in range(_BISECTIONS):
            place[axis] += reach if self.passes_at(place) == self.passed[cell] else -reach
            reach /= 2
        return float(place[axis])

    def _corrected(self, line: np.ndarray) -> np.ndarray:
        """Each corner that lies midway between two cells moves to the true edge."""
        crossing, is_inner = cache(self._crossing), (line > 0) & (line + 1 < self.passed.shape)
        for index, axis in np.argwhere((abs(line % 1 - 0.5) < 1e-9) & is_inner & self.continuous):
            line[index, axis] = crossing(tuple(np.rint(line[index] - np.eye(2)[axis] / 2).astype(int)), axis)
        return line

    def edges(self, inset: np.ndarray) -> list[np.ndarray]:
        """Closed lines, which keep this far inside the map's frame."""
        places = []
        for own, margin in zip(self[:2], inset, strict=True):
            first, last = round(own[0]) - 0.5 + margin, round(own[-1]) + 0.5 - margin
            places.append(np.r_[first - 1e-6, first, own, last, last + 1e-6])
        framed = np.pad(np.pad(self._heights(), 1, "edge"), 1, constant_values=-1)
        lines: Any = contour_generator(places[0], places[1], framed.T, line_type="Separate").lines(0)
        return list(map(self._corrected, lines))


def _places_in(sweep: Sweep, cells: xr.Dataset, x: str) -> list[Index]:
    """Of the first cell in each of the panel's columns."""
    indices = [
        [axis.index(value) for value in np.atleast_1d(cells.variables[dim].values)[: None if dim == x else 1]]
        if dim in cells.variables
        else [0]
        for dim, axis in sweep.axes.items()
    ]
    return list(product(*indices))


def _with_exact_edge(region: Region, sweep: Sweep, cells: xr.Dataset, x: str) -> Region:
    """The linear rate takes an eigenproblem at each place, so it is asked for along its edge alone."""
    places = _places_in(sweep, cells, x)
    log_dt, thetas = np.log(cells["dt"].values), [sweep.spec.theta[place[THETA]] for place in places]

    def passes_at(at: np.ndarray) -> bool:
        theta, dt = np.interp(at[0], region.x, thetas), np.exp(np.interp(at[1], region.y, log_dt))
        return rate_between_cells(sweep, places[round(at[0])], float(theta), float(dt)) < 0

    return region._replace(passes_at=passes_at, continuous=(x == "theta", True))


def _refined(region: Region, name: str, sweep: Sweep, cells: xr.Dataset, x: str) -> Region:
    """On a fine grid in each square of four cells that the edge crosses, with the constants of one of them.

    Along any axis but θ and Δt the equation itself changes, so there a square is two cells of one column.
    """
    passed, fineness = region.passed, np.array([_FINENESS.get(x, 1), _FINENESS["dt"]])
    if x == "theta":
        fineness[0] = max(fineness[0], _FEWEST_POINTS // len(passed) | 1)
    across, up = (np.arange((size - 1) * k + 1) / k for size, k in zip(passed.shape, fineness, strict=True))
    fine = passed[np.ix_(np.rint(across).astype(int), np.rint(up).astype(int))]
    reach = np.minimum([x == "theta", 1], np.subtract(passed.shape, 1))
    firsts = np.indices(tuple(passed.shape - reach)).reshape(2, -1, 1)
    i, j = firsts + reach[:, None, None] * np.indices((2, 2)).reshape(2, 1, 4)
    # The constants of a failed cell say little of its neighbourhood.
    worth = 2 * ~np.isin(cells.verdict.values, ["diverged", "solver_failed"]) + passed
    places = _places_in(sweep, cells, x)
    theta = np.interp(across, region.x, [sweep.spec.theta[place[THETA]] for place in places])
    dt, is_crossed = (
        np.exp(np.interp(up, region.y, np.log(cells["dt"].values))),
        np.ptp(1 * passed[i, j], axis=1) > 0,
    )
    column_of = i[:, 0] * (x != "theta")
    for column in np.unique(column_of[is_crossed]):
        squares = np.flatnonzero(is_crossed & (column_of == column))
        best = squares, worth[i[squares], j[squares]].argmax(axis=1)
        lender = i[best][:, None, None], j[best][:, None, None]
        fine_i = firsts[0, squares, None] * fineness[0] + np.arange(reach[0] * fineness[0] + 1)[:, None]
        fine_j = firsts[1, squares, None] * fineness[1] + np.arange(reach[1] * fineness[1] + 1)
        constants = {constant: cells.variables[constant].values[lender] for constant in CONSTANTS}
        found = between_cells(sweep, places[column], name, theta[fine_i], dt[fine_j], constants)
        fine[fine_i, fine_j] = found < 1
    fine[:: fineness[0], :: fineness[1]] = passed
    return Region(across, up, fine, is_fine=True)


def regions_of(cells: xr.Dataset, x: str, y: str) -> dict[str, Region]:
    """Of one panel [x, y], for each theory that passes a cell. Each agrees with all the cells."""
    regions = {}
    for name in PREDICTORS:
        if name not in cells or not (passed := passes(cells, name).values).any():
            continue
        regions[name] = region = Region(np.arange(len(passed)), np.arange(passed.shape[1]), passed)
        # A Dataset that was joined, relabelled or cut down may no longer match its config.
        with suppress(KeyError, ValueError, SweepError):
            if y == "dt" and not passed.all():
                sweep = sweep_from_json(cells.attrs["config"])
                is_exact = name == "linear_rate"
                regions[name] = (
                    _with_exact_edge(region, sweep, cells, x)
                    if is_exact
                    else _refined(region, name, sweep, cells, x)
                )
    return regions
