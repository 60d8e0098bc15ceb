"""The edge of what each theory passes on a map: from a fine grid where it can be, and else between cells."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr
from contourpy import contour_generator

from spdesweep.analysis.comparison import PREDICTORS, passes
from spdesweep.analysis.predictions import between_cells
from spdesweep.config.sweep import Sweep, sweep_from_json
from spdesweep.errors import SweepError

CONSTANTS = ("m1", "m2", "m_sup", "mu", "lipschitz")
# Points from one cell to the next. Odd, so that none lies on the border of two.
_FINENESS = {"theta": 5, "dt": 15}


class Region(NamedTuple):
    """passed[x, y], at these places. Cell k has its centre at k."""

    x: np.ndarray
    y: np.ndarray
    passed: np.ndarray

    def edges(self, inset: np.ndarray) -> list[np.ndarray]:
        """Closed lines, which keep this far inside the map's frame."""
        # Signed distances along y join the crossings of two columns by a straight line.
        distances = {
            index: abs(np.arange(len(column))[:, None] - crossings).min(axis=1)
            for index, column in enumerate(self.passed)
            if len(crossings := np.flatnonzero(np.diff(column)) + 0.5)
        }
        height = np.where(self.passed, 1.0, -1.0)
        for index, column in enumerate(height) if distances else ():
            column *= distances[min(distances, key=lambda other: abs(other - index))]
        places = []
        for own, margin in zip(self[:2], inset, strict=True):
            first, last = round(own[0]) - 0.5 + margin, round(own[-1]) + 0.5 - margin
            places.append(np.r_[first - 1e-6, first, own, last, last + 1e-6])
        framed = np.pad(np.pad(height, 1, "edge"), 1, constant_values=-1)
        return list(
            map(np.asarray, contour_generator(places[0], places[1], framed.T, line_type="Separate").lines(0))
        )


def _places(cells: xr.Dataset, dim: str) -> np.ndarray:
    fineness = _FINENESS.get(dim, 1)
    return np.arange((cells.sizes[dim] - 1) * fineness + 1) / fineness


def _constants(cells: xr.Dataset) -> Iterator[dict[str, np.ndarray]]:
    """Those of a failed cell say little of its neighbourhood, so first the last sound step lends its own."""
    own = {name: cells[name].values for name in CONSTANTS}
    is_sound = ~np.isin(cells.verdict.values, ["diverged", "solver_failed"])
    lender = np.maximum.accumulate(np.arange(is_sound.shape[1]) * is_sound, axis=1)
    if not is_sound.all():
        yield {name: np.take_along_axis(values, lender, 1) for name, values in own.items()}
    yield own


def _fine(sweep: Sweep, cells: xr.Dataset, x: str, constants: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Where α, γ and the sharp bound are below 1, each point with its nearest cell's constants."""
    across, up = _places(cells, x), _places(cells, "dt")
    dt = np.exp(np.interp(up, np.arange(cells.sizes["dt"]), np.log(cells["dt"].values)))
    nearest = np.ix_(np.rint(across).astype(int), np.rint(up).astype(int))
    labels = {
        dim: np.atleast_1d(cells[dim].values) if dim in cells.coords else axis
        for dim, axis in sweep.axes.items()
    }
    theta = (
        np.interp(across, np.arange(cells.sizes[x]), labels[x])
        if x == "theta"
        else np.array(labels["theta"][:1])
    )
    found = []
    for column, part in enumerate([slice(None)] if x == "theta" else np.arange(len(across))[:, None]):
        place = tuple(axis.index(labels[dim][column * (dim == x)]) for dim, axis in sweep.axes.items())
        found.append(
            between_cells(sweep, place, theta, dt, {name: c[nearest][part] for name, c in constants.items()})
        )
    names, shape = [name for name in PREDICTORS if name in found[0]], (len(theta), len(dt))
    return {
        name: np.concatenate([np.broadcast_to(part[name] < 1, shape) for part in found]) for name in names
    }


def regions_of(cells: xr.Dataset, x: str, y: str) -> dict[str, Region]:
    """Of one panel [x, y], for each theory that passes a cell. A fine one agrees with all the cells."""
    passed = {name: passes(cells, name).values for name in PREDICTORS if name in cells}
    regions = {
        name: Region(np.arange(len(mask)), np.arange(mask.shape[1]), mask)
        for name, mask in passed.items()
        if mask.any()
    }
    wanted = {name for name in regions if name != "linear_rate" and not passed[name].all()}
    # A Dataset that was joined, relabelled or cut down may no longer match its config.
    with suppress(KeyError, ValueError, SweepError):
        for constants in _constants(cells) if y == "dt" else ():
            fine = _fine(sweep_from_json(cells.attrs["config"]), cells, x, constants) if wanted else {}
            for name in sorted(wanted):
                if np.array_equal(fine[name][:: _FINENESS.get(x, 1), :: _FINENESS[y]], passed[name]):
                    regions[name] = Region(_places(cells, x), _places(cells, y), fine[name])
                    wanted.remove(name)
    return regions
