"""A grid's nodes together with the points on its sides, on which observables are evaluated."""

import math
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spdesweep.space.axis import AffineMap, Axis
from spdesweep.space.boundaries import DIRICHLET
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import POSITIONS


class WeightedPoints(NamedTuple):
    """Points with their weights, along the last axis."""

    points: np.ndarray
    weights: np.ndarray


class Filtered(NamedTuple):
    """A stencil as [point, term], and the filter that follows it along an axis."""

    stencil: WeightedPoints
    along: int
    kind: str


class Derivative(NamedTuple):
    """`total` is [point, term]. Its points run over the argument, and then over each of the `filtered`."""

    filtered: list[Filtered]
    total: WeightedPoints


class Side(NamedTuple):
    """A field's value at each of these points is `of_inner`·(that at the point inside) + `of_data`·data."""

    points: np.ndarray
    inner: np.ndarray
    of_inner: float
    of_data: float


def _positions(axis: Axis) -> np.ndarray:
    return axis.x if axis.is_ring else np.array([axis.ends[0], *axis.x, axis.ends[1]])


def _quadrature(axis: Axis) -> np.ndarray:
    """Weigh vertices by the trapezoidal rule, and the centres of cells by the midpoint rule."""
    own = np.full(axis.size, axis.dx)
    return own if axis.is_ring else np.pad(own, 1, constant_values=(axis.first - 0.5) * axis.dx)


def _interpolation(axis: Axis, position: float) -> np.ndarray:
    known = np.append(axis.x, axis.ends[1]) if axis.is_ring else _positions(axis)
    place = round(float(np.interp(position, known, np.arange(len(known)))), 9)
    hat = np.maximum(1 - abs(np.arange(len(known)) - place), 0)
    return np.append(hat[0] + hat[-1], hat[1:-1]) if axis.is_ring else hat


def _slopes_at_ends(axis: Axis) -> sparse.csr_array:
    each = sparse.eye_array(axis.size + 2, format="csr")
    return sparse.csr_array((each[[1, -1]] - each[[0, -2]]) / (axis.first * axis.dx))


def _at_nodes(axis: Axis, stencil: AffineMap) -> sparse.csr_array:
    """Return a stencil as a map of all points, which is zero at the ends."""
    if axis.is_ring:
        return stencil.matrix
    each = sparse.eye_array(axis.size + 2, format="csr")
    slopes = _slopes_at_ends(axis)
    given = [(each[[-end]] if kind == DIRICHLET else slopes[[end]]) for end, kind in enumerate(axis.boundary)]
    inside = stencil.matrix @ each[1:-1] + sparse.csr_array(stencil.ends) @ sparse.vstack(given)
    return sparse.csr_array(each[1:-1].T @ inside)


def _to_ends(axis: Axis, degree: int) -> sparse.csr_array:
    """Keep the values at the nodes. An end takes the curvature of its nearest node."""
    if axis.is_ring:
        return sparse.eye_array(axis.size, format="csr")
    rows = np.arange(axis.size + 2)
    nearest = np.clip(rows, 1, axis.size)
    return sparse.csr_array((1.0 * ((rows == nearest) | (degree == 2)), (rows, nearest)), (len(rows),) * 2)


def _unfiltered(axis: Axis, degree: int) -> sparse.csr_array:
    """Return the part of a derivative that no filter follows. An end takes the slope to its nearest node."""
    total = 0 * _to_ends(axis, degree)
    if stencil := axis.derivative_terms(degree).get(""):
        total = _to_ends(axis, degree) @ _at_nodes(axis, stencil)
    if degree == 1 and not axis.is_ring:
        total = total + sparse.eye_array(axis.size + 2, format="csr")[[0, -1]].T @ _slopes_at_ends(axis)
    return sparse.csr_array(total)


def _by_row(matrix: sparse.csr_array) -> WeightedPoints:
    """Give each row as many terms as the longest has. A spare term is the row's own point, with weight 0."""
    matrix.eliminate_zeros()
    rows = np.arange(matrix.shape[0])
    lengths = np.diff(matrix.indptr)
    points = np.repeat(rows[:, None], max(1, lengths.max()), axis=1)
    weights = np.zeros(points.shape)
    is_used = np.arange(points.shape[1]) < lengths[:, None]
    points[is_used], weights[is_used] = matrix.indices, matrix.data
    return WeightedPoints(points, weights)


class Points:
    """Points are numbered along x first. An axis that is no ring has one at each end, beside its nodes."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        own = list(map(_positions, grid.axes))
        self._numbers = np.arange(math.prod(map(len, own))).reshape([len(x) for x in reversed(own)])
        self._inside = tuple(slice(None) if axis.is_ring else slice(1, -1) for axis in reversed(grid.axes))
        self.size = self._numbers.size
        self.positions = dict(zip(POSITIONS, map(np.ravel, np.meshgrid(*own)), strict=False))
        # The point of each node.
        self.nodes = self._numbers[self._inside].flatten()

    @cached_property
    def sides(self) -> dict[int, Side]:
        """List the sides that have points. They are filled in this order, and the last hold the corners."""
        sides = {}
        for side, kind in enumerate(self.grid.domain.boundaries):
            along, end = divmod(side, 2)
            axis = self.grid.axes[side // 2]
            if not axis.is_ring:
                lines = self._numbers[self._inside[:-1]].T if along == 0 else self._numbers
                # A side lies midway between a point and its mirror image.
                factor, weight = kind.ghost_weights(2 * (axis.ends[end] - axis.x[-end]))
                own, inner = (lines[place].flatten() for place in ((0, 1), (-1, -2))[end])
                sides[side] = Side(own, inner, (1 + factor) / 2, weight / 2)
        return sides

    def _product(self, by_axis: list[np.ndarray]) -> WeightedPoints:
        weights = reduce(np.kron, reversed(by_axis))
        return WeightedPoints(np.flatnonzero(weights), weights[weights != 0])

    @cached_property
    def quadrature(self) -> WeightedPoints:
        return self._product(list(map(_quadrature, self.grid.axes)))

    def interpolation(self, position: list[float]) -> WeightedPoints:
        return self._product(list(map(_interpolation, self.grid.axes, position)))

    def _along(self, along: int, matrix: sparse.csr_array) -> sparse.csr_array:
        factors = [sparse.eye_array(count) for count in self._numbers.shape]
        factors[-1 - along] = matrix
        return sparse.csr_array(reduce(sparse.kron, factors))

    def lines(self, along: int) -> tuple[int, int, int, int]:
        """Return the lines along an axis: their first node, its stride, their stride and their count."""
        width = self._numbers.shape[-1]
        stride, between = (1, width) if along == 0 else (width, 1)
        first = 0 if self.grid.axes[along].is_ring else stride
        return first, stride, between, self.size // self._numbers.shape[-1 - along]

    def derivative(self, degree: int, axes: tuple[int, ...]) -> Derivative:
        """Return the sum of the derivatives along these axes."""
        columns = [sparse.csr_array((self.size, self.size))]
        filtered = []
        for along, axis in enumerate(self.grid.axes):
            if along not in axes:
                continue
            columns[0] = columns[0] + self._along(along, _unfiltered(axis, degree))
            for kind, stencil in axis.derivative_terms(degree).items():
                if kind:
                    filtered.append(
                        Filtered(_by_row(self._along(along, _at_nodes(axis, stencil))), along, kind)
                    )
                    columns.append(self._along(along, _to_ends(axis, degree)))
        return Derivative(filtered, _by_row(sparse.hstack(columns, format="csr")))


points_of = lru_cache(maxsize=16)(Points)
