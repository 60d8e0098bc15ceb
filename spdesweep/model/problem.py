"""A model, and the problem that it makes with a noise."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.keys import digest_of
from spdesweep.model.noise import Noise
from spdesweep.space.boundaries import Boundary
from spdesweep.space.discretisation import Discretisation
from spdesweep.space.domain import Domain
from spdesweep.space.operators import LinearPart
from spdesweep.space.sides import SideData
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.derivatives import FLUXES, in_summands, outermost_derivatives, outside_derivatives
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    RAND,
    RANDN,
    RESTRICTED,
    ZERO,
    Expr,
    T,
    evaluate,
    field_maps,
    is_nonlocal,
    nodes,
    reads_other_nodes,
    rewrite,
    state,
    symbol,
    symbols,
)

# Of real fields, of which a complex one makes two.
MAX_FIELDS = 8


def jumps(expressions: Iterable[Expr]) -> list[Expr]:
    """List the comparisons that depend on the state. No slope tells of what happens across them."""
    return [node for node in nodes(expressions) if node.op == "if_less" and symbols(node.args[:2], "u")]


def _slopes(expression: Expr) -> list[Expr]:
    unknown = symbol("weight")
    local = rewrite(expression, lambda node: node.args[0] * unknown if node.op in DIFFERENCES else node)
    return [derivative(local, u) for u in symbols([local], "u")]


@lru_cache(maxsize=1024)
def is_affine(expression: Expr) -> bool:
    """Tell whether the slope is the same for all states."""
    return not jumps([expression]) and not symbols(_slopes(expression), "u")


def restrictions(expressions: Iterable[Expr]) -> list[Expr]:
    """Return the parts that depend on the state and must not be negative."""
    parts = [node.args[0] for node in nodes(expressions) if node.op in RESTRICTED]
    return [part for part in parts if symbols([part], "u")]


@dataclass(frozen=True)
class Field:
    name: str
    diffusion: Expr
    hyperdiffusion: Expr
    reaction: Expr
    # By side: the value at a Dirichlet one, and the slope at a Neumann one, which may hold the fields there.
    ends: tuple[Expr, ...]
    initial: tuple[Expr, ...]
    equilibrium: Expr
    # The rest of the linear part: derivatives of other fields, dispersion, and any with a direction.
    coupling: Expr = ZERO
    # The field's kinds of end, if they are not the domain's.
    boundaries: tuple[Boundary, ...] = ()
    # Its initial data take the random numbers of the field before, whose imaginary part it is.
    shares_draws: bool = False
    # The sides that no flux passes.
    walls: tuple[int, ...] = ()

    @property
    def identity(self) -> tuple[object, ...]:
        """Return the field's part of a key, without the name and the equilibrium, which decide no number."""
        further = self.coupling, tuple(boundary.name for boundary in self.boundaries), self.shares_draws
        own = self.diffusion, self.hyperdiffusion, self.reaction, self.ends, self.initial
        return own + further + self.walls

    @property
    def linear_part(self) -> LinearPart:
        return LinearPart(self.diffusion, self.hyperdiffusion, self.boundaries)


@dataclass(frozen=True)
class Model:
    space: Discretisation
    fields: tuple[Field, ...]

    def beside(self, others: Iterable[Expr]) -> Model:
        """Give the model a discretisation that serves its nonlocal terms, and those of these expressions."""
        drifts = (part for field in self.fields for part in (field.reaction, field.coupling))
        return replace(self, space=replace(self.space, is_nonlocal=bool(field_maps([*drifts, *others]))))

    @property
    def identity(self) -> tuple[object, ...]:
        return self.space.identity, tuple(field.identity for field in self.fields)

    @property
    def domain(self) -> Domain:
        return self.space.domain

    @cached_property
    def linear_parts(self) -> tuple[LinearPart, ...]:
        return tuple(field.linear_part for field in self.fields)

    @property
    def has_uniform_diffusion(self) -> bool:
        return all(part.is_uniform for part in self.linear_parts)

    def domain_of(self, f: int) -> Domain:
        """Return the domain with one field's kinds of end."""
        return replace(self.domain, boundaries=self.fields[f].boundaries or self.domain.boundaries)

    @cached_property
    def sides(self) -> SideData:
        kinds = [self.domain_of(f).boundaries for f in range(len(self.fields))]
        return SideData(self.domain, kinds, [field.ends for field in self.fields])

    @property
    def held_values(self) -> list[Expr]:
        return [self.domain_of(f).held_value(field.ends) for f, field in enumerate(self.fields)]

    @property
    def has_mixed_ends(self) -> bool:
        return any(field.boundaries for field in self.fields)

    @cached_property
    def robin_ends(self) -> list[Expr]:
        """List the slopes at the ends that depend on the fields."""
        return [end for field in self.fields for end in field.ends if symbols([end], "u")]

    @cached_property
    def reacting_ends(self) -> list[Expr]:
        """List those slopes that are part of R. If all are linear and fixed in time, they belong to A."""
        is_linear = all(is_affine(end) and T not in nodes(_slopes(end)) for end in self.robin_ends)
        return [] if is_linear else self.robin_ends

    @cached_property
    def is_coupled(self) -> bool:
        """Tell whether A is more than each field's diffusion and hyperdiffusion."""
        return any(f.coupling != ZERO for f in self.fields) or self.robin_ends != self.reacting_ends

    @property
    def has_measured_slopes(self) -> bool:
        """Tell whether the kernel can bound R′ along the paths, as it can if R reads only nearby nodes."""
        return self.is_local or not (self.space.has_filters or self.has_nonlocal_reaction)

    @property
    def reactions(self) -> list[Expr]:
        return [f.reaction for f in self.fields]

    @cached_property
    def differences(self) -> frozenset[str]:
        """List the derivatives that the reactions take."""
        return frozenset(node.op for node in nodes(self.reactions) if node.op in DIFFERENCES)

    @cached_property
    def starts_at_random(self) -> bool:
        """Tell whether U₀ differs from path to path."""
        return bool({RAND, RANDN} & set(nodes(field.initial[0] for field in self.fields)))

    @property
    def is_advective(self) -> bool:
        ops = self.differences | {node.op for node in nodes(field.coupling for field in self.fields)}
        return any(DIFFERENCES.get(op, (0,))[0] == 1 for op in ops)

    @cached_property
    def has_nonlocal_reaction(self) -> bool:
        return bool(field_maps(self.reactions))

    @property
    def is_local(self) -> bool:
        return not (self.differences or self.reacting_ends or self.has_nonlocal_reaction)

    @cached_property
    def is_linear(self) -> bool:
        return all(map(is_affine, self.reactions + self.reacting_ends))


@dataclass(frozen=True)
class Problem:
    model: Model
    noise: Noise
    # The scheme's step is not linear, even if R and g are.
    has_nonlinear_step: bool = False
    # The same with symbols for the numbers that a sweep varies, and their values. One kernel serves them all.
    template: Problem | None = None
    values: tuple[tuple[Expr, float], ...] = ()

    @cached_property
    def digest(self) -> str:
        return digest_of(self.model.identity, self.noise.identity)

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def sources(self) -> list[Expr]:
        return [*self.model.reactions, *self.model.reacting_ends, *self.noise.g]

    @cached_property
    def is_affine(self) -> bool:
        """Tell whether the gap's equation is free of the state."""
        return all(map(is_affine, self.sources)) and not self.has_nonlinear_step

    @cached_property
    def changing(self) -> list[Expr]:
        """Return the expressions through which time enters the gap's equation."""
        if self.is_affine:
            parts = [slope for source in self.sources for slope in _slopes(source)]
        else:
            parts = [*self.sources, *(end for f in self.model.fields for end in f.ends)]
        return [part for part in parts if T in nodes([part])]

    @cached_property
    def is_linear(self) -> bool:
        """Tell whether every step multiplies the gap by a matrix of one law."""
        return self.is_affine and not self.changing

    @cached_property
    def has_curved_maps(self) -> bool:
        """Tell whether R′ or g′ varies through a nonlocal term, where no stencil shows it."""
        weight = symbol("weight of maps")

        def weighted(node: Expr) -> Expr:
            factor = weight if is_nonlocal(node) else symbol("weight")
            return node.args[0] * factor if reads_other_nodes(node) else node

        return not all(is_affine(derivative(rewrite(own, weighted), weight)) for own in self.sources)

    @cached_property
    def is_restricted(self) -> bool:
        return bool(restrictions(self.sources))

    @cached_property
    def has_jumps(self) -> bool:
        return bool(jumps(self.sources))


def problem_of(model: Model, noise: Noise) -> Problem:
    return Problem(model.beside(noise.g), noise)


def mobilities(model: Model) -> list[Expr]:
    """List the coefficients of each field's own slope in its flux forms, with the sign that they have at 1.

    Where one changes its sign, the diffusion runs backwards.
    """
    found = []
    for f, field in enumerate(model.fields):
        for flux in (node for node in nodes([field.reaction]) if node.op in FLUXES):
            slopes = {node: symbol("slope", k) for k, node in enumerate(outermost_derivatives(flux.args[0]))}
            plain = outside_derivatives(flux.args[0], lambda node: slopes.get(node, node))  # noqa: B023
            own = (derivative(plain, name) for node, name in slopes.items() if state(f) in nodes([node]))
            found += [part for part in own if symbols([part], "u") and not symbols([part], "slope")]
    return [part if evaluate([part], lambda _: np.float64(1))[0] > 0 else -part for part in found]


def summands_of(field: Field) -> list[Expr]:
    """List the terms of a field's R and coupling, without their factors that are the same at all nodes."""
    found = list[Expr]()

    def noted(node: Expr) -> Expr:
        found.append(node)
        return node

    in_summands(field.reaction + field.coupling, noted)
    return [own for own in found if own != ZERO]


def sides_of_fluxes(field: Field) -> set[int]:
    """List the sides through which a term that is a first derivative carries a flux."""
    firsts = (DIFFERENCES[own.op] for own in summands_of(field) if own.op in DIFFERENCES)
    return {2 * axes[0] + end for degree, axes in firsts if degree == 1 for end in (0, 1)}
