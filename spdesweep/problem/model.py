"""A model, and the problem that it makes with a noise."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from spdesweep.problem.axis import Axis
from spdesweep.problem.calculus import derivative
from spdesweep.problem.expressions import DIFFERENCES, ZERO, Expr, T, nodes, rewrite, symbol, symbols
from spdesweep.problem.grid import Grid
from spdesweep.problem.noise import Noise

MAX_FIELDS = 4
# The functions that are defined on a half-line only.
RESTRICTED = ("sqrt", "log", "pow")


def digest_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()


def jumps(expressions: Iterable[Expr]) -> list[Expr]:
    """The comparisons that depend on the state. No slope tells of what happens across them."""
    return [node for node in nodes(expressions) if node.op == "if_less" and symbols(node.args[:2], "u")]


def _slopes(expression: Expr) -> list[Expr]:
    unknown = symbol("weight")
    local = rewrite(expression, lambda node: node.args[0] * unknown if node.op in DIFFERENCES else node)
    return [derivative(local, u) for u in symbols([local], "u")]


@lru_cache(maxsize=1024)
def is_affine(expression: Expr) -> bool:
    """Whether the slope is the same for all states."""
    return not jumps([expression]) and not symbols(_slopes(expression), "u")


def restrictions(expressions: Iterable[Expr]) -> list[Expr]:
    """The parts that depend on the state and must not be negative."""
    parts = [node.args[0] for node in nodes(expressions) if node.op in RESTRICTED]
    return [part for part in parts if symbols([part], "u")]


@dataclass(frozen=True)
class Field:
    # Names stay out of the repr, which identifies cells: they decide no number.
    name: str = field(repr=False)
    diffusion: Expr
    hyperdiffusion: Expr
    reaction: Expr
    # By side: the value at a Dirichlet one, and the slope at a Neumann one.
    ends: tuple[Expr, ...]
    initial: tuple[Expr, ...]
    equilibrium: Expr = field(repr=False)

    @property
    def spreads(self) -> bool:
        return self.diffusion != ZERO or self.hyperdiffusion != ZERO

    @property
    def is_uniform(self) -> bool:
        """Whether A has the eigenfunctions of Δₕ."""
        return self.diffusion.op == "constant"


@lru_cache(maxsize=256)
def _grid(extent: tuple[tuple[float, float], ...], boundary: tuple[str, ...], order: int, dx: float) -> Grid:
    axes = zip(extent, zip(boundary[::2], boundary[1::2], strict=True), strict=True)
    return Grid(tuple(Axis(length, round(length / dx), ends, order, start) for (start, length), ends in axes))


@dataclass(frozen=True)
class Model:
    # The start and the length of each axis.
    extent: tuple[tuple[float, float], ...]
    boundary: tuple[str, ...]
    order: int
    fields: tuple[Field, ...]

    def grid(self, dx: float) -> Grid:
        return _grid(self.extent, self.boundary, self.order, dx)

    @property
    def is_rectangle(self) -> bool:
        return len(self.extent) > 1

    @property
    def reactions(self) -> list[Expr]:
        return [f.reaction for f in self.fields]

    @cached_property
    def differences(self) -> frozenset[str]:
        """Those that the reactions take."""
        return frozenset(node.op for node in nodes(self.reactions) if node.op in DIFFERENCES)

    @property
    def is_advective(self) -> bool:
        return any(DIFFERENCES[op][0] == 1 for op in self.differences)

    @property
    def is_local(self) -> bool:
        return not self.differences

    @cached_property
    def is_linear(self) -> bool:
        return all(map(is_affine, self.reactions))


@dataclass(frozen=True)
class Problem:
    model: Model
    noise: Noise
    # The reaction is stepped as R/(1 + h‖R‖).
    is_tamed: bool = False
    # The same with symbols for the numbers that a sweep varies, and their values. One kernel serves them all.
    template: Problem | None = None
    values: tuple[tuple[Expr, float], ...] = ()

    @cached_property
    def digest(self) -> str:
        return digest_of(self.model, self.noise)

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def sources(self) -> list[Expr]:
        return [*self.model.reactions, *self.noise.g]

    @cached_property
    def is_affine(self) -> bool:
        """Whether the gap's equation is free of the state."""
        is_tamed = self.is_tamed and bool(symbols(self.model.reactions, "u"))
        return all(map(is_affine, self.sources)) and not is_tamed

    @cached_property
    def changing(self) -> list[Expr]:
        """The expressions through which time enters the gap's equation."""
        if self.is_affine:
            parts = [slope for source in self.sources for slope in _slopes(source)]
        else:
            parts = [*self.sources, *(end for f in self.model.fields for end in f.ends)]
        return [part for part in parts if T in nodes([part])]

    @cached_property
    def is_linear(self) -> bool:
        """Whether every step multiplies the gap by a matrix of one law."""
        return self.is_affine and not self.changing

    @cached_property
    def is_restricted(self) -> bool:
        return bool(restrictions(self.sources))

    @cached_property
    def has_jumps(self) -> bool:
        return bool(jumps(self.sources))
