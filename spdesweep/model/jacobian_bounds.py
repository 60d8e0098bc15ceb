"""Enclosures of the slopes of R and g, over all states or over boxes of them.

A bound on a slope bounds the difference quotients only if the segment between two states stays in the domain
and meets no pole or jump. Where that cannot be shown, the enclosure is everything.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from spdesweep.model.problem import is_affine, jumps
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import JacobianRow, entries
from spdesweep.space.discretisation import in_stencils
from spdesweep.space.shifts import column
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.derivatives import order_of
from spdesweep.symbolic.enclosures import box_ranges, value_range
from spdesweep.symbolic.expressions import (
    POSITIONS,
    RESTRICTED,
    ZERO,
    Expr,
    T,
    evaluate,
    nodes,
    rewrite,
    state,
    substitute,
    symbol,
    symbols,
)
from spdesweep.symbolic.intervals import EVERYTHING, Interval


class Potential(NamedTuple):
    """A reaction of one field that is Δφ(u) + growth·u, up to a source."""

    slope: Expr
    growth: float


def local_matrix(rows: Sequence[JacobianRow], fields: int = 0) -> list[list[Expr]]:
    """Return the part of a Jacobian that couples the fields of one node."""
    return [[row.get((g, 0), ZERO) for g in range(fields or len(rows))] for row in rows]


class JacobianBounds:
    def __init__(self, system: System) -> None:
        self.system = system
        self.model = system.problem.model

    def coefficient(self, leaf: Expr) -> Interval:
        """Enclose a coefficient over all nodes and times, and over the faces too if the noise lives there."""
        if leaf == T:
            return Interval(0.0, np.inf)
        name = column(*leaf.value[1]) if leaf.value[0] == "column" else leaf
        values = self.system.leaves[name]
        profile = self.system.terms.profiles.get(name, name)
        used = {node for node in nodes([profile]) if node.op == "symbol"}
        grid = self.system.grid
        if self.system.problem.noise.is_conservative and used <= set(POSITIONS):
            for side in grid.domain.sides:
                values = np.append(values, evaluate([profile], grid.faces_on(side).__getitem__)[0])
        return Interval(float(values.min()), float(values.max()))

    def _domain(self, sources: Sequence[Expr]) -> dict[Expr, Interval] | None:
        """Return a box around the states on which `sources` are defined, or None unless those are convex."""
        if jumps(sources):
            return None
        box = dict.fromkeys(symbols(sources, "u"), EVERYTHING)
        guarded = [
            (node, node.args[node.op == "div"]) for node in nodes(sources) if node.op in (*RESTRICTED, "div")
        ]
        guarded = [(node, part) for node, part in guarded if symbols([part], "u")]
        for node, part in guarded:
            (u, *others) = symbols([part], "u")
            slope = derivative(part, u)
            offset = substitute(part, {u: ZERO})
            if node.op != "div" and not others and slope.op == offset.op == "constant" and slope != ZERO:
                edge = -offset.value / slope.value + 0.0
                box[u] = box[u].meet(Interval(edge, np.inf) if slope.value > 0 else Interval(-np.inf, edge))
        for node, part in guarded:
            if node.op != "div" and is_affine(part):
                continue
            low, high = value_range(part, lambda leaf: box.get(leaf) or self.coefficient(leaf))
            may_vanish = node.op == "sqrt" or (node.op == "pow" and node.args[1].value > 0)
            if not (low > 0 or (low == 0 and may_vanish) or (high < 0 and node.op == "div")):
                return None
        return box

    def everywhere(self, slopes: Sequence[Expr], sources: Sequence[Expr]) -> list[Interval]:
        """Enclose `slopes` over the states on which the `sources` that they derive from are defined."""
        if (box := self._domain(sources)) is None:
            return [EVERYTHING] * len(slopes)
        return [value_range(slope, lambda leaf: box.get(leaf) or self.coefficient(leaf)) for slope in slopes]

    def within(self, slopes: Sequence[Expr], extent: Interval) -> list[Interval]:
        """Enclose `slopes` over boxes of states, whose ends are arrays [..., field]."""

        def ends(leaf: Expr) -> Interval:
            kind, field, _ = leaf.value
            return Interval(*(end[..., field] for end in extent)) if kind == "u" else self.coefficient(leaf)

        return box_ranges(slopes, ends)

    @cached_property
    def potential(self) -> Potential | None:
        field = self.model.fields[0]
        if (
            len(self.model.fields) > 1
            or self.model.differences != {"laplace"}
            or not field.linear_part.is_uniform
            or self.model.is_coupled
            or self.model.has_nonlocal_reaction
            or order_of(field.reaction) > 2
        ):
            return None
        if jumps([field.reaction]) or self.model.domain.has_imposed_flux(field.ends):
            return None
        reaction = field.reaction
        u = state(0)
        inner: dict[Expr, Expr] = {}

        def named(node: Expr) -> Expr:
            if node.op != "laplace":
                return node
            inner[name := symbol("laplace", node.digest.hex())] = node.args[0]
            return name

        outer = rewrite(reaction, named)
        weights = {name: derivative(outer, name) for name in inner}
        growth = derivative(outer, u)
        if any(part.op != "constant" for part in (*weights.values(), growth)):
            return None
        return Potential(
            sum((weights[name] * derivative(inner[name], u) for name in inner), ZERO), growth.value
        )

    @cached_property
    def potential_range(self) -> Interval:
        """Enclose φ′, for a reaction Δφ(u)."""
        if self.potential is None:
            return EVERYTHING
        inner = [node.args[0] for node in nodes([self.model.fields[0].reaction]) if node.op == "laplace"]
        return self.everywhere([self.potential.slope], inner)[0]

    @cached_property
    def one_sided(self) -> float:
        """Return μ, with ⟨U − Y, R(U) − R(Y)⟩ ≤ μ‖U − Y‖² for all states; infinite where none is found."""
        terms = self.system.terms
        return (
            self.top(local_matrix(terms.reaction_jacobian), terms.reaction) if self.model.is_local else np.inf
        )

    def top(self, matrix: Sequence[Sequence[Expr]], sources: Sequence[Expr]) -> float:
        """Return the largest eigenvalue of a matrix's symmetric part.

        Raising its diagonal, or the size of its other entries, raises that.
        """
        pairs = list(np.ndindex(len(matrix), len(matrix)))
        entries = [matrix[f][f] if f == g else (matrix[f][g] + matrix[g][f]) * 0.5 for f, g in pairs]
        ranges = self.everywhere(entries, sources)
        above = np.array([r.high if f == g else r.size for (f, g), r in zip(pairs, ranges, strict=True)])
        return (
            float(np.linalg.eigvalsh(above.reshape(len(matrix), -1))[-1])
            if np.isfinite(above).all()
            else np.inf
        )

    @cached_property
    def are_bounded(self) -> bool:
        """Tell whether R′ and g′ are bounded, so that no path grows faster than exponentially."""
        terms = self.system.terms
        slopes = entries(terms.reaction_jacobian + terms.g_jacobian)
        return not self.system.problem.has_curved_maps and all(
            np.isfinite(found.size)
            for found in self.everywhere(slopes, [*terms.stencil_reaction, *map(in_stencils, terms.g)])
        )

    @cached_property
    def of_remainder(self) -> float:
        """Return a bound on ‖R′ − R′(ū)‖ over all states, for a local reaction."""
        if not (self.model.is_local and self.are_bounded):
            return np.inf
        terms = self.system.terms
        own, at_rest = (
            chain(*local_matrix(rows)) for rows in (terms.reaction_jacobian, terms.frozen_jacobian)
        )
        excess = [slope - reference for slope, reference in zip(own, at_rest, strict=True)]
        return float(np.linalg.norm([found.size for found in self.everywhere(excess, terms.reaction)]))

    @cached_property
    def drift_one_sided(self) -> float:
        """Return the whole drift's one-sided constant m, in some norm.

        For θhm < 1 an implicit step has one root.
        """
        spectrum = self.system.spectrum
        if not self.system.operator.is_symmetric:
            return np.inf
        if self.potential is None or not np.isfinite(self.potential_range.low):
            return float(self.one_sided - spectrum.min())
        damping = spectrum[0] + self.system.grid.spectrum() * self.potential_range.low
        return float(self.potential.growth - damping.min())


@lru_cache(maxsize=64)
def jacobian_bounds_of(system: System) -> JacobianBounds:
    return JacobianBounds(system)
