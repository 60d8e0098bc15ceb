"""Exact mean-square rates where each mode evolves by itself, as a small system over the fields.

By Cauchy–Schwarz, no product of two modes outgrows the squares of both.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from spdesweep.schemes.stages import FILTERS, Method
from spdesweep.theory.linearisation import Modes

_MODES_AT_ONCE = 4096


def _pieces(modes: Modes) -> Iterator[Modes]:
    for first in range(0, len(modes.operator), _MODES_AT_ONCE):
        part = slice(first, first + _MODES_AT_ONCE)
        yield modes._replace(operator=modes.operator[part], reaction=modes.reaction[part])


def _on_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """P ↦ aPbᴴ, as a matrix."""
    product = a[..., :, None, :, None] * b.conj()[..., None, :, None, :]
    return np.asarray(product.reshape(*product.shape[:-4], a.shape[-1] ** 2, -1))


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)


def _drift(modes: Modes) -> np.ndarray:
    return np.asarray(modes.reaction - modes.operator[..., None] * np.eye(len(modes.noise)))


def _step(modes: Modes, method: Method, dt: float, kick: np.ndarray, variance: float) -> np.ndarray:
    """[mode, field, field], where σ·ΔW is `kick` for each field."""
    eye, z = np.eye(len(kick)), dt * modes.operator[..., None]
    factors = {"value": eye, "operator": -z * eye, "noise": kick[:, None] * modes.noise}
    factors |= dict.fromkeys(("reaction", "tamed"), dt * modes.reaction)
    factors["milstein"] = (kick**2 - variance)[:, None] / 2 * modes.milstein
    values: list[Any] = [eye]
    for stage in method.stages:
        terms = zip(stage.terms, stage.weights, strict=True)
        value = sum(
            weight * FILTERS[name](z) * (factors[kind] @ values[of])
            for (kind, of, name), weight in terms
            if kind != "boundary"
        )
        if stage.operator or stage.reaction:
            value = np.linalg.solve(
                eye + stage.operator * z * eye - stage.reaction * dt * modes.reaction, value
            )
        values.append(value)
    return values[-1]


def _neutral_where_close(values: np.ndarray, neutral: float, round_off: np.ndarray) -> np.ndarray:
    """A conserved quantity must not decay or grow by round-off."""
    return np.where(abs(values - neutral) < round_off, neutral, values)


def _factor(modes: Modes, sigma: float, method: Method, dt: float) -> float:
    variance, size = sigma**2 * dt, abs(_drift(modes)).max(axis=(1, 2))
    round_off = 1e-14 * (1 + dt * size)
    if not len(modes.driven):
        step = _step(modes, method, dt, np.zeros(len(modes.noise)), 0)
        return float(_neutral_where_close(abs(_eigenvalues(step)).max(axis=-1), 1, round_off).max() ** 2)
    # The step is a polynomial in ΔW, so Gauss's rule gives the mean of its square exactly.
    powers = ({term.kind for term in stage.terms} for stage in method.stages)
    points, weights = hermegauss(1 + sum(2 if "milstein" in kinds else "noise" in kinds for kinds in powers))
    total = np.zeros(1)
    for choice in map(list, itertools.product(range(len(points)), repeat=len(modes.driven))):
        step = _step(modes, method, dt, math.sqrt(variance) * points[choice] @ modes.driven, variance)
        total = total + np.prod(weights[choice] / weights.sum()) * _on_products(step, step)
    return float(_neutral_where_close(abs(_eigenvalues(total)).max(axis=-1), 1, round_off).max())


def step_factor(modes: Modes, sigma: float, method: Method, dt: float) -> float:
    return float(np.max([_factor(piece, sigma, method, dt) for piece in _pieces(modes)]))


def _rate(modes: Modes, sigma: float) -> float:
    drift, eye = _drift(modes), np.eye(len(modes.noise))
    if len(modes.driven):
        kicks = sigma * modes.driven[..., None] * modes.noise
        generator = (
            _on_products(drift, eye) + _on_products(eye, drift) + _on_products(kicks, kicks).sum(axis=0)
        )
    else:
        generator = 2 * drift
    round_off = 1e-14 * abs(drift).max(axis=(1, 2))
    return float(_neutral_where_close(_eigenvalues(generator).real.max(axis=-1), 0, round_off).max())


def growth_rate(modes: Modes, sigma: float) -> float:
    return float(np.max([_rate(piece, sigma) for piece in _pieces(modes)]))
