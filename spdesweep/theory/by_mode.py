"""Exact mean-square rates where each mode evolves by itself, as a small system over the fields.

By Cauchy–Schwarz, no product of two modes outgrows the squares of both.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from spdesweep.schemes.stages import PHI_FUNCTIONS, Method, Term
from spdesweep.theory.linearisation import Modes

_MODES_AT_ONCE = 4096


def _pieces(modes: Modes) -> Iterator[Modes]:
    for first in range(0, len(modes.operator), _MODES_AT_ONCE):
        part = slice(first, first + _MODES_AT_ONCE)
        yield modes._replace(operator=modes.operator[part], reaction=modes.reaction[part])


def _on_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return P ↦ aPbᴴ, as a matrix."""
    product = a[..., :, None, :, None] * b.conj()[..., None, :, None, :]
    return np.asarray(product.reshape(*product.shape[:-4], a.shape[-1] ** 2, -1))


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)


def _drift(modes: Modes) -> np.ndarray:
    return np.asarray(modes.reaction - modes.operator[..., None] * np.eye(len(modes.noise)))


class _ModalStep:
    """A step as matrices [mode, field, field], for one value of σ·ΔW in each field."""

    def __init__(self, modes: Modes, dt: float, increment: np.ndarray, variance: float) -> None:
        self.modes, self.dt = modes, dt
        self.eye, self.z = np.eye(len(increment)), dt * modes.operator[..., None]
        self.factors = {
            "value": self.eye,
            "operator": -self.z * self.eye,
            "reaction": dt * modes.reaction,
            "tamed": dt * modes.reaction,
            "noise": increment[:, None] * modes.noise,
            "milstein": (increment**2 - variance)[:, None] / 2 * modes.milstein,
        }

    def term(self, term: Term, weight: float, value: np.ndarray) -> np.ndarray:
        return np.asarray(weight * PHI_FUNCTIONS[term.through](self.z) * (self.factors[term.kind] @ value))

    def total(self, terms: list[np.ndarray]) -> np.ndarray:
        return np.asarray(sum(terms))

    def solve(self, operator: float, reaction: float, right_side: np.ndarray) -> np.ndarray:
        matrix = self.eye + operator * self.z * self.eye - reaction * self.dt * self.modes.reaction
        return np.linalg.solve(matrix, right_side)


def _step(modes: Modes, method: Method, dt: float, increment: np.ndarray, variance: float) -> np.ndarray:
    return method.applied(_ModalStep(modes, dt, increment, variance), np.eye(len(increment)))


def neutral_where_close(values: np.ndarray, neutral: float, round_off: np.ndarray | float) -> np.ndarray:
    """Snap values within round-off of `neutral` to it, so that what is conserved stays so."""
    return np.where(abs(values - neutral) < round_off, neutral, values)


def _factor(modes: Modes, sigma: float, method: Method, dt: float) -> float:
    variance, size = sigma**2 * dt, abs(_drift(modes)).max(axis=(1, 2))
    round_off = 1e-14 * (1 + dt * size)
    if not len(modes.driven):
        step = _step(modes, method, dt, np.zeros(len(modes.noise)), 0)
        return float(neutral_where_close(abs(_eigenvalues(step)).max(axis=-1), 1, round_off).max() ** 2)
    # The step is a polynomial in ΔW, so Gauss's rule gives the mean of its square exactly.
    points, weights = hermegauss(1 + method.noise_degree)
    total = np.zeros(1)
    for choice in map(list, itertools.product(range(len(points)), repeat=len(modes.driven))):
        step = _step(modes, method, dt, math.sqrt(variance) * points[choice] @ modes.driven, variance)
        total = total + np.prod(weights[choice] / weights.sum()) * _on_products(step, step)
    return float(neutral_where_close(abs(_eigenvalues(total)).max(axis=-1), 1, round_off).max())


def step_factor(modes: Modes, sigma: float, method: Method, dt: float) -> float:
    return float(np.max([_factor(piece, sigma, method, dt) for piece in _pieces(modes)]))


def _rate(modes: Modes, sigma: float) -> float:
    drift, eye = _drift(modes), np.eye(len(modes.noise))
    if len(modes.driven):
        slopes = sigma * modes.driven[..., None] * modes.noise
        generator = (
            _on_products(drift, eye) + _on_products(eye, drift) + _on_products(slopes, slopes).sum(axis=0)
        )
    else:
        generator = 2 * drift
    round_off = 1e-14 * abs(drift).max(axis=(1, 2))
    return float(neutral_where_close(_eigenvalues(generator).real.max(axis=-1), 0, round_off).max())


def growth_rate(modes: Modes, sigma: float) -> float:
    return float(np.max([_rate(piece, sigma) for piece in _pieces(modes)]))
