"""Expressions with derivatives, rewritten as expressions in the values at nearby nodes."""

from collections.abc import Sequence

from spdesweep.space.boundaries import DIRICHLET, NEUMANN
from spdesweep.space.discretisation import Discretisation
from spdesweep.space.nonlocal_terms import OF_LAPLACIAN, SUMS
from spdesweep.space.numbering import NEXT
from spdesweep.space.operators import LinearPart
from spdesweep.space.shifts import UNIT_SHIFTS, column, shifted, shifts_within, weighted_sum
from spdesweep.space.sides import SideData
from spdesweep.symbolic.calculus import derivative, tangent
from spdesweep.symbolic.derivatives import FIRSTS, FLUXES, has_derivatives, in_summands, outside_derivatives
from spdesweep.symbolic.expressions import (
    CORRELATED,
    DIFFERENCES,
    MESH_WIDTHS,
    ONE,
    POSITIONS,
    ZERO,
    Expr,
    T,
    apply,
    beside_end,
    constant,
    is_nonlocal,
    nodes,
    reads_other_nodes,
    state,
    substitute,
    symbols,
)


class Lowering:
    """Each coefficient that is free of state and time becomes a `column`, which a grid tabulates."""

    def __init__(self, space: Discretisation, sides: SideData, parts: Sequence[LinearPart]) -> None:
        self.space = space
        self.sides = sides
        # The shifts by which a node that feels an end reaches the node beside it.
        depth = (
            max(
                1,
                *(
                    max(shift for shift in space.operator_shifts(part) if shift < UNIT_SHIFTS[1] // 2)
                    for part in parts
                ),
            )
            - 1
        )
        depth = max(space.stencil_shifts([0])) * (1 + any(part.hyperdiffusion != ZERO for part in parts)) - 1
        self.inward = [shifts_within(depth, [side // 2]) for side in space.domain.sides]
        # Each field's value or slope on each side.
        self.data = [[self._from_side(end, side) for side, end in enumerate(ends)] for ends in sides.resolved]
        # The expression that each tabulated column stands for.
        self.profiles: dict[Expr, Expr] = {}
        self._lowered: dict[tuple[Expr, tuple[int, ...]], Expr] = {}
        # The degree and the axis of each derivative whose columns are used.
        self.derivatives: set[tuple[int, int]] = set()
        # The axes along which the values next to a node are read, and the covariances' columns that are.
        self.flux_axes = set[int]()
        self.covariances = set[tuple[int, int]]()

    def _from_side(self, data: Expr, side: int) -> Expr:
        if self.inward[side] == [0]:
            return data
        return substitute(
            data, {u: weighted_sum(("side", side), u, self.inward[side]) for u in symbols([data], "u")}
        )

    def _derivative(self, node: Expr, walls: tuple[int, ...] = ()) -> Expr:
        if (node, walls) not in self._lowered:
            degree, axes = DIFFERENCES[node.op]
            inner = node.args[0]
            term = CORRELATED.get(node.op, ("", None))[1]
            parts = (
                self._flux_form(a, inner, walls)
                if node.op in FLUXES
                else self.space.derivative(self, degree, a, inner, term, walls)
                for a in axes
                if a in self.space.domain.axes
            )
            self._lowered[node, walls] = sum(parts, ZERO)
        return self._lowered[node, walls]

    def _nonlocal(self, node: Expr) -> Expr:
        """Lower a nonlocal term. A sum over the domain counts the half cells at Dirichlet ends."""
        inner = node.args[0]
        domain = self.space.domain
        for along in domain.axes if getattr(node.op, "kind", "") in SUMS else ():
            sides = (side for side in domain.half_cell_sides if side // 2 == along)
            inner = sum((beside_end(side) * 0.5 * self._at_end(inner, side) for side in sides), inner)
        return apply(node.op, self.lower(inner))

    def _at_end(self, inner: Expr, side: int) -> Expr:
        """Return an expression on a Dirichlet side. Second derivatives vanish there."""
        along = side // 2
        given = {state(f): data[side] for f, data in enumerate(self.data)} | {
            POSITIONS[along]: column("end", side)
        }

        def held(node: Expr) -> Expr:
            if node.op == FIRSTS[1 - along] and not has_derivatives(node.args):
                return derivative(substitute(node.args[0], given), POSITIONS[1 - along])
            if node.op in DIFFERENCES:
                return node if DIFFERENCES[node.op] == (1, (along,)) else ZERO
            return ZERO if getattr(node.op, "kind", "") in OF_LAPLACIAN else given.get(node, node)

        return outside_derivatives(inner, held)

    def _ghost(self, inner: Expr, side: int) -> Expr:
        """Return an expression past a Neumann side, in the values at the mirror image."""
        is_held = {state(f): kinds[side] == DIRICHLET for f, kinds in enumerate(self.sides.boundaries)}
        data = {state(f): own[side] for f, own in enumerate(self.data)}

        def mirrored(node: Expr) -> Expr:
            if node in data:
                return data[node] * 2 - node if is_held[node] else node + column("past", side) * data[node]
            if node.op not in DIFFERENCES:
                return node
            fields = symbols([node], "u")
            is_odd = bool(fields) and all(is_held[u] for u in fields)
            if DIFFERENCES[node.op] != (1, (side // 2,)):
                return -node if is_odd else node
            slopes = {u: ZERO if is_held[u] else data[u] for u in fields}
            slope = ZERO if has_derivatives(node.args) else tangent(node.args[0], slopes)
            return node if is_odd else slope * 2 - node

        return outside_derivatives(inner, mirrored)

    def stencil(
        self, name: int | str, along: int, inner: Expr, term: int | None = None, walls: Sequence[int] = ()
    ) -> Expr:
        """Apply the stencil whose columns have this name, with the reflections at the ends."""
        shifts = self.space.stencil_shifts([along])
        own = self.lower(inner)
        if term is not None:
            self.covariances |= {(term, shift) for shift in shifts}
            parts = (column(name, along, s) * column("covariance", term, s) * shifted(own, s) for s in shifts)
            return sum(parts, ZERO)
        total = weighted_sum((name, along), own, shifts)
        for side in (2 * along, 2 * along + 1):
            kind = self.space.domain.boundaries[side]
            if kind == DIRICHLET:
                total = total + self.lower(column(name, "edge", side) * self._at_end(inner, side))
            if kind != NEUMANN:
                continue
            # At a wall a flux is odd, and what a second derivative is taken of is even.
            ghost = (-inner if name == 1 else inner) if side in walls else self._ghost(inner, side)
            if ghost != inner:
                total = total + weighted_sum((name, "past", side), self.lower(ghost - inner), shifts)
        return total

    def _at_face(self, inner: Expr, side: int) -> Expr:
        """Express a flux at a face: a slope as the difference of two nodes, and all else at their mean."""
        along, end, parts = *divmod(side, 2), dict[Expr, Expr]()

        def named(node: Expr) -> Expr:
            if not (reads_other_nodes(node) or symbols([node], "u")):
                return column("face", side) if node == POSITIONS[along] else node
            own = node.args[0] if node.op == FIRSTS[along] else node
            here = self.lower(own)
            there = self.stencil(NEXT[end], along, own)
            is_slope = own != node
            per_width = self.lower(constant(2 * end - 1) / MESH_WIDTHS[along])
            parts[name := state(-1 - len(parts))] = (
                (there - here) * per_width if is_slope else (there + here) * 0.5
            )
            return name

        return substitute(self.lower(outside_derivatives(inner, named)), parts)

    def _through_face(self, inner: Expr, side: int, walls: Sequence[int]) -> Expr:
        flux = self._at_face(inner, side)
        return apply("if_less", 0, self.lower(beside_end(side)), 0, flux) if side in walls else flux

    def _flux_form(self, along: int, inner: Expr, walls: Sequence[int]) -> Expr:
        self.flux_axes.add(along)
        left, right = (self._through_face(inner, 2 * along + end, walls) for end in (0, 1))
        return self.space.with_gain((right - left) * self.lower(ONE / MESH_WIDTHS[along]), along)

    def within_walls(self, root: Expr, walls: tuple[int, ...]) -> Expr:
        """Lower a drift, with no flux through these sides in each term that is a divergence."""
        closed = dict[Expr, Expr]()

        def named(node: Expr) -> Expr:
            if node.op not in DIFFERENCES:
                return node
            closed[name := state(-1 - len(closed))] = self._derivative(node, walls)
            return name

        return substitute(self.lower(in_summands(root, named)), closed) if walls else self.lower(root)

    def lower(self, root: Expr) -> Expr:
        lowered: dict[Expr, Expr] = {}

        def operand(node: Expr) -> Expr:
            if node in lowered or node.op == "constant" or (not node.args and node.value[0] == "column"):
                return lowered.get(node, node)
            name = column("profile", node.digest.hex())
            self.profiles[name] = node
            return name

        for node in nodes([root]):
            if node.op in DIFFERENCES:
                lowered[node] = self._derivative(node)
            elif is_nonlocal(node):
                lowered[node] = self._nonlocal(node)
            elif any(arg in lowered for arg in node.args):
                lowered[node] = apply(node.op, *map(operand, node.args))
            elif node == T or (node.op == "symbol" and node.value[0] == "u"):
                lowered[node] = node
        return operand(root)

    def random_flux(self, side: int, coefficients: Sequence[Expr]) -> list[Expr]:
        """Express what a flux through a node's face on this side gives the node, for each coefficient."""
        along, end = divmod(side, 2)
        at_face = {POSITIONS[along]: column("face", side)}
        for f in range(len(self.data)):
            ends = [self.sides.as_the_domains(f, 2 * along + k) for k in (0, 1)]
            given = sum((column("mean", side, "edge", k) * ends[k] for k in (0, 1)), ZERO)
            at_face[state(f)] = weighted_sum(("mean", side), state(f), self.space.face_shifts(along)) + given
        weight = column("is open", side) * (2 * end - 1) / MESH_WIDTHS[along]
        return [self.lower(weight * substitute(g, at_face)) for g in coefficients]
