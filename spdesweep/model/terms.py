"""The drift and the noise at one node, as expressions in the values of nearby nodes, for any Δx."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache

from spdesweep.model.problem import Problem
from spdesweep.space.discretisation import Lowering, in_stencils
from spdesweep.space.shifts import column, shifted
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    MAP,
    NODE_VARIANCE,
    ZERO,
    Expr,
    T,
    nodes,
    state,
    substitute,
    symbols,
)
from spdesweep.symbolic.quotients import quotient

# One row of a Jacobian: the slope with respect to (field, shift), where it is not always zero.
JacobianRow = dict[tuple[int, int], Expr]


def jacobian(expressions: Iterable[Expr]) -> list[JacobianRow]:
    rows = [{u.value[1:]: derivative(e, u) for u in symbols([e], "u")} for e in expressions]
    return [{key: slope for key, slope in row.items() if slope != ZERO} for row in rows]


def entries(rows: Iterable[JacobianRow]) -> list[Expr]:
    return [slope for row in rows for slope in row.values()]


class Terms:
    """A problem's drift and noise at one node, with one expression for each field."""

    def __init__(self, problem: Problem) -> None:
        model, noise = self.model, self.noise = problem.model, problem.noise
        space, lowering = model.space, Lowering(model.space, [field.ends for field in model.fields])
        self.stencil_shifts = space.stencil_shifts(model.domain.axes)
        self.operator_shifts = list(map(space.operator_shifts, model.linear_parts))
        # How many unknowns of a row lie on either side of the diagonal.
        widest = max(*map(len, self.operator_shifts), 3 if model.is_local else len(self.stencil_shifts))
        self.band = len(model.fields) * (widest // 2)
        self.reaction = list(map(lowering.lower, model.reactions))
        self.forcing = [space.forcing(lowering, f, part) for f, part in enumerate(model.linear_parts)]
        self.g = list(map(lowering.lower, noise.g))
        # A field's noise is Σ noise_coefficients[channel][field]·ΔW, with the ΔW of its node or its faces.
        self.noise_coefficients = (
            [lowering.flux(side, noise.g) for side in model.domain.sides]
            if noise.is_conservative
            else [self.g]
        )
        self.milstein_terms = list(map(lowering.lower, noise.milstein_terms))
        self.variance = lowering.lower(NODE_VARIANCE)
        # R′ is taken without filters. For the few uses that need them, there is `tangent`.
        self.stencil_reaction = list(map(in_stencils, self.reaction))
        self.reaction_jacobian, self.g_jacobian = jacobian(self.stencil_reaction), jacobian(self.g)
        # The state ū and the time at which the chord iteration freezes R′.
        held = [lowering.lower(substitute(model.domain.held_value(f.ends), {T: ZERO})) for f in model.fields]
        self.frozen_state = {u: shifted(held[u.value[1]], u.value[2]) for u in symbols(self.reaction, "u")}
        self.frozen_state[T] = ZERO
        self.profiles, self.derivatives = lowering.profiles, lowering.derivatives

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
        own = {"R/X": self.reaction, "g/X": self.g}
        return {kind: [quotient(e, state(f)) for f, e in enumerate(row)] for kind, row in own.items()}

    @cached_property
    def maps(self) -> list[Expr]:
        """List the filters that the drift applies."""
        return [node for node in nodes([*self.reaction, *self.forcing]) if node.op.startswith(MAP)]

    @cached_property
    def columns(self) -> list[Expr]:
        """Return all that the expressions refer to."""
        noise_terms = [term for channel in self.noise_coefficients for term in channel]
        roots = *self.reaction, *self.forcing, *self.g, *noise_terms, *self.milstein_terms, self.variance
        found = symbols([*roots, *self.frozen_state.values()], "column")
        return list(dict.fromkeys(column(*leaf.value[1]) for leaf in found))


@lru_cache(maxsize=256)
def terms_of(problem: Problem) -> Terms:
    return Terms(problem)
