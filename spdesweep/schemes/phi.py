"""The functions of z = hA through which a term can be passed."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Within this of 0 the recurrence for φ₂ would cancel, and its series is exact to round-off in so many terms.
_SERIES_REACH = 0.5
_SERIES_TERMS = 16


def _phi1(z: Any) -> Any:
    return np.where(np.equal(z, 0), 1, -np.expm1(np.negative(z)) / np.where(np.equal(z, 0), 1, z))


def _phi2(z: Any) -> Any:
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


def over_part(name: str, share: float) -> str:
    """Name a function of this share of z.

    >>> over_part("decay", 1), float(phi_values(over_part("decay", 0.5), np.log(4)))
    ('decay', 0.5)
    """
    return name if share == 1 else f"{name}:{share:.15g}"


def _whole_and_share(name: str) -> tuple[str, float]:
    whole, _, share = name.partition(":")
    return whole, float(share or 1)


def is_phi(name: str) -> bool:
    return _whole_and_share(name)[0] in PHI_FUNCTIONS


def phi_values(name: str, z: Any) -> Any:
    whole, share = _whole_and_share(name)
    return PHI_FUNCTIONS[whole](share * z)


def phi_matrices(name: str, z: np.ndarray) -> np.ndarray:
    """Return a function of the matrices z[..., n, n]."""
    name, share = _whole_and_share(name)
    z = share * z
    eye = np.eye(z.shape[-1])
    if not (z * (1 - eye)).any():
        return np.asarray(PHI_FUNCTIONS[name](z.diagonal(0, -2, -1))[..., None] * eye)
    if np.allclose(z, z.conj().mT, rtol=1e-13, atol=0):
        values, vectors = np.linalg.eigh(z)
        return np.asarray(vectors * PHI_FUNCTIONS[name](values)[..., None, :] @ vectors.conj().mT)
    from scipy.linalg import expm  # Reading a config should not wait for SciPy.

    count = ("decay", "phi", "phi2").index(name) + 1
    blocks = np.kron(np.eye(count, k=1), eye) + np.pad(
        -z, [(0, 0)] * (z.ndim - 2) + [(0, (count - 1) * len(eye))] * 2
    )
    return np.asarray(expm(blocks)[..., : len(eye), -len(eye) :])
