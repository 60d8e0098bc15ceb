"""A function of one normal increment, split into its parts of order 0, 1 and 2 and an uncorrelated rest."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from spdesweep.reasons import NoTheory
from spdesweep.theory.linear_step import NotExactError
from spdesweep.theory.quadrature import fine_rule

_ORDERS = 80


class Rest(NamedTuple):
    """The part from order 3 on, for each unknown. Of c·exp(a·ξ − a²·Eξ²/2), `mean` is c and `rate` is a."""

    mean: np.ndarray
    rate: np.ndarray
    # [point of the fine rule, unknown]
    values: np.ndarray

    @property
    def is_exponential(self) -> bool:
        return bool(np.isfinite(self.rate).all())


@cache
def _polynomials() -> np.ndarray:
    """Tabulate the Hermite polynomials of norm 1 on the fine rule, as [order, point]."""
    x = fine_rule().points[:, 0]
    rows = [np.ones_like(x), x]
    for order in range(1, _ORDERS):
        rows.append((x * rows[-1] - math.sqrt(order) * rows[-2]) / math.sqrt(order + 1))
    return np.array(rows)


@np.errstate(all="ignore")
def expansion(
    function: Callable[[np.ndarray], np.ndarray], variance: np.ndarray, degree: float
) -> tuple[np.ndarray, Rest | None]:
    """Return the factors of 1, ξ and ξ² − Eξ², and the rest. `function` takes ξ as [point, unknown]."""
    # The increment of a node without noise is 0, whatever factors it is given.
    size = np.sqrt(np.where(variance > 0, variance, 1e-200))
    low, middle, high, far = function(np.outer([-1, 0, 1, 2.5], size))
    if degree <= 2:
        square = ((low + high) / 2 - middle) * (degree == 2)
        return np.array([middle + square, (high - low) / (2 * size), square / size**2]), None
    points, weights = fine_rule()
    table = _polynomials()[:3]
    values = function(points * size)
    rate = np.log(high / np.where(middle, middle, 1) + (middle == 0)) / size
    if np.allclose(
        [low, high, far], middle * np.exp(np.outer([-1, 1, 2.5], rate * size)), rtol=1e-10, atol=0
    ):
        mean = middle * np.exp((rate * size) ** 2 / 2)
        own = np.array([mean, mean * rate * size, mean * (rate * size) ** 2 / math.sqrt(2)])
    else:
        own = table * weights @ values
        rate = np.nan * rate
        if not (weights[[0, -1]] @ values[[0, -1]] ** 2 <= 1e-12 * (weights @ values**2)).all():
            raise NotExactError(NoTheory.QUADRATURE_UNSETTLED)
    return own / [size**0, size, math.sqrt(2) * size**2], Rest(own[0], rate, values - table.T @ own)


@np.errstate(all="ignore")
def covariance_of(rests: Sequence[Rest], covariance: np.ndarray) -> np.ndarray:
    """Return the covariance of these rests, one after the other, given that of their increments."""
    mean, rate, values = (np.concatenate(part, axis=-1) for part in zip(*rests, strict=True))
    if all(rest.is_exponential for rest in rests):
        x = np.outer(rate, rate) * covariance
        series = np.polyval([1 / math.factorial(k) for k in range(12, 2, -1)], x) * x**3
        return np.asarray(np.outer(mean, mean) * np.where(abs(x) < 0.1, series, np.expm1(x) - x - x * x / 2))
    # Mehler's formula, but for equal increments, where a kink would need too many of its terms.
    size = np.sqrt(covariance.diagonal())
    weights = fine_rule().weights
    correlation = np.nan_to_num(covariance / np.outer(size, size))
    own = _polynomials() * weights @ values
    direct = values.T * weights @ values
    is_equal = correlation > 1 - 1e-12
    left_out = direct.diagonal() - np.sum(own**2, axis=0)
    if np.max(abs(correlation) ** _ORDERS * ~is_equal) * left_out.max() > 1e-8 * direct.max():
        raise NotExactError(NoTheory.NOT_SMOOTH_IN_INCREMENTS)
    total = sum(np.outer(row, row) * correlation**order for order, row in enumerate(own) if order > 2)
    return np.where(is_equal, direct, total)
