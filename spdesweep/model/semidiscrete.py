"""A problem's terms on one grid: the numbers that their columns stand for."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from spdesweep.model.operator import Operator
from spdesweep.model.problem import Problem
from spdesweep.model.terms import jacobian, terms_of
from spdesweep.space.axis import FILTERS
from spdesweep.space.grid import Grid
from spdesweep.space.nonlocal_terms import NonlocalMap, nonlocal_map
from spdesweep.space.numbering import Columns, NumberedOperator, numbered_operator, numbering_of
from spdesweep.space.operators import times_operator
from spdesweep.space.shifts import SHIFTED, column
from spdesweep.symbolic.calculus import tangent
from spdesweep.symbolic.expressions import (
    MAP,
    MESH_WIDTHS,
    NODE_VARIANCES,
    NUMPY,
    RAND,
    RANDN,
    ZERO,
    Expr,
    FieldMap,
    Operations,
    T,
    evaluate,
    nodes,
    state,
    symbols,
)

# The stand-in of a nonlocal term is a little smaller, so that f − mean(f) does not vanish.
_STAND_IN = 0.9


class System:
    """dU = (−AU + forcing + R(U))dt + σ·g(U)⊙dW, with the nodes in the order of `Terms`."""

    def __init__(self, problem: Problem, grid: Grid, form: Problem) -> None:
        """Tabulate the terms of `form`, which is the problem or its template."""
        self.problem = problem
        self.grid = grid
        self.terms = terms_of(form)
        self.numbering = numbering_of(grid)
        self.fields = len(problem.model.fields)
        self.order = self.numbering.order

    @cached_property
    def diffusions(self) -> list[NumberedOperator]:
        """Return each field's diffusion and hyperdiffusion, which is all of A unless the model is coupled."""
        shifts = (tuple(s for g, s in row if g == f) for f, row in enumerate(self.terms.operator_entries))
        pairs = zip(self.problem.model.linear_parts, shifts, strict=True)
        return [numbered_operator(part, self.grid, own) for part, own in pairs]

    @cached_property
    def operator(self) -> Operator:
        return Operator(self)

    @property
    def spectrum(self) -> np.ndarray:
        return self.operator.spectrum

    @cached_property
    def increment_rows(self) -> list[np.ndarray]:
        """Say, for each channel of the noise, which of a Wiener process's increments each node takes."""
        laws = [(self.problem.noise.terms[number].law, side) for number, side in self.terms.channels]
        return [
            self.numbering.face_numbers[side]
            if law.is_conservative
            else np.arange(self.grid.size) * (law.covariance != "scalar")
            for law, side in laws
        ]

    @cached_property
    def nonlocal_maps(self) -> dict[FieldMap, NonlocalMap]:
        return {op: nonlocal_map(op, self.grid, self.problem.values) for op in self.terms.field_maps}

    def _of_noise(self) -> Columns:
        grid = self.grid
        noise = self.problem.noise
        table: Columns = dict(self.numbering.of_faces) if noise.is_conservative else {}
        for term, name in zip(noise.terms, NODE_VARIANCES, strict=False):
            table[name] = term.law.variances(grid)[self.order if term.law.covariance == "q_wiener" else 0]
        for number, shift in self.terms.lowering.covariances:
            pairs = self.order, self.order[self.numbering.neighbours(shift)]
            table[column("covariance", number, shift)] = noise.terms[number].law.between(grid, *pairs)
        return table

    def _of_ends(self) -> Columns:
        table = dict(self.numbering.of_sides)
        model = self.problem.model
        for f, (operator, part) in enumerate(zip(self.diffusions, model.linear_parts, strict=True)):
            table |= {column("edge", f, side): values for side, values in enumerate(operator.ends.T)}
            if len(self.grid.axes) > 1 and self.terms.model.fields[f].hyperdiffusion != ZERO:
                own = numbering_of(self.grid.with_boundaries(part.boundaries))
                for side in model.domain.sides:
                    table[column("laplace edge", f, side)] = own.of_derivative(2, side // 2)[
                        column(2, "edge", side)
                    ]
        for side in model.domain.sides if self.terms.model.robin_ends else ():
            table |= self.numbering.towards(side, self.terms.lowering.inward[side])
        return table

    @cached_property
    def leaves(self) -> dict[Expr, np.ndarray]:
        """Return the value at each node of every symbol but the state. The time is 0."""
        grid, numbering = self.grid, self.numbering
        table: Columns = {T: 0.0, **dict(self.problem.values), **numbering.positions}
        table |= {name: axis.dx for name, axis in zip(MESH_WIDTHS, grid.axes, strict=False)}
        table |= self._of_noise() | self._of_ends()
        table |= {column("gain", op): _STAND_IN * own.typical_gain for op, own in self.nonlocal_maps.items()}
        for along in self.terms.lowering.flux_axes:
            table |= numbering.of_flux_form(along)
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

    def times_diffusion(self, f: int, values: np.ndarray) -> np.ndarray:
        """Apply a field's part of `diffusions`, with its filters, to values [any, node]."""
        part = self.problem.model.linear_parts[f]
        return self._in_natural_order(partial(times_operator, part, self.grid), values)

    @cached_property
    def _operations(self) -> Operations:
        filters = {
            f"{MAP}{kind} {along}": partial(self._in_natural_order, partial(self.grid.filtered, kind, along))
            for kind in FILTERS
            for along in self.grid.domain.axes
        }
        shifts = {
            f"{SHIFTED}{shift}": partial(self.nearby, shift=shift) for shift in self.terms.stencil_shifts
        }
        whole: Operations = {
            op: partial(self._in_natural_order, own) for op, own in self.nonlocal_maps.items()
        }
        return {**NUMPY, **filters, **shifts, **whole}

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

    def matrix_of(self, expressions: Sequence[Expr], u: np.ndarray) -> np.ndarray:
        """Return the Jacobian of expressions at the state u[field, node], with field after field."""
        size = self.grid.size
        node = np.arange(self.grid.size)
        if any(part.op.startswith(MAP) for part in nodes(expressions)):
            # Column by column, as the derivative along each unknown. The directions are further fields.
            directions = {
                own: state(own.value[1] + len(u), own.value[2]) for own in symbols(expressions, "u")
            }
            each = np.eye(u.size).reshape(u.size, *u.shape).swapaxes(0, 1)
            slopes = [tangent(expression, directions) for expression in expressions]
            return np.hstack(self.evaluate(slopes, np.concatenate([u[:, None] + 0 * each, each]))).T
        matrix = np.zeros((len(expressions) * size, u.size))
        for f, row in enumerate(jacobian(expressions)):
            for (g, shift), values in zip(row, self.evaluate(row.values(), u), strict=True):
                matrix[f * size + node, g * size + self.numbering.neighbours(shift)] += values
        return matrix


_system = lru_cache(maxsize=128)(System)


def system_of(problem: Problem, grid: Grid, form: Problem | None = None) -> System:
    return _system(problem, grid, form or problem)
