"""The factor by which a step multiplies E X² on dX = λX dt + σX dβ, for x = hλ and y = hσ²."""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from spdesweep.schemes.method import DW, DW_OLD, Method
from spdesweep.schemes.plain_step import FURTHER, SMALL, PlainProblem, PlainStep, Quadratic

# A step that is no polynomial is integrated over each half line, so a kink at 0 does no harm.
_POINTS_A_UNIT = 2.2
_REACH = 8.0
_VALUES_AT_ONCE = 2**17
_MOST_NEWTON_STEPS = 200


def _rule(method: Method, largest_noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights for the mean over a standard normal."""
    if method.noise_degree < math.inf:
        points, weights = hermegauss(2 * (int(method.noise_degree) // 2 + 1))
        return points, weights / weights.sum()
    # A squared exponential moves the weight out to 2√y.
    reach = _REACH + 2 * math.sqrt(largest_noise)
    points, weights = leggauss(math.ceil(_POINTS_A_UNIT * reach))
    points = (points + 1) * reach / 2
    weights = weights * np.exp(-(points**2) / 2) * reach / (2 * math.sqrt(2 * math.pi))
    return np.concatenate([-points, points]), np.tile(weights, 2)


def _largest_root(coefficients: list[np.ndarray]) -> np.ndarray:
    """Find the root that no other exceeds in size, of a monic quartic that has it on the positive axis.

    Newton's method falls to it from any bound above.
    """
    own = np.reshape(np.broadcast_arrays(*coefficients), (4, -1))
    powers = 1 / np.arange(1, 5)
    sizes = abs(own) ** powers[:, None]
    root = 2 * sizes.max(axis=0)
    moving = np.flatnonzero(root > 0)
    for _ in range(_MOST_NEWTON_STEPS):
        x = root[moving]
        a, b, c, d = own[:, moving]
        move = ((((x + a) * x + b) * x + c) * x + d) / (((4 * x + 3 * a) * x + 2 * b) * x + c)
        falls = move > 1e-15 * x
        if not (moving := moving[falls]).size:
            break
        root[moving] -= move[falls]
    return np.asarray(root.reshape(np.broadcast(*coefficients).shape))


def _of_two_steps(
    now: np.ndarray, old: np.ndarray, kick: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the spectral radius of the second moments' map under X⁺ = now·X + (old + kick·ξ⁻)·X⁻.

    The moments E X², E XX⁻, E Xξ⁻X⁻ and E X⁻² follow one another linearly.
    """
    (a, b, c), (d, e, f) = ([own @ w for own in (now, old, kick)] for w in (weights, weights * points))
    square, with_old, with_kick = ((now * own) @ weights for own in (now, old, kick))
    of_past = (old * old + kick * kick) @ weights
    trace, determinant = b + f, b * f - c * e
    first = 2 * (with_old * a + with_kick * d)
    second = 2 * (with_old * (c * d - f * a) + with_kick * (e * a - b * d))
    return _largest_root(
        [
            -trace - square,
            determinant + square * trace - of_past - first,
            of_past * trace - square * determinant - second,
            -of_past * determinant,
        ]
    )


def _factors(
    method: Method, x: np.ndarray, y: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    # The equation is Itô's, so a step that reads Stratonovich's noise gets the drift that goes with that.
    reaction = Quadratic(0, -y / 2 if method.calculus != "ito" else 0)
    problem = PlainProblem(-x, reaction=reaction, g=Quadratic(0, np.sqrt(y)), variance=1.0)
    shape = len(x), len(y), len(points)

    def step(now: float, old: float, given: dict) -> np.ndarray:
        new = PlainStep(method, problem, 1.0, {DW: points[:, None]} | given, now * SMALL, old * SMALL).new
        return np.broadcast_to(new[..., 0] / SMALL, shape)

    if method.is_two_step:
        old = step(0, 1, {})
        return _of_two_steps(step(1, 0, {}), old, step(0, 1, {DW_OLD: 1.0}) - old, points, weights)
    further = [-1 / points[:, None], 1 / points[:, None]] if method.has_convolution else [0.0]
    return np.asarray(np.mean([step(1, 1, {FURTHER: own}) ** 2 @ weights for own in further], axis=0))


def has_factor(method: Method) -> bool:
    """Tell whether the last step's increment, if it is read at all, only multiplies the last state."""
    if not method.is_two_step:
        return True
    problem = PlainProblem(0.3, g=Quadratic(0, 0.7), variance=1.0)
    olds = np.array([[0.0], [1.0], [-2.0]])
    now, old = (
        np.broadcast_to(
            PlainStep(method, problem, 1.0, {DW: 0.4, DW_OLD: olds}, *start).new / SMALL, olds.shape
        ).ravel()
        for start in ((SMALL, 0.0), (0.0, SMALL))
    )
    return bool(np.ptp(now) < 1e-12 and abs(old @ [-3, 2, 1]) < 1e-12 and not method.has_convolution)


@np.errstate(all="ignore")
def mean_square_factors(method: Method, drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the factors as [drift, noise]. A nonlinear step has those of small X."""
    points, weights = _rule(method, noise.max())
    pieces = np.array_split(
        drift, min(len(drift), 1 + len(drift) * len(noise) * len(points) // _VALUES_AT_ONCE)
    )
    y = noise[:, None, None]
    return np.concatenate([_factors(method, x[:, None, None, None], y, points, weights) for x in pieces])
