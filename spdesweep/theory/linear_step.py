"""A method's step, differentiated at an equilibrium: each stage as a sum of matrices times earlier values.

`LinearStep` runs through those sums. Its subclasses say what a matrix is: a polynomial in the increments, or
its values at the points of a quadrature.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from spdesweep.model.problem import is_affine
from spdesweep.model.semidiscrete import System
from spdesweep.reasons import NoTheory
from spdesweep.schemes.method import (
    DW,
    DW_OLD,
    NOISES,
    OF_NOISE,
    OF_REACTION,
    OLD,
    QUOTIENTS,
    STARTER,
    VARIANCE,
    H,
    Method,
    Stage,
    atom,
    inner_of,
    is_atom,
    kind_of,
    leaves_of,
    slopes_of,
    value_read_by,
)
from spdesweep.schemes.phi import phi_matrices
from spdesweep.schemes.plain_step import PlainProblem, PlainStep, Quadratic
from spdesweep.symbolic.expressions import (
    NODE_VARIANCES,
    ZERO,
    Expr,
    apply,
    constant,
    evaluate,
    nodes,
    power,
    substitute,
)

# The eigenvalues of hA for which it is tried whether a step keeps an equilibrium.
_TRIED = np.array([[0.7], [1.9]])


class NotExactError(ValueError):
    """A step's second moments cannot be had exactly."""

    def __init__(self, code: NoTheory) -> None:
        super().__init__(code)
        self.code = code


class Equilibrium:
    """The equation's terms at the state at which it is linearised, in the user's units and by unknown."""

    def __init__(
        self, state: np.ndarray, drifts: Sequence[np.ndarray], g: Quadratic, system: System, must_stay: bool
    ) -> None:
        """`drifts` are R, its slope along the own unknown, and −AU with the data."""
        self.state = state
        self.g = g
        self.must_stay = must_stay
        self.volume = system.grid.volume
        reaction, slope, self.diffusion = drifts
        self.reaction = Quadratic(reaction - slope * state, slope)
        self.variance = np.tile(system.leaves[NODE_VARIANCES[0]], system.fields)
        # The kinds of atom that are not affine in their value.
        self.curved = set[str]() if system.problem.model.is_linear else set(OF_REACTION)
        self.curved |= set() if all(map(is_affine, system.problem.noise.g)) else OF_NOISE


class Slope(NamedTuple):
    """coefficient ⊙ (the matrix of this kind)·(the value `of`), passed through a function of hA.

    The kind "one" has no matrix and no value. That of "dg" acts on the sum of the `inner` slopes.
    """

    coefficient: Expr
    kind: str
    of: int = 0
    through: str = ""
    inner: tuple["Slope", ...] = ()

    @property
    def has_old_increments(self) -> bool:
        return (
            self.kind == "old noise"
            or DW_OLD in nodes([self.coefficient])
            or any(own.has_old_increments for own in self.inner)
        )


def _slopes(expression: Expr, curved: frozenset[str]) -> list[Slope]:
    pairs = [pair for pair in slopes_of(expression) if kind_of(pair[0]) not in QUOTIENTS.keys() - curved]
    found = [Slope(substitute(expression, {own: ZERO for own, _ in pairs}), "one")]
    for own, slope in pairs:
        kind, of = kind_of(own), value_read_by(own)
        if kind in QUOTIENTS:
            factor = apply("if_less", 0, apply("abs", slope), slope / atom("value", of), 0)
            found += [Slope(factor, QUOTIENTS[kind], of), Slope(-factor * own, "value", of)]
        elif kind in NOISES and {DW, DW_OLD} & set(nodes([slope])):
            found.append(Slope(slope * NOISES[kind], "g", of))
        else:
            inner = _slopes(inner_of(own) or ZERO, curved) if kind == "dg" else []
            found.append(Slope(slope, kind, of, inner=tuple(inner)))
    return [slope for slope in found if slope.coefficient != ZERO]


@lru_cache(maxsize=1024)
def _slopes_by_stage(method: Method, curved: frozenset[str]) -> list[list[Slope]]:
    return [
        [
            own._replace(
                coefficient=own.coefficient * power(H, constant(term.power)) * weight, through=term.through
            )
            for term, weight in zip(stage.terms, stage.weights, strict=True)
            for own in _slopes(term.expression, curved)
        ]
        for stage in method.stages
    ]


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _atoms_at(at: Equilibrium, method: Method, sigma: float, dt: float) -> dict[Expr, np.ndarray]:
    """Evaluate the atoms of the step's formulas at the equilibrium, which the step must keep."""
    g = Quadratic(*(sigma * part for part in at.g))
    operator = _TRIED / dt
    problem = PlainProblem(operator, at.diffusion + operator * at.state, at.reaction, g, 0.0, at.volume)
    step = PlainStep(method, problem, dt, {}, at.state + 0 * operator)
    size = abs(at.state).max() + 1e-100
    read = {value_read_by(leaf) for leaf in method.leaves if kind_of(leaf) in at.curved}
    if "reaction" in at.curved:
        flows = [(own, stage) for own, stage in enumerate(method.stages, 1) if stage.followed]
        read |= {of for own, stage in flows for of in (own, value_read_by(stage.terms[0].expression))}
    if at.must_stay and not all(
        abs(step.values[of] - at.state).max() <= 1e-9 * size for of in (len(method.stages), *read)
    ):
        raise NotExactError(NoTheory.STEP_MOVES_EQUILIBRIUM)
    found = {leaf: step.leaf(leaf) + 0 * step.new for leaf in filter(is_atom, leaves_of(method.formulas))}
    if any(
        kind_of(own) == "dg" and "dg" in at.curved and step.of(inner_of(own) or ZERO).any() for own in found
    ):
        raise NotExactError(NoTheory.DIRECTION_DOES_NOT_VANISH)
    # A value that depends on the operator is not known.
    known = {
        leaf: np.where(np.isclose(values[0], values[1], rtol=1e-9, atol=0), values[0], np.nan)
        for leaf, values in found.items()
    }
    return known | {VARIANCE: at.variance}


class Linearisable(NamedTuple):
    """A method at one σ and Δt, with what its coefficients read."""

    method: Method
    sigma: float
    dt: float
    slopes: list[list[Slope]]
    # By unknown.
    known: Mapping[Expr, np.ndarray]

    @classmethod
    def of(cls, method: Method, sigma: float, dt: float, at: Equilibrium | None) -> "Linearisable":
        """A method without formulas needs no equilibrium."""
        known = (
            {}
            if at is None
            else _atoms_at(at, method, sigma, dt if method.formulas or method.follows_reaction else 1.0)
        )
        slopes = _slopes_by_stage(method, frozenset(at.curved if at else ()))
        return cls(method, sigma, dt, slopes, known if method.formulas else {})

    def on(self, unknowns: np.ndarray) -> "Linearisable":
        """Keep these unknowns. If each is given as a row of several, those must agree."""
        rows = {leaf: values[unknowns].reshape(len(unknowns), -1) for leaf, values in self.known.items()}
        return self._replace(
            known={leaf: np.where(np.ptp(own, axis=1) == 0, own[:, 0], np.nan) for leaf, own in rows.items()}
        )


Z = TypeVar("Z")


class LinearStep(ABC, Generic[Z]):
    """One step as a map of the gap. A two-step scheme maps what the next step needs too."""

    def __init__(self, part: Any, step: Linearisable) -> None:
        """`part` is a `Linearisation` or `Modes`."""
        self.part = part
        self.step = step
        self.size = part.reaction.shape[-1]
        sigma = step.sigma
        self._phi = lru_cache(lambda name: phi_matrices(name, step.dt * part.operator))
        self.matrices = {"operator": -part.operator, "reaction": part.reaction, "g": sigma * part.noise}
        self.matrices |= {"milstein": sigma**2 * part.milstein, "dg": sigma * part.shared_slope}
        self.matrices |= dict.fromkeys(NOISES, self.matrices["g"])

    @abstractmethod
    def given(self, index: int, count: int) -> Z:
        """Return one of the `count` vectors that the step maps."""

    @abstractmethod
    def times(self, matrix: np.ndarray, value: Z) -> Z: ...

    @abstractmethod
    def times_increments(self, value: Z) -> Z:
        """Multiply each channel's rows by its ΔW, and add the channels up."""

    @abstractmethod
    def scaled(self, coefficient: Expr, value: Z) -> Z:
        """Multiply by a coefficient at each node, which may depend on ΔW."""

    @abstractmethod
    def total(self, values: list[Z]) -> Z: ...

    @abstractmethod
    def solved(self, matrix: np.ndarray, value: Z) -> Z: ...

    @abstractmethod
    def stacked(self, values: list[Z]) -> Z: ...

    def source(self, kind: str) -> Z | None:
        """Return what an atom is at the state 0. That does not enter a gap."""
        return None

    @np.errstate(all="ignore")
    def coefficient(self, expression: Expr, increments: Any = 0.0) -> np.ndarray:
        """Evaluate a coefficient, with the unknowns along the last axis."""
        leaves = {
            **self.step.known,
            H: np.float64(self.step.dt),
            DW: np.asarray(increments),
            DW_OLD: np.float64(bool(self.step.sigma)),
        }
        return np.asarray(evaluate([expression], leaves.__getitem__)[0] + np.zeros(self.size))

    def _acts(self, slope: Slope) -> bool:
        if slope.kind in self.matrices and not self.matrices[slope.kind].any():
            return False
        if slope.kind == "one" or not self.coefficient(slope.coefficient, [[-0.9], [0.0], [1.1]]).any():
            return False
        if slope.kind == "norm":
            raise NotExactError(NoTheory.NORM_CHANGES)
        return True

    def _term(self, slope: Slope, values: Mapping[int, Z]) -> list[Z]:
        """Return a slope's part of a stage, before its function of hA, as a sum."""
        parts = []
        source = self.source(slope.kind)
        if self._acts(slope):
            inner = [own for other in slope.inner for own in self._term(other, values)]
            parts = inner if slope.kind == "dg" else [values[slope.of]]
            parts = (
                parts
                if slope.kind == "value"
                else [self.times(self.matrices[slope.kind], own) for own in parts]
            )
        if not (parts := parts + ([] if source is None else [source])):
            return []
        own = self.total(parts)
        return [self.scaled(slope.coefficient, self.times_increments(own) if slope.kind in NOISES else own)]

    def _carried(self) -> list[Slope]:
        """List the terms that a step computes for the next, since they hold its increments."""
        found = []
        for slope in (
            own for stage in self.step.slopes for own in stage if own.has_old_increments and self.step.sigma
        ):
            if (
                slope.inner
                or DW in nodes([slope.coefficient])
                or slope.kind == "noise"
                or (slope.of != OLD and self._acts(slope))
            ):
                raise NotExactError(NoTheory.OLD_INCREMENT_IN_PRODUCT)
            found += [slope] if self._acts(slope) or self.source(slope.kind) is not None else []
        return found

    def _stages(self, step: Linearisable, values: dict[int, Z], carried: Mapping[Slope, Z]) -> Z:
        for own, (stage, slopes) in enumerate(zip(step.method.stages, step.slopes, strict=True), 1):
            terms = [self.times(np.zeros((self.size, self.size)), values[0])]
            for name in dict.fromkeys(slope.through for slope in slopes):
                parts = list[Z]()
                for slope in (slope for slope in slopes if slope.through == name):
                    is_carried = slope.has_old_increments and step.sigma
                    if not is_carried:
                        parts += self._term(slope, values)
                    elif slope in carried:
                        parts.append(carried[slope])
                if parts:
                    terms.append(
                        self.times(self._phi(name), self.total(parts)) if name else self.total(parts)
                    )
            values[own] = self._implicit(stage, self.total(terms))
        return values[len(step.slopes)]

    def _implicit(self, stage: Stage, right_side: Z) -> Z:
        part = self.part
        dt = self.step.dt
        source = self.source("reaction")
        if length := stage.followed * dt:
            parts = [self.times(phi_matrices("decay", -length * part.reaction), right_side)]
            if source is not None:
                parts.append(self.times(length * phi_matrices("phi", -length * part.reaction), source))
            return self.total(parts)
        if not stage.is_implicit:
            return right_side
        if source is not None:
            right_side = self.total([right_side, self.scaled(constant(stage.reaction * dt), source)])
        matrix = np.eye(self.size) + dt * (stage.operator * part.operator - stage.reaction * part.reaction)
        return self.solved(matrix, right_side)

    def taken(self, is_first: bool = False) -> Z:
        """Return the step. A two-step scheme's first is by backward Euler."""
        if not self.step.method.is_two_step:
            return self._stages(self.step, {0: self.given(0, 1)}, {})
        carried = self._carried()
        now, before, *others = (self.given(k, len(carried) + 2) for k in range(len(carried) + 2))
        step = self.step
        if is_first:
            step = step._replace(
                method=(euler := Method((STARTER,))), slopes=_slopes_by_stage(euler, frozenset())
            )
        new = self._stages(step, {0: now, OLD: before}, dict(zip(carried, others, strict=True)))
        moved = [Slope(substitute(own.coefficient, {DW_OLD: DW}), own.kind) for own in carried]
        return self.stacked([new, now, *(self.total(self._term(own, {0: now})) for own in moved)])
