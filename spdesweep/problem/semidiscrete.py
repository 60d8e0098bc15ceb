"""The reaction and the noise on a grid, as expressions in the values of nearby nodes.

Nodes are numbered so that every coupling is banded: a ring is folded, 0, N−1, 1, N−2, …
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from spdesweep.problem.calculus import derivative
from spdesweep.problem.expressions import (
    ZERO,
    Expr,
    X,
    apply,
    constant,
    evaluate,
    nodes,
    rewrite,
    substitute,
    symbol,
    symbols,
)
from spdesweep.problem.grid import Grid
from spdesweep.problem.model import Problem, state

if TYPE_CHECKING:
    from scipy import sparse

# One row of a Jacobian: the slope with respect to (field, shift), where it is not always zero.
Row = dict[tuple[int, int], Expr]


@lru_cache(maxsize=4096)
def column(*name: object) -> Expr:
    """A coefficient that differs from node to node but not from path to path."""
    return symbol("column", name)


def jacobian(expressions: Iterable[Expr]) -> list[Row]:
    rows = [{u.value[1:]: derivative(e, u) for u in symbols([e], "u")} for e in expressions]
    return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]


def _shifted(expression: Expr, shift: int) -> Expr:
    return rewrite(expression, lambda n: symbol(n.value[0], n.value[1], shift) if n.op == "symbol" else n)


class Terms:
    """R and g of a problem, for any Δx."""

    def __init__(self, problem: Problem) -> None:
        model = self.model = problem.model
        self.laplace_reach = model.order // 2 * (2 if model.boundary == "periodic" else 1)
        self.operator_reach = [
            self.laplace_reach * (2 if f.hyperdiffusion else 1 if f.diffusion else 0) for f in model.fields
        ]
        self.band = len(model.fields) * max(*self.operator_reach, 1 if model.is_local else self.laplace_reach)
        self.profiles: dict[Expr, Expr] = {}
        self.edges: dict[Expr, Expr] = {}
        self.reaction = [self._lower(f.reaction) for f in model.fields]
        self.g = [self._lower(g) for g in problem.noise.g]
        self.reaction_jacobian = jacobian(self.reaction)
        self.g_jacobian = jacobian(self.g)
        self.reference = {
            u: constant(model.fields[u.value[1]].boundary_value) for u in symbols(self.reaction, "u")
        }

    @cached_property
    def reference_jacobian(self) -> list[Row]:
        """R′ where each field has its boundary value."""
        rows = [
            {key: substitute(e, self.reference) for key, e in row.items()} for row in self.reaction_jacobian
        ]
        return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]

    def _lower(self, root: Expr) -> Expr:
        """Expand laplace(...), and tabulate the parts that depend on x alone."""
        lowered: dict[Expr, Expr] = {}
        varying: set[Expr] = set()

        def operand(node: Expr) -> Expr:
            if node in varying or node.op == "constant":
                return lowered.get(node, node)
            return self.profiles.setdefault(node, column("profile", node.digest.hex()))

        for node in nodes([root]):
            if node.op == "laplace":
                inner, reach = operand(node.args[0]), self.laplace_reach
                total = ZERO
                if self.model.boundary == "dirichlet":
                    total = self.edges.setdefault(node.args[0], column("edge", node.digest.hex()))
                for shift in range(-reach, reach + 1):
                    total = total + column("laplace", shift) * _shifted(inner, shift)
                lowered[node] = total
            elif varying.intersection(node.args):
                lowered[node] = apply(node.op, *map(operand, node.args))
            elif node.op != "symbol" or node == X:
                continue
            varying.add(node)
        return operand(root)


class System:
    """The terms on one grid: dU = (−AU + forcing + R(U))dt + σ·g(U)⊙dW."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid, self.terms = problem, grid, terms_of(problem)
        index = np.arange(grid.size)
        folded = np.where(index % 2 == 0, index // 2, grid.size - 1 - index // 2)
        self.order = folded if grid.boundary == "periodic" else index
        self.x = grid.x[self.order]
        self.laplacian = grid.laplacian()[self.order][:, self.order]
        fields = problem.model.fields
        squared = self.laplacian @ self.laplacian
        self.operators = [f.hyperdiffusion * squared - f.diffusion * self.laplacian for f in fields]
        self.forcing = [
            a @ np.full(grid.size, f.boundary_value) for a, f in zip(self.operators, fields, strict=True)
        ]
        self.operator_bands = [
            self._bands(a, reach) for a, reach in zip(self.operators, self.terms.operator_reach, strict=True)
        ]

    def _bands(self, matrix: sparse.csr_array, reach: int) -> dict[int, np.ndarray]:
        """Entry (i, i + shift) at position i, and zero past the ends."""
        bands = {shift: np.zeros(self.grid.size) for shift in range(-reach, reach + 1)}
        for shift, band in bands.items():
            diagonal = matrix.diagonal(shift)
            band[max(0, -shift) :][: len(diagonal)] = diagonal
        return bands

    @cached_property
    def columns(self) -> dict[Expr, np.ndarray]:
        """The values of the columns that R and g refer to."""
        bands = self._bands(self.laplacian, self.terms.laplace_reach)
        table = {column("laplace", shift): band for shift, band in bands.items()}
        for profile, name in self.terms.profiles.items():
            table[name] = self.on_nodes(profile)
        at_ends = {state(i): f.boundary_value for i, f in enumerate(self.problem.model.fields)}
        ends = {**at_ends, X: np.array([0, self.grid.length])}
        for inner, name in self.terms.edges.items():
            # Less the straight line through its two end values, `inner` reflects oddly about zero.
            left, right = np.broadcast_to(evaluate([inner], ends.__getitem__)[0], 2)
            table[name] = -(self.laplacian @ (left + (right - left) * self.x / self.grid.length))
        return table

    def on_nodes(self, profile: Expr) -> np.ndarray:
        return np.broadcast_to(evaluate([profile], lambda _: self.x)[0], self.x.shape)

    def evaluate(self, expressions: Iterable[Expr], u: np.ndarray) -> list[np.ndarray]:
        """Lowered expressions at the state u[field, node]."""

        def leaf(node: Expr) -> np.ndarray:
            kind, index, shift = node.value
            values = u[index] if kind == "u" else self.columns[column(*index)]
            return values.take(np.arange(self.grid.size) + shift, mode="clip")

        return [np.broadcast_to(value, self.x.shape) for value in evaluate(expressions, leaf)]


@lru_cache(maxsize=64)
def terms_of(problem: Problem) -> Terms:
    return Terms(problem)


@lru_cache(maxsize=64)
def system_of(problem: Problem, grid: Grid) -> System:
    return System(problem, grid)
