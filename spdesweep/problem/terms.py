"""The drift and the noise at one node, as expressions in the values of nearby nodes, for any Δx.

On an interval, nodes are numbered so that every coupling is banded: a ring is folded, 0, N−1, 1, N−2, …
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache

from spdesweep.problem.calculus import derivative
from spdesweep.problem.expressions import (
    DIFFERENCES,
    DX,
    POSITIONS,
    VARIANCE,
    ZERO,
    Expr,
    T,
    apply,
    nodes,
    rewrite,
    state,
    substitute,
    symbol,
    symbols,
)
from spdesweep.problem.grid import shifts_within
from spdesweep.problem.model import Field, Problem

# One row of a Jacobian: the slope with respect to (field, shift), where it is not always zero.
Row = dict[tuple[int, int], Expr]


@lru_cache(maxsize=4096)
def column(*name: object) -> Expr:
    """A coefficient that may differ from node to node, but not from path to path or from step to step."""
    return symbol("column", name)


def jacobian(expressions: Iterable[Expr]) -> list[Row]:
    rows = [{u.value[1:]: derivative(e, u) for u in symbols([e], "u")} for e in expressions]
    return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]


def entries(rows: Iterable[Row]) -> list[Expr]:
    return [slope for row in rows for slope in row.values()]


def _shifted(expression: Expr, shift: int) -> Expr:
    def moved(node: Expr) -> Expr:
        return symbol(node.value[0], node.value[1], shift) if node.op == "symbol" and node != T else node

    return rewrite(expression, moved)


class Terms:
    def __init__(self, problem: Problem) -> None:
        model, noise = self.model, self.noise = problem.model, problem.noise
        self.axes, self.is_folded = range(len(model.extent)), model.boundary == ("periodic", "periodic")
        self.stencil_reach = model.order // 2 * (1 + self.is_folded)
        self.stencil_shifts = shifts_within(self.stencil_reach, self.axes)
        self.operator_shifts = list(map(self._operator_shifts, model.fields))
        # How many unknowns of a row lie on either side of the diagonal.
        widest = max(*map(len, self.operator_shifts), 3 if model.is_local else len(self.stencil_shifts))
        self.band = len(model.fields) * (widest // 2)
        # What each tabulated column stands for, and the degree and axis of each difference that is taken.
        self.profiles: dict[Expr, Expr] = {}
        self.derivatives: set[tuple[int, int]] = set()
        self.reaction = [self._lower(f.reaction) for f in model.fields]
        self.forcing = list(map(self._forcing, range(len(model.fields))))
        self.g = [self._lower(g) for g in noise.g]
        # A field's noise is Σ kicks[channel][field]·ΔW: the node's own, or those of its faces.
        self.kicks = list(map(self._flux, range(len(model.boundary)))) if noise.is_conservative else [self.g]
        self.self_slopes = [self._lower(slope) for slope in noise.self_slopes]
        self.variance = self._lower(VARIANCE)
        self.reaction_jacobian, self.g_jacobian = jacobian(self.reaction), jacobian(self.g)
        resting = [self._lower(substitute(self._resting_value(f), {T: ZERO})) for f in range(len(self.g))]
        self.reference = {u: _shifted(resting[u.value[1]], u.value[2]) for u in symbols(self.reaction, "u")}
        self.reference[T] = ZERO

    def _operator_shifts(self, field: Field) -> list[int]:
        if field.hyperdiffusion == ZERO:
            return self.stencil_shifts if field.spreads else [0]
        return sorted({one + other for one in self.stencil_shifts for other in self.stencil_shifts})

    def face_shifts(self, along: int) -> list[int]:
        return shifts_within(1 + self.is_folded, [along])

    def _resting_value(self, f: int) -> Expr:
        ends = zip(self.model.fields[f].ends, self.model.boundary, strict=True)
        return next((end for end, kind in ends if kind == "dirichlet"), ZERO)

    @cached_property
    def reference_jacobian(self) -> list[Row]:
        """R′ at time 0, where each field has its boundary value."""
        rows = [
            {key: substitute(e, self.reference) for key, e in row.items()} for row in self.reaction_jacobian
        ]
        return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]

    @cached_property
    def columns(self) -> list[Expr]:
        """All that the expressions refer to."""
        kicks = [kick for channel in self.kicks for kick in channel]
        roots = *self.reaction, *self.forcing, *self.g, *kicks, *self.self_slopes, self.variance
        found = symbols([*roots, *self.reference.values()], "column")
        return list(dict.fromkeys(column(*leaf.value[1]) for leaf in found))

    def _applied(self, name: tuple[object, ...], inner: Expr, shifts: Iterable[int]) -> Expr:
        return sum((column(*name, shift) * _shifted(inner, shift) for shift in shifts), ZERO)

    def _forcing(self, f: int) -> Expr:
        """What the data on the sides add to −Au. Under hyperdiffusion they also spread along each side."""
        field = self.model.fields[f]
        total = self._lower(sum((column("edge", f, side) * end for side, end in enumerate(field.ends)), ZERO))
        for side, end in enumerate(field.ends) if self.model.is_rectangle else ():
            if ZERO not in (field.hyperdiffusion, end):
                self.derivatives |= {(2, 0), (2, 1)}
                shifts = shifts_within(self.stencil_reach, [along := 1 - side // 2])
                weight = self._lower(field.hyperdiffusion * column(2, "edge", side))
                total = total - weight * self._applied((2, along), self._lower(end), shifts)
        return total

    def _difference(self, degree: int, along: int, inner: Expr) -> Expr:
        """Past a Dirichlet end `inner` reflects oddly. Past a Neumann end it follows the fields' slopes."""
        self.derivatives.add((degree, along))
        shifts = shifts_within(self.stencil_reach, [along])
        total = self._applied((degree, along), self._lower(inner), shifts)
        for side in (2 * along, 2 * along + 1):
            kind = self.model.boundary[side]
            data = {state(f): field.ends[side] for f, field in enumerate(self.model.fields)}
            if kind == "dirichlet":
                at_end = substitute(inner, data | {POSITIONS[along]: column("end", side)})
                total = total + self._lower(column(degree, "edge", side) * at_end)
            past = substitute(inner, {u: u + column("past", side) * slope for u, slope in data.items()})
            if kind == "neumann" and past != inner:
                total = total + self._applied((degree, "past", side), self._lower(past - inner), shifts)
        return total

    def _flux(self, side: int) -> list[Expr]:
        """What the face on this side of a node gives it."""
        along, end = divmod(side, 2)
        at_face = {POSITIONS[along]: column("face", side)}
        for f, field in enumerate(self.model.fields):
            data = sum((column("mean", side, "edge", k) * field.ends[2 * along + k] for k in (0, 1)), ZERO)
            at_face[state(f)] = self._applied(("mean", side), state(f), self.face_shifts(along)) + data
        weight = column("is open", side) * (2 * end - 1) / DX
        return [self._lower(weight * substitute(g, at_face)) for g in self.noise.g]

    def _lower(self, root: Expr) -> Expr:
        """Expand the differences, and tabulate the parts that depend on neither the state nor the time."""
        lowered: dict[Expr, Expr] = {}

        def operand(node: Expr) -> Expr:
            if node in lowered or node.op == "constant" or (not node.args and node.value[0] == "column"):
                return lowered.get(node, node)
            name = column("profile", node.digest.hex())
            self.profiles[name] = node
            return name

        for node in nodes([root]):
            if node.op in DIFFERENCES:
                degree, axes = DIFFERENCES[node.op]
                parts = (self._difference(degree, a, node.args[0]) for a in axes if a in self.axes)
                lowered[node] = sum(parts, ZERO)
            elif any(arg in lowered for arg in node.args):
                lowered[node] = apply(node.op, *map(operand, node.args))
            elif node == T or (node.op == "symbol" and node.value[0] == "u"):
                lowered[node] = node
        return operand(root)


@lru_cache(maxsize=256)
def terms_of(problem: Problem) -> Terms:
    return Terms(problem)
