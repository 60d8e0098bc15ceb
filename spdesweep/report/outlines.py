"""The edges between the cells that a theory passes and those that it fails, for the figures and the page.

Cell k of an axis has its centre at k. An edge runs only between two cells in which the theory is defined, and
has the passed cells on its left.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from contourpy import contour_generator

from spdesweep.store.variables import EDGE_DIMS, THEORY_LIMITS, edge_name
from spdesweep.sweep.dimensions import DT_RATIO

EDGE_VARIABLES = [edge_name(theory, dim) for theory in THEORY_LIMITS for dim in EDGE_DIMS]


def signs_of(cells: xr.Dataset, theory: str) -> np.ndarray:
    """Return 1 where the theory passes a cell, −1 where it fails it, and NaN where it is not defined."""
    values = cells[theory].variable.set_dims(cells.verdict.sizes).values
    return np.where(np.isnan(values), np.nan, np.where(values < THEORY_LIMITS[theory], 1.0, -1.0))


@np.errstate(all="ignore")
def turning_shares(cells: xr.Dataset, theory: str, dim: str) -> np.ndarray:
    """Say how far the test turns on the way from each cell to the next along an axis.

    It is half-way, on the cells' border, where the turn is not known: along an axis that changes the
    equation, or in a Dataset that lacks the stored edges or no longer matches them.
    """
    axis = cells.verdict.dims.index(dim)
    dim = dim.replace(DT_RATIO, "dt")
    sizes = cells.verdict.sizes
    if (name := edge_name(theory, dim)) not in cells:
        return np.full(cells.verdict.shape, 0.5)
    scale: Any = np.log if dim == "dt" else np.asarray
    places, turns = (
        scale(np.moveaxis(cells[own].variable.set_dims(sizes).values, axis, -1)) for own in (dim, name)
    )
    from_the_smaller = np.where(np.diff(places) > 0, turns[..., :-1], turns[..., 1:])
    shares = np.full(places.shape, 0.5)
    shares[..., :-1] = (from_the_smaller - places[..., :-1]) / np.diff(places)
    return np.moveaxis(np.where((shares > 0) & (shares < 1), shares, 0.5), -1, axis)


def level_lines(heights: np.ndarray, level: float) -> list[np.ndarray]:
    """Trace a level of heights [x, y] between the cells' centres, and straight on through the outer cells."""
    x, y = (np.r_[-0.5, np.arange(size), size - 0.5] for size in heights.shape)
    known = np.ma.masked_invalid(np.pad(heights, 1, "edge").T)
    lines = contour_generator(x, y, known, line_type="Separate", corner_mask=False).lines(level)
    return list(map(np.asarray, lines))


def _lone_borders(signs: np.ndarray, lines: Sequence[np.ndarray]) -> list[np.ndarray]:
    """List the turns that no line has met, as their neighbours on both sides are not defined."""
    met = {tuple(point.round(6)) for line in lines for point in line}
    borders = []
    for axis, (along, across) in enumerate((np.eye(2), np.array([[0, 1], [-1, 0]]))):
        for cell in np.argwhere(abs(np.diff(signs, axis=axis)) > 0):
            if tuple(middle := cell + along / 2) not in met:
                borders.append(middle + np.outer([-0.5, 0, 0.5], across * signs[tuple(cell)]))
    return borders


def edges_of(signs: np.ndarray, shares: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Trace the edges of one panel [x, y], given the `turning_shares` along each of its axes."""
    if not ((signs > 0).any() and (signs < 0).any()):
        return []
    lines = level_lines(signs, 0)
    lines += _lone_borders(signs, lines)
    for line in lines:
        is_between = (abs(line % 1 - 0.5) < 1e-9) & (line > 0) & (line + 1 < signs.shape)
        before = np.clip(np.floor(line + 1e-6).astype(int), 0, np.subtract(signs.shape, 1))
        for axis, own in enumerate(shares):
            moves = is_between[:, axis] & ~is_between[:, 1 - axis]
            line[moves, axis] += own[tuple(before[moves].T)] - 0.5
    return lines


def outlines(cells: xr.Dataset, theory: str) -> list[np.ndarray]:
    """Trace a theory's edges on a selection whose verdicts have the dimensions [x, y]."""
    shares = [turning_shares(cells, theory, str(dim)) for dim in cells.verdict.dims]
    return edges_of(signs_of(cells, theory), shares)
