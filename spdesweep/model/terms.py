"""The drift and the noise at one node, as expressions in the values of nearby nodes, for any Δx."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache

from spdesweep.model.problem import Problem
from spdesweep.space.discretisation import in_stencils
from spdesweep.space.lowering import Lowering
from spdesweep.space.shifts import column, shift_by, shifted
from spdesweep.symbolic.calculus import derivative, tangent
from spdesweep.symbolic.expressions import (
    MAP,
    NODE_VARIANCES,
    ZERO,
    Expr,
    T,
    apply,
    field_maps,
    is_nonlocal,
    nodes,
    rewrite,
    state,
    substitute,
    symbol,
    symbols,
)
from spdesweep.symbolic.quotients import quotient

# One row of a Jacobian: the slope with respect to (field, shift), where it is not always zero.
JacobianRow = dict[tuple[int, int], Expr]


def jacobian(expressions: Iterable[Expr]) -> list[JacobianRow]:
    rows = [{u.value[1:]: derivative(e, u) for u in symbols([e], "u")} for e in expressions]
    return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]


def stencil_jacobian(expressions: Iterable[Expr]) -> list[JacobianRow]:
    """Return the slopes with respect to nearby nodes, without filters and with nonlocal terms held fixed."""
    held = dict[int, Expr]()

    def named(node: Expr) -> Expr:
        if not is_nonlocal(node):
            return node
        held[len(held)] = rewrite(in_stencils(node), restored)
        return symbol("held", len(held) - 1)

    def restored(node: Expr) -> Expr:
        is_held = node.op == "symbol" and node.value[0] == "held"
        return shifted(held[node.value[1]], node.value[2]) if is_held else node

    rows = jacobian([in_stencils(rewrite(own, named)) for own in expressions])
    return [{key: rewrite(slope, restored) for key, slope in row.items()} for row in rows] if held else rows


def entries(rows: Iterable[JacobianRow]) -> list[Expr]:
    return [slope for row in rows for slope in row.values()]


class Terms:
    """A problem's drift and noise at one node, with one expression for each field."""

    def __init__(self, problem: Problem) -> None:
        model, noise = self.model, self.noise = problem.model, problem.noise
        space = model.space
        lowering = self.lowering = Lowering(space, model.sides, model.linear_parts)
        self.reaction, self.coupling, self.forcing = map(
            list, zip(*map(self._drift, range(len(model.fields))), strict=True)
        )
        # The coefficients of all fields, one term of the noise after the other.
        self.g = list(map(lowering.lower, noise.g))
        # A field's noise is Σ noise_coefficients[channel][field]·ΔW. A channel is a term, and a side if that
        # takes its ΔW at the faces.
        self.channels = [
            (number, side)
            for number, term in enumerate(noise.terms)
            for side in (model.domain.sides if term.law.is_conservative else [0])
        ]
        self.noise_coefficients = [
            lowering.random_flux(side, term.g)
            if (term := noise.terms[k]).law.is_conservative
            else list(map(lowering.lower, term.g))
            for k, side in self.channels
        ]
        self.milstein_terms = list(map(lowering.lower, noise.milstein_terms))
        self.variance = lowering.lower(NODE_VARIANCES[0])
        self.field_maps = field_maps([*self.reaction, *self.coupling, *self.forcing, *self.g])
        # Slopes are taken without maps of whole fields. For the uses that need them, there is `tangent`.
        self.stencil_reaction = list(map(in_stencils, self.reaction))
        self.reaction_jacobian = stencil_jacobian(self.reaction)
        self.g_jacobian = jacobian(map(in_stencils, self.g))
        self.coupling_jacobian = stencil_jacobian(self.coupling)
        # The fields and shifts that each field's A reads, and the shifts that R′ may have.
        self.operator_entries = [
            sorted({(f, shift) for shift in space.operator_shifts(part)} | self.coupling_jacobian[f].keys())
            for f, part in enumerate(model.linear_parts)
        ]
        read = {sign * shift for row in self.reaction_jacobian for _, shift in row for sign in (-1, 1)}
        self.stencil_shifts = sorted(read.union(space.stencil_shifts(model.domain.axes)))
        # How many unknowns of a row lie on either side of the diagonal.
        widths = (len({shift for _, shift in row}) for row in self.operator_entries)
        self.band = len(model.fields) * (max(*widths, 3 if model.is_local else len(self.stencil_shifts)) // 2)
        # The state ū and the time at which the chord iteration freezes R′.
        held = [lowering.lower(substitute(value, {T: ZERO})) for value in model.held_values]
        self.frozen_state = {u: shifted(held[u.value[1]], u.value[2]) for u in symbols(self.reaction, "u")}
        self.frozen_state[T] = ZERO
        self.profiles = lowering.profiles
        self.derivatives = lowering.derivatives

    def _drift(self, f: int) -> tuple[Expr, Expr, Expr]:
        """Return a field's R, the part of −Au beside its diffusion, and what the data add to −Au."""
        model = self.model
        lowering = self.lowering
        field = self.model.fields[f]
        given, of_fields = (
            model.space.forcing(
                lowering,
                f,
                field.linear_part,
                [end if bool(symbols([end], "u")) == reads else ZERO for end in lowering.data[f]],
            )
            for reads in (False, True)
        )
        reaction = lowering.within_walls(field.reaction, field.walls)
        linear = lowering.within_walls(field.coupling, field.walls)
        reaction, linear = (
            (reaction + of_fields, linear) if model.reacting_ends else (reaction, linear + of_fields)
        )
        states = symbols([linear], "u")
        return (
            reaction,
            tangent(linear, {u: u for u in states}),
            given + substitute(linear, dict.fromkeys(states, ZERO)),
        )

    @cached_property
    def noise_sizes(self) -> list[Expr]:
        """Return, for each field, an expression that vanishes just where its noise does."""
        count = len(self.reaction)
        return (
            self.g
            if len(self.g) == count
            else [sum((apply("abs", g) for g in self.g[f::count]), ZERO) for f in range(count)]
        )

    @cached_property
    def frozen_jacobian(self) -> list[JacobianRow]:
        """Return R′ at time 0, where each field has its boundary value."""
        rows = [
            {key: substitute(e, self.frozen_state) for key, e in row.items()}
            for row in self.reaction_jacobian
        ]
        return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]

    @cached_property
    def quotients(self) -> dict[str, list[Expr]]:
        """Return R/X and g/X, with their limits where X = 0."""
        own = {"R/X": self.reaction, "g/X": self.g[: len(self.reaction)]}
        return {kind: [quotient(e, state(f)) for f, e in enumerate(row)] for kind, row in own.items()}

    @cached_property
    def maps(self) -> list[Expr]:
        """List the filters and nonlocal terms that the drift and the noise apply."""
        found = nodes([*self.reaction, *self.coupling, *self.forcing, *self.g])
        return [node for node in found if node.op.startswith(MAP) and shift_by(node.op) is None]

    @cached_property
    def _roots(self) -> list[Expr]:
        noise_terms = [term for channel in self.noise_coefficients for term in channel]
        own = [*self.reaction, *self.forcing, *self.g, *noise_terms, *self.milstein_terms, self.variance]
        gains = [column("gain", op) for op in self.field_maps]
        # Without maps, the coupling is tabulated with the rest of A.
        return [
            *own,
            *gains,
            *self.frozen_state.values(),
            *(self.coupling if self.model.space.has_maps else ()),
        ]

    @cached_property
    def columns(self) -> list[Expr]:
        """Return all that the expressions refer to."""
        return list(dict.fromkeys(column(*leaf.value[1]) for leaf in symbols(self._roots, "column")))

    @cached_property
    def shifts(self) -> list[int]:
        """List the shifts to all nodes that are read."""
        plain = nodes(map(in_stencils, self._roots))
        read = {node.value[2] for node in plain if node.op == "symbol"}
        read |= {shift for row in self.operator_entries for _, shift in row}
        return sorted(read.union(self.stencil_shifts))


@lru_cache(maxsize=256)
def terms_of(problem: Problem) -> Terms:
    return Terms(problem)
