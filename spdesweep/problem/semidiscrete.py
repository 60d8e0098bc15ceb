"""A problem's terms on one grid: the numbers that their columns stand for."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from spdesweep.problem.expressions import DIFFERENCES, DX, VARIANCE, Expr, T, X, beside_end, evaluate
from spdesweep.problem.grid import Grid
from spdesweep.problem.model import Problem
from spdesweep.problem.operators import operator_of, spectrum_of
from spdesweep.problem.terms import column, terms_of

if TYPE_CHECKING:
    from scipy import sparse


class System:
    """dU = (−AU + forcing + R(U))dt + σ·g(U)⊙dW, with the nodes in the order of `Terms`."""

    def __init__(self, problem: Problem, grid: Grid, form: Problem) -> None:
        """The terms are those of `form`, which is the problem or its template."""
        self.problem, self.grid, self.terms = problem, grid, terms_of(form)
        index = np.arange(grid.size)
        folded = np.where(index % 2 == 0, index // 2, grid.size - 1 - index // 2)
        self.order = folded if grid.is_ring else index
        self.x = grid.x[self.order]
        self._linear = [operator_of(field, grid) for field in problem.model.fields]
        self.operators = [part.matrix[self.order][:, self.order] for part in self._linear]
        self.operator_bands = [
            self._bands(part.matrix, reach)
            for part, reach in zip(self._linear, self.terms.operator_reach, strict=True)
        ]

    @property
    def spectrum(self) -> np.ndarray:
        return spectrum_of(self.problem.model, self.grid)

    def _bands(self, matrix: sparse.csr_array, reach: int) -> dict[int, np.ndarray]:
        """After reordering: entry (i, i + shift) at position i, and zero past the ends."""
        matrix = matrix[self.order][:, self.order]
        bands = {shift: np.zeros(self.grid.size) for shift in range(-reach, reach + 1)}
        for shift, band in bands.items():
            diagonal = matrix.diagonal(shift)
            band[max(0, -shift) :][: len(diagonal)] = diagonal
        return bands

    def _named(
        self, name: tuple[object, ...], matrix: sparse.csr_array, reach: int
    ) -> dict[Expr, np.ndarray]:
        return {column(*name, shift): band for shift, band in self._bands(matrix, reach).items()}

    def _of_differences(self) -> dict[Expr, Any]:
        from scipy import sparse

        grid, table, reach = self.grid, dict[Expr, Any](), self.grid.order // 2
        padded, place = grid.padded(reach), np.arange(grid.size + 2 * reach)
        for op in self.terms.model.differences.intersection(DIFFERENCES):
            matrix, ends = grid.difference(op)
            table |= self._named((op,), matrix, self.terms.stencil_reach)
            for side, is_past in enumerate((place < reach, place >= grid.size + reach)):
                mirrors = sparse.diags_array(is_past.astype(float)) @ padded.matrix
                table |= self._named((op, "past", side), grid.stencil(op) @ mirrors, self.terms.stencil_reach)
                table[column(op, "edge", side)] = ends[self.order, side]
                table[column("past", side)] = (mirrors.T @ padded.ends[:, side])[self.order]
                table[column("end", side)] = grid.ends[side]
        return table

    def _of_faces(self) -> dict[Expr, Any]:
        grid, table, (matrix, ends) = self.grid, dict[Expr, Any](), self.grid.face_means()
        for side in (0, 1):
            face = self.order + side
            table |= self._named(("mean", side), matrix[side : grid.size + side], self.terms.face_reach)
            table |= {column("mean", side, "edge", k): ends[face, k] for k in (0, 1)}
            table[column("face x", side)] = grid.faces[face]
            table[column("is open", side)] = (face != side * grid.size) | (grid.boundary[side] != "neumann")
        return table

    @cached_property
    def increment_rows(self) -> list[np.ndarray]:
        """For each channel of the noise, which of a Wiener process's increments each node takes."""
        noise, size = self.problem.noise, self.grid.size
        if noise.is_conservative:
            return [self.order, (self.order + 1) % (size + (not self.grid.is_ring))]
        return [np.arange(size) * (noise.covariance != "scalar")]

    @cached_property
    def leaves(self) -> dict[Expr, np.ndarray]:
        """The value at each node of every symbol but the state. The time is 0."""
        grid = self.grid
        table: dict[Expr, Any] = {X: self.x, T: 0.0, DX: grid.dx, **dict(self.problem.values)}
        table[VARIANCE] = self.problem.noise.variances(grid)[self.order]
        for side in (0, 1):
            table[beside_end(side)] = self.order == side * (grid.size - 1)
            table |= {column("edge", f, side): a.ends[self.order, side] for f, a in enumerate(self._linear)}
        table |= self._of_differences() if self.terms.model.differences else {}
        table |= self._of_faces() if self.problem.noise.is_conservative else {}
        table = {name: np.broadcast_to(np.asarray(value, float), grid.size) for name, value in table.items()}
        profiles = evaluate(self.terms.profiles.values(), table.__getitem__)
        return table | dict(zip(self.terms.profiles, profiles, strict=True))

    def evaluate(self, expressions: Iterable[Expr], u: Any = None, time: Any = 0.0) -> list[np.ndarray]:
        """Expressions without differences, at the states u[field, ..., node]."""

        def leaf(node: Expr) -> Any:
            kind, index, shift = node.value
            if node == T:
                return np.asarray(time, float)
            values = u[index] if kind == "u" else self.leaves[column(*index) if kind == "column" else node]
            return values.take(np.arange(self.grid.size) + shift, axis=-1, mode="clip")

        shape = self.x.shape if u is None else u.shape[1:]
        return [np.broadcast_to(value, shape) for value in evaluate(expressions, leaf)]


_system = lru_cache(maxsize=128)(System)


def system_of(problem: Problem, grid: Grid, form: Problem | None = None) -> System:
    return _system(problem, grid, form or problem)
