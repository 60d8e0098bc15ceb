"""The nonlocal terms on one grid: each multiplies the modes, has rank one, or is a dense matrix."""

import math
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.space.axis import Axis
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import DISTANCE, Expr, FieldMap, evaluate

SUMS = ("mean", "integral")
# These have the model's kinds of end, with zero data.
OF_LAPLACIAN = ("inverse_laplace", "fractional_laplace")
MOST_NODES_OF_A_MATRIX = 4096


class NonlocalMap:
    """Values are numbered along x first, and modes as nodes are."""

    def __init__(self, op: FieldMap, grid: Grid, parameters: tuple[tuple[Expr, float], ...]) -> None:
        self.kind = op.kind
        self.grid = grid
        self._given = op.given
        self._parameters: Mapping[Expr, float] = dict(parameters)

    def _given_at(self, distance: np.ndarray) -> np.ndarray:
        def leaf(name: Expr) -> np.ndarray:
            return distance if name == DISTANCE else np.asarray(self._parameters[name])

        return np.broadcast_to(evaluate([self._given], leaf)[0], distance.shape)

    @cached_property
    def kernel(self) -> np.ndarray:
        """Return a convolution's weights by the distance in nodes along each axis. A ring has two ways."""

        def squares(axis: Axis) -> np.ndarray:
            steps = np.arange(axis.size)
            return np.asarray(
                (axis.dx * (np.minimum(steps, axis.size - steps) if axis.is_ring else steps)) ** 2
            )

        return self._given_at(np.sqrt(self.grid.summed(squares))).reshape(self.grid.shape) * self.grid.volume

    @property
    def node_weight(self) -> float:
        """Return a node's weight in a sum over the domain."""
        size = math.prod(axis.length for axis in self.grid.axes)
        return self.grid.volume / (size if self.kind == "mean" else 1)

    @cached_property
    @np.errstate(all="ignore")
    def gains(self) -> np.ndarray | None:
        """Return the factor of each mode, if the modes diagonalise the term."""
        grid = self.grid
        spectrum = grid.spectrum()
        if self.kind == "inverse_laplace":
            return np.where(spectrum > 0, -1 / spectrum, 0)
        if self.kind == "fractional_laplace":
            return np.asarray(-(spectrum ** self._given_at(spectrum)))
        if self.kind in SUMS:
            return (spectrum == 0) * self.node_weight * grid.size if grid.domain.conserves_mass else None
        if not grid.domain.is_translation_invariant:
            return None
        frequencies = (axis.modes().frequency for axis in reversed(grid.axes))
        return np.asarray(np.fft.fftn(self.kernel).real[np.ix_(*frequencies)].ravel())

    @property
    def is_dense(self) -> bool:
        return self.kind == "convolve" and not self.grid.domain.is_translation_invariant

    @cached_property
    def matrix(self) -> np.ndarray:
        """Return the matrix of a convolution."""
        places = np.indices(self.grid.shape, np.int16).reshape(len(self.grid.shape), -1)
        return np.asarray(self.kernel[*(abs(own[:, None] - own) for own in places)])

    @cached_property
    def typical_gain(self) -> float:
        """Return the factor by which the term multiplies a smooth field, in size."""
        if self.kind in SUMS:
            return self.node_weight * self.grid.size
        if self.kind == "convolve":
            return float(abs(self.kernel).sum() * 2 ** sum(not axis.is_ring for axis in self.grid.axes))
        spectrum = self.grid.spectrum()
        assert self.gains is not None
        return float(self.gains[np.argmin(np.where(spectrum > 0, spectrum, np.inf))])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Apply the term to values [..., node]."""
        if self.kind in SUMS:
            return np.broadcast_to(values.sum(axis=-1, keepdims=True) * self.node_weight, values.shape)
        if self.gains is None:
            return np.asarray(values @ self.matrix)
        grid = self.grid
        own = values.reshape(*values.shape[:-1], *grid.shape)
        for axis in grid.axes:
            own = np.moveaxis(axis.modes().products(own), -1, -len(grid.axes))
        own = own * (self.gains * grid.volume).reshape(grid.shape)
        for axis in grid.axes:
            own = np.moveaxis(axis.modes().sums(own, axis.size), -1, -len(grid.axes))
        return own.reshape(values.shape)


@lru_cache(maxsize=32)
def nonlocal_map(op: FieldMap, grid: Grid, parameters: tuple[tuple[Expr, float], ...] = ()) -> NonlocalMap:
    """`parameters` has the values of those that a template's term still names."""
    return NonlocalMap(op, grid, parameters)
