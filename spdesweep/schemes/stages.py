"""The language in which a scheme is stated: each stage is a sum of terms in the values of the step.

A term that names the stage's own value is taken implicitly. The step size h is part of the terms, so a
statement holds for every Δt.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike


def _phi(z: ArrayLike) -> Any:
    return np.where(np.equal(z, 0), 1, -np.expm1(np.negative(z)) / np.where(np.equal(z, 0), 1, z))


# Functions of hA that a term can be passed through.
PHI_FUNCTIONS: Mapping[str, Callable[[Any], Any]] = {
    "": np.ones_like,
    "decay": lambda z: np.exp(-z),
    "phi": _phi,
}
MOST_STAGES, MOST_TERMS = 4, 16


class Term(NamedTuple):
    kind: str
    of: int  # 0 for U, and k for the value of stage k
    through: str = ""


@dataclass(frozen=True)
class Sum:
    parts: tuple[tuple[float, str, str, str], ...]  # weight, kind, the value's name, filter

    def __add__(self, other: Sum) -> Sum:
        return Sum(self.parts + other.parts)

    def __rmul__(self, factor: float) -> Sum:
        return Sum(tuple((factor * weight, *rest) for weight, *rest in self.parts))  # type: ignore[misc]

    def __sub__(self, other: Sum) -> Sum:
        return self + -1 * other


def value(name: str) -> Sum:
    return Sum(((1.0, "value", name, ""),))


U, V, NEW = value("U"), value("V"), value("U⁺")


def _term(kind: str, at: Sum) -> Sum:
    ((_, _, name, _),) = at.parts
    return Sum(((1.0, kind, name, ""),))


def boundary(at: Sum) -> Sum:
    """Return h·b, what the data at the ends add to −AX."""
    return _term("boundary", at)


def diffusion(at: Sum) -> Sum:
    """Return h·(−AX + b)."""
    return _term("operator", at) + boundary(at)


def reaction(at: Sum) -> Sum:
    """Return h·R(X)."""
    return _term("reaction", at)


def tamed_reaction(at: Sum) -> Sum:
    """Return h·R(X)/(1 + h‖R(X)‖)."""
    return _term("tamed", at)


def drift(at: Sum) -> Sum:
    """Return h·f(X)."""
    return diffusion(at) + reaction(at)


def noise(at: Sum) -> Sum:
    """Return σ·g(X)⊙ΔW."""
    return _term("noise", at)


def milstein(at: Sum) -> Sum:
    """Return ½σ²·(g′g)(X)⊙(ΔW² − h·diag Q)."""
    return _term("milstein", at)


def _through(name: str, terms: Sum) -> Sum:
    return Sum(tuple((weight, kind, of, name) for weight, kind, of, _ in terms.parts))


def exponential(terms: Sum) -> Sum:
    """Return e^(−hA) times the terms."""
    return _through("decay", terms)


def phi(terms: Sum) -> Sum:
    """Return (hA)⁻¹(I − e^(−hA)) times the terms."""
    return _through("phi", terms)


class Stage(NamedTuple):
    """X + operator·hAX − reaction·hR(X) = Σ weight·term, for the value X at the time t + time·h."""

    terms: tuple[Term, ...]
    weights: tuple[float, ...]
    operator: float
    reaction: float
    time: float

    @property
    def is_implicit(self) -> bool:
        return bool(self.operator or self.reaction)

    @property
    def phi_functions(self) -> list[str]:
        """List the functions of hA that the stage applies."""
        names = sorted({term.through for term in self.terms})
        return names if any(names) else []


Z = TypeVar("Z")


class LinearStep(Protocol[Z]):
    """What the terms of a scheme mean on a linear problem, for values of some type Z."""

    def term(self, term: Term, weight: float, value: Z) -> Z | None:
        """Evaluate a weighted term at `value`, or return None if it is zero."""

    def total(self, terms: list[Z]) -> Z: ...

    def solve(self, operator: float, reaction: float, right_side: Z) -> Z:
        """Solve X + operator·hAX − reaction·hR′X = right_side."""


class _ScalarStep(NamedTuple):
    """A step without noise, on the mode on which hA is z and hR′ is −w."""

    z: float
    w: float = 0.0

    def term(self, term: Term, weight: float, value: float) -> float | None:
        factor = {"value": 1, "operator": -self.z, "reaction": -self.w}.get(term.kind)
        return factor and weight * float(PHI_FUNCTIONS[term.through](self.z)) * factor * value

    def total(self, terms: list[float]) -> float:
        return sum(terms)

    def solve(self, operator: float, reaction: float, right_side: float) -> float:
        return float(np.divide(right_side, 1 + operator * self.z + reaction * self.w))


@dataclass(frozen=True)
class Method:
    """A scheme at one θ. Equal methods give equal numbers, whatever their schemes are called."""

    stages: tuple[Stage, ...]
    calculus: str

    @cached_property
    def kinds(self) -> frozenset[str]:
        return frozenset(term.kind for stage in self.stages for term in stage.terms)

    @cached_property
    def identity(self) -> str:
        """Return the method's part of a key."""
        stages = tuple((tuple(map(tuple, stage.terms)), *stage[1:]) for stage in self.stages)
        return repr((stages, self.calculus))

    @property
    def is_tamed(self) -> bool:
        return "tamed" in self.kinds

    @property
    def has_milstein_term(self) -> bool:
        return "milstein" in self.kinds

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
    def noise_degree(self) -> int:
        """On a linear problem a step is a polynomial of at most this degree in ΔW."""
        degrees = {"noise": 1, "milstein": 2}
        return sum(max(degrees.get(term.kind, 0) for term in stage.terms) for stage in self.stages)

    def applied(self, step: LinearStep[Z], gap: Z) -> Z:
        """Take one step of the gap of a linear problem, which the data at the ends do not enter."""
        values = [gap]
        for stage in self.stages:
            weighted = zip(stage.terms, stage.weights, strict=True)
            terms = [step.term(t, weight, values[t.of]) for t, weight in weighted if t.kind != "boundary"]
            right_side = step.total([term for term in terms if term is not None])
            values.append(
                step.solve(stage.operator, stage.reaction, right_side) if stage.is_implicit else right_side
            )
        return values[-1]

    def reaction_damping(self, w: float) -> float:
        """Return the factor of a step without A and g, where hR′ is −w. A tamed reaction counts as 0."""
        return self.applied(_ScalarStep(0.0, w), 1.0)

    def damping(self, z: float) -> float:
        """Return the stability function: the factor of a step without R and g, on the mode on which hA is z.

        >>> Scheme("", "", lambda theta: {NEW: U + drift(NEW)}).method(1).damping(3)
        0.25
        """
        return self.applied(_ScalarStep(z), 1.0)


Statement = dict[Sum, Sum]


def _stage(right: Sum, names: list[str], times: list[float]) -> Stage:
    own, weights = len(names) - 1, dict[Term, float]()
    for weight, kind, name, through in right.parts:
        term = Term(kind, names.index(name), through)
        weights[term] = weights.get(term, 0.0) + weight
    time = sum(
        weight * (times[of] if kind == "value" else kind in ("reaction", "tamed"))
        for (kind, of, _), weight in weights.items()
    )
    implicit = weights.pop(Term("operator", own), 0.0), weights.pop(Term("reaction", own), 0.0)
    terms = tuple(sorted(term for term, weight in weights.items() if weight))
    stage = Stage(terms, tuple(weights[term] for term in terms), *implicit, round(time, 12))
    if any(of == own and kind != "boundary" for kind, of, _ in terms) or (
        stage.phi_functions and any(implicit)
    ):
        raise ValueError(
            "only diffusion and reaction can be implicit, and not in a stage with exponential or phi"
        )
    return stage


@lru_cache(maxsize=4096)
def _method(scheme: Scheme, theta: float) -> Method:
    names, times, stages = ["U"], [0.0], []
    for left, right in scheme.step(theta).items():
        names.append(left.parts[0][2])
        stages.append(_stage(right, names, times))
        times.append(stages[-1].time)
    if len(stages) > MOST_STAGES or any(len(stage.terms) > MOST_TERMS for stage in stages) or times[-1] != 1:
        raise ValueError(f"a step is up to {MOST_STAGES} stages of {MOST_TERMS} terms, and must end at t + h")
    return Method(tuple(stages), scheme.calculus)


@dataclass(frozen=True)
class Scheme:
    name: str
    title: str
    step: Callable[[float], Statement]
    # The sense in which the statement reads its noise. It is given the drift that goes with that.
    calculus: str = "ito"
    # The usual name of another scheme at one θ has these.
    parent: str = field(default="", kw_only=True)
    theta: float | None = field(default=None, kw_only=True)

    def at(self, theta: float, name: str, title: str) -> Scheme:
        return replace(self, name=name, title=title, parent=self.name, theta=theta)

    def method(self, theta: float) -> Method:
        return _method(self, float(theta if self.theta is None else self.theta))

    @property
    def has_theta(self) -> bool:
        return self.method(0.5) != self.method(1)
