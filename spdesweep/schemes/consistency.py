"""Whether a method approximates the equation as h → 0, and in which sense it reads the noise.

Each part of the equation is tried alone, on one nonlinear unknown at a tiny step. A run is long enough for a
two-step method's start to die out.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from spdesweep.schemes.method import DW, DW_OLD, Method
from spdesweep.schemes.plain_step import PlainProblem, PlainStep, Quadratic

_H = 1e-10
_START = 0.8
_TOLERANCE = 0.01
_STEPS = 40
_REACTION = Quadratic(0, 0.7, -0.4)
_G = Quadratic(0, 0.6, 0.4)
_VARIANCE = 1.3
_SENSES = {"ito": "Itô's", "stratonovich": "Stratonovich's"}


def _run(method: Method, problem: PlainProblem, first: np.ndarray) -> tuple[np.ndarray, float]:
    """Step with these increments in the first step, and none later. Return the moves, and the last drift."""
    path = [np.full((len(first), 1), _START)] * 2
    for step in range(_STEPS if method.is_two_step else 2):
        given = {DW: first[:, None] * (step == 0), DW_OLD: first[:, None] * (step == 1)}
        path.append(PlainStep(method, problem, _H, given, path[-1], path[-2]).new)
    # The mean of two steps hides a root at −1.
    return (path[-1] + path[-2]).ravel() / 2 - _START, float((path[-1] - path[-3])[0, 0] / (2 * _H))


def _shares(method: Method) -> tuple[dict[str, float], float]:
    """Return how many times the step gives each part of the equation, and ½g′g·Q beside them."""
    none = np.zeros(1)
    points, weights = hermegauss(8)
    g = Quadratic(_G.at(_START)) if method.has_convolution else _G
    increments = np.sqrt(_H * _VARIANCE) * np.append(0, points)
    moves, drift = _run(method, PlainProblem(g=g, variance=_VARIANCE), increments)
    response = (moves[1:] - moves[0]) * weights / weights.sum()
    shares = {
        "the diffusion": _run(method, PlainProblem(0.9, 0.3), none)[1] / (0.3 - 0.9 * _START),
        "the reaction": _run(method, PlainProblem(reaction=_REACTION), none)[1] / _REACTION.at(_START),
        "the noise": response @ increments[1:] / (_H * _VARIANCE * g.at(_START)),
    }
    return shares, (drift + response.sum() / _H) / (_VARIANCE * _G.at(_START) * _G.slope(_START) / 2)


@lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def inconsistency(method: Method) -> str:
    """Say how a method misses the equation, or nothing if it does not."""
    if not abs(_run(method, PlainProblem(), np.zeros(1))[1]) < _TOLERANCE:
        return "is not consistent with the equation: without drift and noise, U does not stay as it is"
    shares, correction = _shares(method)
    if wrong := [
        f"{round(share, 2) + 0:g} times {part}" if abs(share) < 100 else f"no limit for {part}"
        for part, share in shares.items()
        if not abs(share - 1) < _TOLERANCE
    ]:
        return f"is not consistent with the equation: as h → 0 it gives {' and '.join(wrong)}"
    senses = [sense for share, sense in enumerate(_SENSES) if abs(correction - share) < 2 * _TOLERANCE]
    if method.has_convolution or method.calculus in senses:
        return ""
    if senses:
        return (
            f"reads its noise in {_SENSES[senses[0]]} sense, but its calculus is {method.calculus}. "
            f"Under multiplicative noise it solves another equation. Set calculus: {senses[0]}"
        )
    return "reads its noise neither in Itô's sense nor in Stratonovich's, and so solves another equation"
