"""A problem's terms on one grid: the numbers that their columns stand for."""

from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from spdesweep.model.problem import Problem
from spdesweep.model.terms import terms_of
from spdesweep.space.axis import FILTERS
from spdesweep.space.grid import Grid
from spdesweep.space.numbering import Columns, NumberedOperator, numbered_operator, numbering_of
from spdesweep.space.operators import spectrum_of, times_operator
from spdesweep.space.shifts import column
from spdesweep.symbolic.expressions import (
    MAP,
    MESH_WIDTH,
    NODE_VARIANCE,
    NUMPY,
    RAND,
    RANDN,
    Expr,
    Operations,
    T,
    evaluate,
)


class System:
    """dU = (−AU + forcing + R(U))dt + σ·g(U)⊙dW, with the nodes in the order of `Terms`."""

    def __init__(self, problem: Problem, grid: Grid, form: Problem) -> None:
        """Tabulate the terms of `form`, which is the problem or its template."""
        self.problem, self.grid, self.terms = problem, grid, terms_of(form)
        self.numbering, self.fields = numbering_of(grid), len(problem.model.fields)
        self.order = self.numbering.order

    @cached_property
    def operators(self) -> list[NumberedOperator]:
        pairs = zip(self.problem.model.linear_parts, self.terms.operator_shifts, strict=True)
        return [numbered_operator(part, self.grid, tuple(shifts)) for part, shifts in pairs]

    @property
    def spectrum(self) -> np.ndarray:
        return spectrum_of(self.problem.model.linear_parts, self.grid)

    @cached_property
    def increment_rows(self) -> list[np.ndarray]:
        """Say, for each channel of the noise, which of a Wiener process's increments each node takes."""
        if self.problem.noise.is_conservative:
            return self.numbering.face_numbers
        return [np.arange(self.grid.size) * (self.problem.noise.covariance != "scalar")]

    @cached_property
    def leaves(self) -> dict[Expr, np.ndarray]:
        """Return the value at each node of every symbol but the state. The time is 0."""
        grid, numbering, noise = self.grid, self.numbering, self.problem.noise
        table: Columns = {T: 0.0, MESH_WIDTH: grid.dx, **dict(self.problem.values)}
        table |= (
            numbering.positions | numbering.of_sides | (numbering.of_faces if noise.is_conservative else {})
        )
        table[NODE_VARIANCE] = noise.variances(grid)[self.order if noise.covariance == "q_wiener" else 0]
        for f, operator in enumerate(self.operators):
            table |= {column("edge", f, side): values for side, values in enumerate(operator.ends.T)}
        for derivative in self.terms.derivatives:
            table |= numbering.of_derivative(*derivative)
        profiles = evaluate(self.terms.profiles.values(), lambda name: np.asarray(table[name], float))
        table |= dict(zip(self.terms.profiles, profiles, strict=True))
        return {name: np.broadcast_to(np.asarray(value, float), grid.size) for name, value in table.items()}

    def typical(self, initial: Iterable[Expr]) -> np.ndarray:
        """Evaluate initial data as [expression, node], with each random number at its median."""
        leaves = {**self.numbering.positions, RANDN: np.float64(0), RAND: np.float64(0.5)}
        return np.array([np.broadcast_to(v, self.grid.size) for v in evaluate(initial, leaves.__getitem__)])

    def nearby(self, values: np.ndarray, shift: int) -> np.ndarray:
        """Return the values at the nodes this `shift` away, along the last axis."""
        return values.take(self.numbering.neighbours(shift), axis=-1) if shift else values

    def _in_natural_order(
        self, function: Callable[[np.ndarray], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        return function((values + np.zeros(self.grid.size))[..., np.argsort(self.order)])[..., self.order]

    def times_operator(self, f: int, values: np.ndarray) -> np.ndarray:
        """Apply a field's A to values [any, node]."""
        part = self.problem.model.linear_parts[f]
        return self._in_natural_order(partial(times_operator, part, self.grid), values)

    @cached_property
    def _operations(self) -> Operations:
        filters = {
            f"{MAP}{kind} {along}": partial(self._in_natural_order, partial(self.grid.filtered, kind, along))
            for kind in FILTERS
            for along in self.grid.domain.axes
        }
        return {**NUMPY, **filters}

    def evaluate(self, expressions: Iterable[Expr], u: Any = None, time: Any = 0.0) -> list[np.ndarray]:
        """Evaluate expressions without differences at the states u[field, ..., node]."""

        def leaf(node: Expr) -> Any:
            kind, index, shift = node.value
            if node == T:
                return np.asarray(time, float)
            values = u[index] if kind == "u" else self.leaves[column(*index) if kind == "column" else node]
            return self.nearby(values, shift)

        shape = (self.grid.size,) if u is None else u.shape[1:]
        return [np.broadcast_to(value, shape) for value in evaluate(expressions, leaf, self._operations)]


_system = lru_cache(maxsize=128)(System)


def system_of(problem: Problem, grid: Grid, form: Problem | None = None) -> System:
    return _system(problem, grid, form or problem)
