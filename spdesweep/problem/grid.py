"""The nodes of an interval or a rectangle: the product of one axis or two, numbered along x first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spdesweep.problem.axis import Axis
from spdesweep.problem.expressions import POSITIONS, Expr

if TYPE_CHECKING:
    from scipy import sparse

# Side s is the end s % 2 of the axis s // 2.
SIDES = ("left", "right", "bottom", "top")
# A shift to a nearby node is a number: its steps along each axis, times these.
UNIT_SHIFTS = (1, 32)


def steps_of(shift: int) -> tuple[int, int]:
    """
    >>> steps_of(-1), steps_of(2 - UNIT_SHIFTS[1])
    ((-1, 0), (2, -1))
    """
    up = round(shift / UNIT_SHIFTS[1])
    return shift - up * UNIT_SHIFTS[1], up


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]

    @property
    def is_rectangle(self) -> bool:
        return len(self.axes) > 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """With x last."""
        return tuple(axis.size for axis in reversed(self.axes))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dx(self) -> float:
        return self.axes[0].dx

    @cached_property
    def volume(self) -> float:
        """A node's weight in the norm."""
        return math.prod(axis.dx for axis in self.axes)

    @property
    def boundary(self) -> tuple[str, ...]:
        return tuple(kind for axis in self.axes for kind in axis.boundary)

    def spread(self, along: int, values: np.ndarray) -> np.ndarray:
        """From the nodes of one axis to all."""
        return np.broadcast_to(values.reshape(-1, *[1] * along), self.shape).ravel()

    def lifted(self, along: int, matrix: sparse.csr_array) -> sparse.csr_array:
        """A matrix of one axis, acting on every line of nodes."""
        from scipy import sparse

        if not self.is_rectangle:
            return matrix
        factors = matrix, sparse.eye_array(self.shape[along])
        return sparse.csr_array(sparse.kron(*(factors if along else factors[::-1])))

    def summed(self, of_axis: Callable[[Axis], np.ndarray]) -> np.ndarray:
        return np.sum([self.spread(along, of_axis(axis)) for along, axis in enumerate(self.axes)], axis=0)

    @cached_property
    def positions(self) -> dict[Expr, np.ndarray]:
        return {POSITIONS[along]: self.spread(along, axis.x) for along, axis in enumerate(self.axes)}

    def faces_on(self, side: int) -> dict[Expr, np.ndarray]:
        """The positions midway from each node to its neighbour on this side."""
        (along, end), axis = divmod(side, 2), self.axes[side // 2]
        return self.positions | {POSITIONS[along]: self.spread(along, axis.faces[end : end + axis.size])}

    def beside(self, side: int) -> np.ndarray:
        size = self.axes[side // 2].size
        return self.spread(side // 2, np.arange(size) == side % 2 * (size - 1))

    def spectrum(self) -> np.ndarray:
        """The eigenvalues of −Δₕ. Modes are numbered as nodes are."""
        return self.summed(Axis.spectrum)

    def mode_numbers(self) -> np.ndarray:
        return np.sqrt(self.summed(lambda axis: axis.mode_numbers() ** 2))

    @cached_property
    def _rising(self) -> np.ndarray:
        return np.argsort(self.spectrum(), kind="stable") if self.is_rectangle else np.arange(self.size)

    def weights_of_modes(self, values: np.ndarray) -> np.ndarray:
        """Of values along the last axis, from the smoothest mode on."""
        weights = values.reshape(*values.shape[:-1], *self.shape)
        for axis in self.axes:
            weights = np.moveaxis(axis.modes().products(weights), -1, -len(self.axes))
        return np.asarray(weights.reshape(values.shape)[..., self._rising] * self.volume)


def shifts_within(reach: int, along: Iterable[int]) -> list[int]:
    """
    >>> shifts_within(1, [0, 1])
    [-32, -1, 0, 1, 32]
    """
    return sorted({steps * UNIT_SHIFTS[axis] for axis in along for steps in range(-reach, reach + 1)})
