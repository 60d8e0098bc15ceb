"""The fields' data on the sides, where a slope may depend on the fields' own values there."""

from collections.abc import Sequence
from functools import cached_property

from spdesweep.space.boundaries import DIRICHLET, Boundary
from spdesweep.space.domain import Domain
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    MESH_WIDTHS,
    ZERO,
    Expr,
    constant,
    nodes,
    state,
    substitute,
    symbols,
)

# From the value at the nearest node, these reach round-off wherever the mesh resolves the end.
_NEWTON_STEPS = 4


def _solved(matrix: list[list[Expr]], right: list[Expr]) -> list[Expr]:
    """Solve by Gauss–Jordan elimination. The matrix is I + O(Δx), and needs no pivoting."""
    rows = [[*row, own] for row, own in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        pivot = [entry / rows[k][k] for entry in rows[k]]
        rows = [
            pivot if i == k else [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


class SideData:
    """In `ends` a field stands for its value on the side. In all else it is that at the nearest node."""

    def __init__(
        self, domain: Domain, boundaries: Sequence[Sequence[Boundary]], ends: Sequence[Sequence[Expr]]
    ) -> None:
        """`boundaries` and `ends` are by field and side."""
        self.domain = domain
        self.boundaries = boundaries
        self.ends = ends

    @staticmethod
    def _distance(side: int) -> Expr:
        return MESH_WIDTHS[side // 2] * (side % 2 - 0.5)

    def _values_on(self, side: int) -> dict[Expr, Expr]:
        """Solve for the fields on a side, each of which is the mean of its nearest node and that's mirror."""
        data = {state(f): ends[side] for f, ends in enumerate(self.ends)}
        half = self._distance(side)
        read = symbols(data.values(), "u")
        unknown = [u for u in read if symbols([data[u]], "u")]
        values = {
            u: data[u] if self.boundaries[u.value[1]][side] == DIRICHLET else u + half * data[u] for u in read
        }
        values |= {u: u for u in unknown}
        slopes = [[derivative(data[u], v) for v in unknown] for u in unknown]
        is_linear = not symbols((slope for row in slopes for slope in row), "u") and not any(
            n.op == "if_less" for n in nodes(data.values())
        )
        for _ in range(1 if is_linear else _NEWTON_STEPS):
            matrix = [
                [constant(i == j) - half * substitute(slope, values) for j, slope in enumerate(row)]
                for i, row in enumerate(slopes)
            ]
            misfits = [
                (ZERO if values[u] == u else u - values[u]) + half * substitute(data[u], values)
                for u in unknown
            ]
            values |= {u: values[u] + step for u, step in zip(unknown, _solved(matrix, misfits), strict=True)}
        return values

    @cached_property
    def resolved(self) -> list[list[Expr]]:
        """Return each field's value or slope on each side."""
        values = list(map(self._values_on, self.domain.sides))
        return [[substitute(end, own) for end, own in zip(ends, values, strict=True)] for ends in self.ends]

    def as_the_domains(self, f: int, side: int) -> Expr:
        """Return a field's data for the kind of end that the domain has on this side."""
        if self.boundaries[f][side] == self.domain.boundaries[side]:
            return self.resolved[f][side]
        return (self.resolved[f][side] - state(f)) / self._distance(side)
