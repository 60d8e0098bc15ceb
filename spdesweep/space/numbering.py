"""A grid's nodes in the order of `Terms`, and its matrices as a coefficient for each node and shift."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spdesweep.space.axis import sliding
from spdesweep.space.boundaries import NEUMANN
from spdesweep.space.grid import Grid
from spdesweep.space.operators import LinearPart, operator_of
from spdesweep.space.shifts import UNIT_SHIFTS, column, shifts_within, steps_of
from spdesweep.symbolic.expressions import POSITIONS, Expr, beside_end

if TYPE_CHECKING:
    from scipy import sparse

Columns = dict[Expr, Any]
# The stencils that read the value to the left of a node and to its right.
NEXT = ("before", "after")


class NumberedOperator(NamedTuple):
    """The stencil of one field's A, and what the data on each side add to −Au."""

    matrix: sparse.csr_array
    bands: dict[int, np.ndarray]
    ends: np.ndarray


class Numbering:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.order = grid.axes[0].banding_order if grid.domain.is_folded else np.arange(grid.size)
        self.neighbours = cache(self._neighbours)
        self.of_derivative = cache(self._of_derivative)

    def _neighbours(self, shift: int) -> np.ndarray:
        """Find each node's neighbour.

        Past an end lies an interval's nearest node, or a rectangle's far side.
        """
        index = np.arange(self.grid.size).reshape(self.grid.shape)
        if not self.grid.is_rectangle:
            return np.clip(index + shift, 0, self.grid.size - 1)
        return np.roll(index, [-step for step in steps_of(shift)], (1, 0)).ravel()

    def _exists(self, shift: int) -> np.ndarray:
        exists = np.ones(self.grid.size, bool)
        for along, (axis, steps) in enumerate(zip(self.grid.axes, steps_of(shift), strict=False)):
            if self.grid.domain.is_folded or not axis.is_ring:
                reached = np.arange(axis.size) + steps
                exists &= self.grid.spread(along, (reached >= 0) & (reached < axis.size))
        return exists

    def bands(self, matrix: sparse.csr_array, shifts: Iterable[int]) -> dict[int, np.ndarray]:
        """Split a matrix by shift.

        On a very short ring several reach one node, and the shortest takes the entry.
        """
        bands: dict[int, np.ndarray] = {}
        for shift in sorted(shifts, key=abs):
            reached, counts = self.neighbours(shift), self._exists(shift)
            for shorter in bands:
                counts &= (self.neighbours(shorter) != reached) | (bands[shorter] == 0)
            bands[shift] = np.where(counts, matrix[self.order, self.order[reached]], 0)
        return dict(sorted(bands.items()))

    def _named(self, name: tuple[object, ...], along: int, matrix: sparse.csr_array, reach: int) -> Columns:
        shifts = shifts_within(reach * (1 + self.grid.domain.is_folded), [along])
        bands = self.bands(self.grid.lifted(along, matrix), shifts)
        return {column(*name, shift): band for shift, band in bands.items()}

    def _spread(self, along: int, values: np.ndarray) -> np.ndarray:
        return self.grid.spread(along, values)[self.order].astype(float)

    @cached_property
    def positions(self) -> dict[Expr, np.ndarray]:
        return {name: values[self.order] for name, values in self.grid.positions.items()}

    @cached_property
    def of_sides(self) -> Columns:
        sides = self.grid.domain.sides
        return {beside_end(side): self.grid.beside(side)[self.order].astype(float) for side in sides}

    def _of_stencil(self, name: int | str, along: int, stencil: sparse.csr_array) -> Columns:
        from scipy import sparse

        axis = self.grid.axes[along]
        padded = axis.padded(axis.reach)
        reach = axis.reach
        matrix, ends = padded.then(stencil)
        place = np.arange(axis.size + 2 * reach)
        table = self._named((name, along), along, matrix, reach)
        for end, is_past in enumerate((place < reach, place >= axis.size + reach)):
            mirrors = sparse.diags_array(is_past.astype(float)) @ padded.matrix
            side = 2 * along + end
            table |= self._named((name, "past", side), along, stencil @ mirrors, reach)
            table[column(name, "edge", side)] = self._spread(along, ends[:, end])
            table[column("past", side)] = self._spread(along, mirrors.T @ padded.ends[:, end])
            table[column("end", side)] = axis.ends[end]
        return table

    def _of_derivative(self, degree: int, along: int) -> Columns:
        return self._of_stencil(degree, along, self.grid.axes[along].stencil(degree))

    def of_flux_form(self, along: int) -> Columns:
        table: Columns = {}
        for end, name in enumerate(NEXT):
            table |= self._of_stencil(name, along, sliding([1.0 - end, 0.0, end], self.grid.axes[along].size))
            table[column("face", 2 * along + end)] = self.grid.faces_on(2 * along + end)[POSITIONS[along]][
                self.order
            ]
        return table

    def towards(self, side: int, shifts: Sequence[int]) -> Columns:
        """Pick the node beside this side, for the nodes that a shift takes there. Others pick their own."""
        along, end = divmod(side, 2)
        size = self.grid.axes[side // 2].size
        steps = end * (size - 1) - np.arange(size)
        wanted = np.where(np.isin(steps * UNIT_SHIFTS[along], shifts), steps * UNIT_SHIFTS[along], 0)
        return {column("side", side, shift): self._spread(along, wanted == shift) for shift in shifts}

    @cached_property
    def of_faces(self) -> Columns:
        table: Columns = {}
        for side, kind in enumerate(self.grid.domain.boundaries):
            along, end = divmod(side, 2)
            axis = self.grid.axes[side // 2]
            matrix, ends = (part[end : end + axis.size] for part in axis.face_means())
            table |= self._named(("mean", side), along, matrix, 1)
            table |= {column("mean", side, "edge", k): self._spread(along, ends[:, k]) for k in (0, 1)}
            table[column("face", side)] = self.grid.faces_on(side)[POSITIONS[along]][self.order]
            table[column("is open", side)] = 1 - self.of_sides[beside_end(side)] * (kind == NEUMANN)
        return table

    @cached_property
    def face_numbers(self) -> list[np.ndarray]:
        """Number each node's face on each side. Those across x come first."""
        numbers = list[np.ndarray]()
        first = 0
        for along, axis in enumerate(self.grid.axes):
            shape = [axis.face_count if other is axis else other.size for other in self.grid.axes[::-1]]
            faces = first + np.arange(np.prod(shape)).reshape(shape)
            own = [faces.take(np.arange(axis.size) + end, -1 - along, mode="wrap") for end in (0, 1)]
            numbers = numbers + [face.ravel()[self.order] for face in own]
            first = first + faces.size
        return numbers


numbering_of = lru_cache(maxsize=16)(Numbering)


@lru_cache(maxsize=32)
def numbered_operator(part: LinearPart, grid: Grid, shifts: tuple[int, ...]) -> NumberedOperator:
    matrix, ends = operator_of(part, grid)
    numbering = numbering_of(grid)
    order = numbering.order
    return NumberedOperator(matrix[order][:, order], numbering.bands(matrix, shifts), ends[order])
