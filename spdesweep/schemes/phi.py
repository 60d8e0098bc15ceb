"""The functions of z = hA through which a term can be passed."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Within this of 0 the recurrence for φ₂ would cancel, and its series is exact to round-off in so many terms.
_SERIES_REACH, _SERIES_TERMS = 0.5, 16


def _phi1(z: ArrayLike) -> Any:
    return np.where(np.equal(z, 0), 1, -np.expm1(np.negative(z)) / np.where(np.equal(z, 0), 1, z))


def _phi2(z: ArrayLike) -> Any:
    is_small = np.abs(z) < _SERIES_REACH
    coefficients = [1 / math.factorial(k + 2) for k in reversed(range(_SERIES_TERMS))]
    series = np.polyval(coefficients, -np.where(is_small, z, 0))
    return np.where(is_small, series, (1 - _phi1(z)) / np.where(is_small, 1, z))


PHI_FUNCTIONS: Mapping[str, Callable[[Any], Any]] = {
    "": np.ones_like,
    "decay": lambda z: np.exp(-z),
    "phi": _phi1,
    "phi2": _phi2,
}
