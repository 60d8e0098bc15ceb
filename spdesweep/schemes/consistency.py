"""Whether a method approximates the equation as h → 0, and in which sense it reads the noise.

The reaction is tried on one unknown at a tiny step, and then each other part beside it. A run is long enough
for a two-step method's start to die out.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from spdesweep.schemes.method import DW, DW_OLD, Method
from spdesweep.schemes.plain_step import PlainProblem, PlainStep, Quadratic

_TOLERANCE = 0.01
_STEPS = 40
# The step moves the state by about this share of it, and is no longer than the second number.
_MOVE = 1e-10
_LONGEST = 1e-6
_SLOWEST_RATE = 1e-3
# A g whose slope is a smaller share of g/U has the same noise in either sense.
_FLAT = 0.02
_SENSES = {"ito": "Itô's", "stratonovich": "Stratonovich's"}


class Point(NamedTuple):
    """One unknown's value, with its reaction, its g and that g's slope there."""

    state: float = 0.8
    reaction: float = 0.304
    g: float = 0.736
    slope: float = 1.24

    @property
    def rate(self) -> float:
        return max(abs(self.reaction / self.state), _SLOWEST_RATE)

    @property
    def h(self) -> float:
        return min(_MOVE / self.rate, _LONGEST)


def _run(method: Method, at: Point, problem: PlainProblem, first: np.ndarray) -> tuple[np.ndarray, float]:
    """Step with these increments in the first step, and none later. Return the moves, and the last drift."""
    problem = problem._replace(reaction=Quadratic(0, at.reaction / at.state))
    path = [np.full((len(first), 1), at.state)] * 2
    for step in range(_STEPS if method.is_two_step else 2):
        given = {DW: first[:, None] * (step == 0), DW_OLD: first[:, None] * (step == 1)}
        path.append(PlainStep(method, problem, at.h, given, path[-1], path[-2]).new)
    # The mean of two steps hides a root at −1.
    return (path[-1] + path[-2]).ravel() / 2 - at.state, float((path[-1] - path[-3])[0, 0] / (2 * at.h))


def _of_noise(method: Method, at: Point, plain_drift: float) -> tuple[float, float]:
    """Return how many times the step gives the noise, and ½g′g·Q beside it."""
    points, weights = hermegauss(8)
    slope = 0 if method.has_convolution else at.slope
    square = (slope - at.g / at.state) / at.state
    g = Quadratic(at.g) if method.has_convolution else Quadratic(0, slope - 2 * square * at.state, square)
    variance = 3 * at.rate * (at.state / at.g) ** 2
    increments = np.sqrt(at.h * variance) * np.append(0, points)
    moves, drift = _run(method, at, PlainProblem(g=g, variance=variance), increments)
    response = (moves[1:] - moves[0]) * weights / weights.sum()
    added = drift - plain_drift + response.sum() / at.h
    return response @ increments[1:] / (at.h * variance * at.g), added / (variance * at.g * at.slope / 2)


@lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def inconsistency(method: Method, at: Point = Point()) -> str:  # noqa: B008
    """Say how a method misses the equation at this point, or nothing if it does not."""
    none = np.zeros(1)
    size = at.rate * at.state
    drift = _run(method, at, PlainProblem(), none)[1]
    if not abs(_run(method, at._replace(reaction=0.0), PlainProblem(), none)[0][0]) < 1e-4 * at.state:
        return "is not consistent with the equation: without drift and noise, U does not stay as it is"
    diffused = _run(method, at, PlainProblem(2 * at.rate, size), none)[1]
    shares = {"the diffusion": (drift - diffused) / size}
    if abs(at.reaction) >= size * (1 - 1e-9):
        shares["the reaction"] = drift / at.reaction
    elif not abs(drift - at.reaction) < _TOLERANCE * size:
        return "is not consistent with the equation: it has a drift where the reaction has none"
    correction = math.nan
    if at.g:
        shares["the noise"], correction = _of_noise(method, at, drift)
    if wrong := [
        f"{round(share, 2) + 0:g} times {part}" if abs(share) < 100 else f"no limit for {part}"
        for part, share in shares.items()
        if not abs(share - 1) < _TOLERANCE
    ]:
        return f"is not consistent with the equation: as h → 0 it gives {' and '.join(wrong)}"
    senses = [sense for share, sense in enumerate(_SENSES) if abs(correction - share) < 2 * _TOLERANCE]
    is_flat = not at.g or abs(at.slope * at.state) < _FLAT * abs(at.g)
    if is_flat or method.has_convolution or method.calculus in senses:
        return ""
    if senses:
        return (
            f"reads its noise in {_SENSES[senses[0]]} sense, but its calculus is {method.calculus}. "
            f"Under multiplicative noise it solves another equation. Set calculus: {senses[0]}"
        )
    return "reads its noise neither in Itô's sense nor in Stratonovich's, and so solves another equation"
