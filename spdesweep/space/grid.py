"""The nodes of an interval or a rectangle: the product of one axis or two, numbered along x first."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spdesweep.space.axis import Axis
from spdesweep.space.boundaries import Boundary
from spdesweep.space.domain import Domain
from spdesweep.symbolic.expressions import POSITIONS, Expr

if TYPE_CHECKING:
    from scipy import sparse

# Up to this many nodes along an axis, NumPy multiplies by the modes faster than it transforms.
_MOST_NODES_OF_A_PRODUCT = 32


@dataclass(frozen=True)
class Grid:
    """A discretisation at one Δx. The squared norm of a field is `volume` times its sum of squares."""

    domain: Domain
    axes: tuple[Axis, ...]

    @property
    def is_rectangle(self) -> bool:
        return len(self.axes) > 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Return the number of nodes along each axis, with x last."""
        return tuple(axis.size for axis in reversed(self.axes))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dx(self) -> float:
        return self.axes[0].dx

    @cached_property
    def volume(self) -> float:
        """Return a node's weight in the norm."""
        return math.prod(axis.dx for axis in self.axes)

    def with_boundaries(self, boundaries: tuple[Boundary, ...]) -> Grid:
        """Return the same nodes for a field with its own kinds of end. Without any, it has the grid's."""
        if not boundaries:
            return self
        pairs = zip(self.axes, boundaries[::2], boundaries[1::2], strict=True)
        axes = (replace(axis, boundary=(a, b), is_centred=axis.first == 0.5) for axis, a, b in pairs)
        return Grid(replace(self.domain, boundaries=boundaries), tuple(axes))

    @property
    def has_one_width(self) -> bool:
        return math.isclose(self.dx, self.axes[-1].dx, rel_tol=1e-9)

    def spread(self, along: int, values: np.ndarray) -> np.ndarray:
        """Extend values from the nodes of one axis to all nodes."""
        return np.broadcast_to(values.reshape(-1, *[1] * along), self.shape).ravel()

    def lifted(self, along: int, matrix: sparse.csr_array) -> sparse.csr_array:
        """Extend a matrix of one axis to act on every line of nodes."""
        from scipy import sparse

        if not self.is_rectangle:
            return matrix
        factors = matrix, sparse.eye_array(self.shape[along])
        return sparse.csr_array(sparse.kron(*(factors if along else factors[::-1])))

    def filtered(self, kind: str, along: int, values: np.ndarray) -> np.ndarray:
        """Apply an axis's filter to values [..., node]."""
        lines = np.moveaxis(values.reshape(-1, *self.shape), -1 - along, 0)
        return np.moveaxis(self.axes[along].filtered(kind, lines), 0, -1 - along).reshape(values.shape)

    def summed(self, of_axis: Callable[[Axis], np.ndarray]) -> np.ndarray:
        return np.sum([self.spread(along, of_axis(axis)) for along, axis in enumerate(self.axes)], axis=0)

    @property
    def positions(self) -> dict[Expr, np.ndarray]:
        return {POSITIONS[along]: self.spread(along, axis.x) for along, axis in enumerate(self.axes)}

    def faces_on(self, side: int) -> dict[Expr, np.ndarray]:
        """Return the positions midway from each node to its neighbour on this side."""
        along, end = divmod(side, 2)
        axis = self.axes[side // 2]
        return self.positions | {POSITIONS[along]: self.spread(along, axis.faces[end : end + axis.size])}

    def beside(self, side: int) -> np.ndarray:
        size = self.axes[side // 2].size
        return self.spread(side // 2, np.arange(size) == side % 2 * (size - 1))

    def spectrum(self) -> np.ndarray:
        """Return the eigenvalues of −Δₕ. Modes are numbered as nodes are."""
        return self.summed(lambda axis: axis.spectrum())

    def masses(self) -> np.ndarray:
        """Return the eigenvalue of the mass matrix on each mode."""
        return np.prod([self.spread(along, axis.masses()) for along, axis in enumerate(self.axes)], axis=0)

    def mode_numbers(self) -> np.ndarray:
        return np.sqrt(self.summed(lambda axis: axis.mode_numbers() ** 2))

    def mode_ranks(self) -> np.ndarray:
        """Return the k ≥ 1 of each mode in a spectrum k^−decay."""
        k = self.mode_numbers()
        return np.asarray(np.maximum(k, 1) if self.is_rectangle else k + 1 - k[0])

    def on_side(self, side: int) -> dict[Expr, np.ndarray]:
        """Return the positions on this side of the domain that face its nearest nodes."""
        along, end = divmod(side, 2)
        count = self.size // self.axes[along].size
        return {
            POSITIONS[k]: np.full(count, float(axis.ends[end])) if k == along else axis.x
            for k, axis in enumerate(self.axes)
        }

    @cached_property
    def _rising(self) -> np.ndarray:
        return np.argsort(self.spectrum(), kind="stable") if self.is_rectangle else np.arange(self.size)

    def from_the_smoothest(self, values: np.ndarray) -> np.ndarray:
        """Order values [..., mode], whose modes are numbered as nodes are, from the smoothest mode on."""
        return values[..., self._rising]

    def weights_of_modes(self, values: np.ndarray) -> np.ndarray:
        """Transform values along the last axis to the weights of the modes, from the smoothest on."""
        weights = values.reshape(*values.shape[:-1], *self.shape)
        for axis in self.axes:
            own = axis.modes()
            is_short = axis.size <= _MOST_NODES_OF_A_PRODUCT
            weights = weights @ own.at(np.arange(axis.size)) if is_short else own.products(weights)
            weights = np.moveaxis(weights, -1, -len(self.axes))
        return np.asarray(self.from_the_smoothest(weights.reshape(values.shape)) * self.volume)


def lattice_width(finest: Grid) -> float:
    """Return the spacing of a lattice that holds the nodes at this Δx and at 2, 4, … times it."""
    return finest.dx / (2 if any(axis.first == 0.5 for axis in finest.axes) else 1)
