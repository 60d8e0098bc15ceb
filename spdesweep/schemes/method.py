"""A scheme at one θ, in the normal form that the kernel and the theory read.

A step is a list of stages, and a stage a weighted sum of terms. A term is an expression, taken node by node,
of atoms: the values of the step, and what the equation's functions give at them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import ZERO, Expr, nodes, substitute, symbol

# Values are numbered: 0 is U, and k the value of stage k.
OLD = -1
H, DW, DW_OLD, VARIANCE = (symbol("step", name) for name in ("h", "dW", "dW_old", "Q"))
# The kinds of atom at a value X. "operator" is −AX, and "boundary" what the data at the ends add to that.
# "noise" is σg(X)⊙ΔW, "old noise" the same with the last step's ΔW, and "milstein" σ²·g′g.
NOISES = {"noise": DW, "old noise": DW_OLD}
QUOTIENTS = {"R/X": "reaction", "g/X": "g"}
OF_REACTION = {"reaction", "R/X"}
OF_NOISE = {"g", "g/X", "milstein", "dg", *NOISES}


def atom(kind: str, of: int, inner: Expr | None = None) -> Expr:
    """Return an atom. `inner` is the direction of "dg", or the argument of "norm"."""
    return symbol("atom", (kind, of, inner))


def is_atom(node: Expr) -> bool:
    return node.op == "symbol" and node.value[0] == "atom"


def kind_of(node: Expr) -> str:
    return str(node.value[1][0]) if is_atom(node) else "formula"


def value_read_by(node: Expr) -> int:
    return int(node.value[1][1])


def inner_of(node: Expr) -> Expr | None:
    return node.value[1][2] if is_atom(node) else None


def leaves_of(roots: Iterable[Expr]) -> list[Expr]:
    """List the symbols of expressions, with those inside an atom before it."""
    found = dict[Expr, None]()
    for node in nodes(roots):
        if inner := inner_of(node):
            found |= dict.fromkeys(leaves_of([inner]))
        if node.op == "symbol":
            found[node] = None
    return list(found)


def increments_in(root: Expr) -> set[Expr]:
    leaves = leaves_of([root])
    return {*leaves, *(NOISES[kind] for kind in map(kind_of, leaves) if kind in NOISES)} & {DW, DW_OLD}


def degree_in(root: Expr, variable: Expr) -> float:
    """Return the degree of a polynomial in this variable, and infinity for any other function of it."""
    degree: dict[Expr, float] = {}
    for node in nodes([root]):
        parts = [degree[arg] for arg in node.args]
        if not any(parts):
            degree[node] = node == variable
        elif node.op in ("add", "sub", "neg", "mul") or (node.op == "div" and not parts[1]):
            degree[node] = sum(parts) if node.op == "mul" else max(parts)
        else:
            degree[node] = math.inf
    return degree[root]


@lru_cache(maxsize=1024)
def slopes_of(expression: Expr) -> list[tuple[Expr, Expr]]:
    """List the atoms that an expression reads directly, each with the derivative with respect to it."""
    atoms = [node for node in nodes([expression]) if kind_of(node) not in ("formula", "boundary")]
    return [(own, slope) for own in atoms if (slope := derivative(expression, own)) != ZERO]


class Term(NamedTuple):
    """h^power times the expression, passed through a function of hA."""

    expression: Expr
    power: float = 0.0
    through: str = ""

    @property
    def kind(self) -> str:
        return kind_of(self.expression)

    @property
    def order(self) -> tuple[object, ...]:
        """Sort by this, so that the way in which a sum is typed changes no number."""
        of = value_read_by(self.expression) if is_atom(self.expression) else 0
        return self.kind, of, self.through, self.power, self.expression.digest


class Stage(NamedTuple):
    """X + operator·hAX − reaction·hR(X) = Σ weight·term, for the value X at the time t + time·h.

    With `followed`, the sum is one value, and X solves X′ = R(X) from there over that share of the step.
    """

    terms: tuple[Term, ...]
    weights: tuple[float, ...]
    operator: float = 0.0
    reaction: float = 0.0
    time: float = 1.0
    followed: float = 0.0

    @property
    def is_implicit(self) -> bool:
        return bool(self.operator or self.reaction)

    @property
    def phi_functions(self) -> list[str]:
        """List the functions of hA that the stage applies."""
        names = sorted({term.through for term in self.terms})
        return names if any(names) else []

    @property
    def leaves(self) -> list[Expr]:
        return leaves_of(term.expression for term in self.terms)

    def weight_of(self, term: Term) -> float:
        return self.weights[self.terms.index(term)] if term in self.terms else 0.0

    def weighted(self, dt: float) -> Iterator[tuple[Term, float]]:
        """Yield each term with its weight at this step size."""
        return ((t, weight * dt**t.power) for t, weight in zip(self.terms, self.weights, strict=True))


# Backward Euler, by which a two-step scheme takes its first step.
STARTER = Stage(
    (Term(atom("boundary", 1), 1), Term(atom("noise", 0)), Term(atom("value", 0))), (1.0,) * 3, 1.0, 1.0
)


@dataclass(frozen=True, eq=False)
class Method:
    """A scheme at one θ. Equal methods give equal numbers, whatever their schemes are called."""

    stages: tuple[Stage, ...]
    calculus: str = "ito"

    @cached_property
    def identity(self) -> str:
        """Return the method's part of a key. Its numbers are rounded, so that 2/3 and 1 − 1/3 agree."""
        numbers = ([f"{number:.13g}" for number in (*stage.weights, *stage[2:])] for stage in self.stages)
        return repr((list(map(tuple, self.terms)), list(numbers), self.calculus))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    @cached_property
    def terms(self) -> list[Term]:
        return [term for stage in self.stages for term in stage.terms]

    @cached_property
    def leaves(self) -> list[Expr]:
        return leaves_of(term.expression for term in self.terms)

    @cached_property
    def kinds(self) -> frozenset[str]:
        """List the kinds of atom that the step reads."""
        return frozenset(map(kind_of, filter(is_atom, self.leaves)))

    @cached_property
    def formulas(self) -> list[Expr]:
        """List the terms that are more than one of the equation's own functions at a value."""
        return [term.expression for term in self.terms if term.kind in ("formula", "norm", "dg", *QUOTIENTS)]

    @cached_property
    def is_two_step(self) -> bool:
        is_old = (value_read_by(leaf) == OLD for leaf in filter(is_atom, self.leaves))
        return any(is_old) or any(DW_OLD in increments_in(term.expression) for term in self.terms)

    @property
    def stages_with_starter(self) -> tuple[Stage, ...]:
        return self.stages + ((STARTER,) if self.is_two_step else ())

    @property
    def has_milstein_term(self) -> bool:
        return bool(self.kinds & {"milstein", "dg"})

    @property
    def has_convolution(self) -> bool:
        return any(term.through == "convolution" for term in self.terms)

    @property
    def is_exponential(self) -> bool:
        return any(stage.phi_functions for stage in self.stages)

    @property
    def solves_for_diffusion(self) -> bool:
        return any(stage.operator for stage in self.stages)

    @property
    def solves_for_reaction(self) -> bool:
        return any(stage.reaction for stage in self.stages)

    @property
    def follows_reaction(self) -> bool:
        return any(stage.followed for stage in self.stages)

    @cached_property
    def noise_degree(self) -> float:
        """On a linear problem a step is a polynomial of at most this degree in ΔW, which may be infinite."""
        degrees = {OLD: 0.0, 0: 0.0}

        def degree(expression: Expr) -> float:
            of_atoms = (
                degree_in(slope, DW)
                + (kind_of(own) == "noise")
                + max(degrees[value_read_by(own)], degree(inner_of(own) or ZERO))
                for own, slope in slopes_of(expression)
            )
            return max([degree_in(expression, DW), *of_atoms])

        for own, stage in enumerate(self.stages, 1):
            degrees[own] = max((degree(term.expression) for term in stage.terms), default=0)
        return degrees[len(self.stages)]

    @cached_property
    def is_steep_in_noise(self) -> bool:
        """Tell whether the step holds an exponential of an increment, or a power above the fourth."""
        exponentials = (own for own in nodes(self.formulas) if own.op in ("exp", "expm1", "exprel"))
        return any(map(increments_in, exponentials)) or 4 < self.noise_degree < math.inf

    @cached_property
    def old_noise_degree(self) -> float:
        """Return the same for the last step's ΔW, in the terms that hold it."""
        plain = (
            substitute(term.expression, {own: DW_OLD for own in self.leaves if kind_of(own) == "old noise"})
            for term in self.terms
        )
        return max((degree_in(expression, DW_OLD) for expression in plain), default=0)
