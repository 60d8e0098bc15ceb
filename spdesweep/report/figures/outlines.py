"""The outline of the cells that a theory passes on a map. Cell k of an axis has its centre at k."""

from typing import Any

import numpy as np
import xarray as xr
from contourpy import contour_generator

from spdesweep.analysis.comparison import passes
from spdesweep.store.variables import EDGE_DIMS, THEORY_LIMITS, edge_name
from spdesweep.sweep.dimensions import DT_RATIO

EDGE_VARIABLES = [edge_name(theory, dim) for theory in THEORY_LIMITS for dim in EDGE_DIMS]


def _shares(cells: xr.Dataset, theory: str, dim: str, axis: int) -> np.ndarray:
    """Say how far the test turns on the way from each cell to the next along an axis.

    It is half-way where the turn is not known: along an axis that changes the equation, or in a Dataset that
    lacks the stored edges or no longer matches them.
    """
    shape = list(cells.verdict.shape)
    shape[axis] -= 1
    dim = dim.replace(DT_RATIO, "dt")
    if (name := edge_name(theory, dim)) not in cells:
        return np.full(shape, 0.5)
    scale: Any = np.log if dim == "dt" else np.asarray
    places, turns = (
        scale(np.moveaxis(cells[own].broadcast_like(cells.verdict).values, axis, -1)) for own in (dim, name)
    )
    from_the_smaller = np.where(np.diff(places) > 0, turns[..., :-1], turns[..., 1:])
    shares = (from_the_smaller - places[..., :-1]) / np.diff(places)
    return np.moveaxis(np.where((shares > 0) & (shares < 1), shares, 0.5), -1, axis)


@np.errstate(all="ignore")
def outlines(cells: xr.Dataset, theory: str, x: str, y: str, inset: np.ndarray) -> list[np.ndarray]:
    """Trace closed lines by marching squares on a panel [x, y]. They keep `inset` inside the map's frame."""
    passed = passes(cells, theory).values
    places = []
    for size, margin in zip(passed.shape, inset, strict=True):
        first, last = margin - 0.5, size - 0.5 - margin
        places.append(np.r_[first - 1e-6, first, np.arange(size), last, last + 1e-6])
    heights = np.pad(np.pad(np.where(passed, 1.0, -1.0), 1, "edge"), 1, constant_values=-1)
    lines: Any = contour_generator(places[0], places[1], heights.T, line_type="Separate").lines(0)
    for axis, dim in enumerate((x, y)):
        shares = _shares(cells, theory, dim, axis)
        for line in lines:
            along = line[:, axis]
            is_midway = (abs(along % 1 - 0.5) < 1e-9) & (along > 0) & (along + 1 < passed.shape[axis])
            before = np.clip(
                np.rint(line[is_midway] - np.eye(2)[axis] / 2).astype(int), 0, np.subtract(shares.shape, 1)
            )
            line[is_midway, axis] += shares[tuple(before.T)] - 0.5
    return list(lines)
