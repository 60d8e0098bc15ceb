"""A method's step on a problem whose unknowns are not coupled, in plain NumPy.

It answers questions about the method itself: the times of its stages, its damping and its consistency.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spdesweep.schemes.convolution import ModalConvolution
from spdesweep.schemes.method import (
    DW,
    DW_OLD,
    NOISES,
    OLD,
    QUOTIENTS,
    VARIANCE,
    H,
    Method,
    Stage,
    inner_of,
    kind_of,
    value_read_by,
)
from spdesweep.schemes.phi import phi_values
from spdesweep.symbolic.expressions import Expr, evaluate, symbol

# A convolution's second increment, over ΔW. At 0 it counts by its mean, given ΔW.
FURTHER = symbol("step", "further")
_NEWTON_STEPS = 3
# States of this size are near enough to 0 for any formula to be linear.
SMALL = 1e-60


class Quadratic(NamedTuple):
    constant: Any = 0.0
    linear: Any = 0.0
    square: Any = 0.0

    def at(self, x: Any) -> Any:
        return self.constant + (self.linear + self.square * x) * x

    def slope(self, x: Any) -> Any:
        return self.linear + 2 * self.square * x

    def over(self, x: Any) -> Any:
        return (
            np.where(np.equal(self.constant, 0), 0, np.divide(self.constant, x))
            + self.linear
            + self.square * x
        )


class PlainProblem(NamedTuple):
    """dU = (−operator·U + forcing + reaction(U))dt + g(U)dW for each unknown, along the last axis."""

    operator: Any = 0.0
    forcing: Any = 0.0
    reaction: Quadratic = Quadratic()
    g: Quadratic = Quadratic()
    variance: Any = 0.0
    # An unknown's weight in the norm.
    volume: float = 1.0


class PlainStep:
    """One step. `values` are by their numbers, and `leaf` gives any symbol of a term."""

    @np.errstate(all="ignore")
    def __init__(
        self, method: Method, problem: PlainProblem, h: float, given: dict[Expr, Any], *start: Any
    ) -> None:
        """`given` holds the increments that are not 0, and `start` is U and then U_old."""
        self.problem = problem
        self.h = h
        self.values = {0: np.atleast_1d(start[0]), OLD: np.atleast_1d(start[-1])}
        self._known: dict[Expr, Any] = {
            H: np.float64(h),
            VARIANCE: problem.variance,
            DW: 0.0,
            DW_OLD: 0.0,
            FURTHER: 0.0,
        } | given
        for own, stage in enumerate(method.stages, 1):
            self.values[own] = self.new = self._solved(stage, self.values[own - 1])

    def of(self, expression: Expr) -> Any:
        return evaluate([expression], self.leaf)[0]

    def leaf(self, node: Expr) -> Any:
        if node not in self._known:
            self._known[node] = self._atom(node)
        return np.asarray(self._known[node], float)

    def _atom(self, node: Expr) -> Any:
        kind = kind_of(node)
        problem = self.problem
        inner = inner_of(node)
        if kind == "boundary":
            return problem.forcing
        x = self.values[value_read_by(node)]
        g = problem.g
        if inner:
            own = self.of(inner) + 0 * x
            return (
                g.slope(x) * own
                if kind == "dg"
                else np.sqrt(problem.volume * np.sum(own**2, -1, keepdims=True))
            )
        if kind in NOISES:
            return g.at(x) * self._known[NOISES[kind]]
        functions: dict[str, Callable[[Any], Any]] = {
            "value": lambda x: x,
            "operator": lambda x: -problem.operator * x,
            "reaction": problem.reaction.at,
            "g": g.at,
            "milstein": lambda x: g.slope(x) * g.at(x),
            **dict(zip(QUOTIENTS, (problem.reaction.over, g.over), strict=True)),
        }
        return functions[kind](x)

    def _gain(self, through: str, z: np.ndarray) -> Any:
        if through != "convolution":
            return phi_values(through, z)
        return phi_values("phi", z) + ModalConvolution().gains(z)[0] * self._known[FURTHER]

    def _solved(self, stage: Stage, x: Any) -> Any:
        z = np.asarray(self.h * self.problem.operator, float)
        reaction = self.problem.reaction
        right = 0 * x
        for term, weight in stage.weighted(np.float64(self.h)):
            right = right + weight * self._gain(term.through, z) * self.of(term.expression)
        if length := stage.followed * self.h:
            # This is exact for a linear reaction, and of the order 2 for any other.
            return right + length * phi_values("phi", -length * reaction.slope(right)) * reaction.at(right)
        if not stage.is_implicit:
            return right
        weight = stage.reaction * self.h
        for _ in range(_NEWTON_STEPS):
            known = right + weight * (reaction.constant - reaction.square * x * x)
            x = known / (1 + stage.operator * z - weight * reaction.slope(x))
        return x


def stage_times(method: Method) -> list[float]:
    """Return the c at which each stage stands: what it gives for X′ = 1 from 0, over h, as h → 0."""
    problem = PlainProblem(reaction=Quadratic(1.0))
    times = []
    from_zero, from_one = (
        PlainStep(method, problem, h, {}, x, x - h) for x, h in ((0.0, 1e-60), (1.0, 1e-8))
    )
    for own in range(1, len(method.stages) + 1):
        time = round(from_zero.values[own].item() / from_zero.h, 12)
        # A step that divides by the state starts from 1.
        if "R/X" in method.kinds or not math.isfinite(time):
            time = round((from_one.values[own].item() - 1) / from_one.h, 5)
        # A value that is no state, such as a slope, has no time of its own.
        times.append(time + 0.0 if abs(time) < 1e3 else 0.0)
    return times


@lru_cache(maxsize=4096)
def growth_factor(method: Method, z: float, w: float = 0.0) -> float:
    """Return the size of the factor of a step without noise, where hA is z and hR′ is −w."""
    problem = PlainProblem(z, reaction=Quadratic(linear=-w))
    starts = np.array([[[SMALL], [0.0]], [[0.0], [SMALL]]])
    first, second = PlainStep(method, problem, 1.0, {}, *starts).new.ravel() / SMALL
    root = np.sqrt(complex(first * first + 4 * second)) if second else first
    return float(max(abs(first + root), abs(first - root)) / 2)
