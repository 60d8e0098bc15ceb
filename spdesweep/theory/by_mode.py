"""Exact mean-square rates where each mode evolves by itself, as a small system over the fields.

By Cauchy–Schwarz, no product of two modes outgrows the squares of both.
"""

import math
from collections.abc import Iterator

import numpy as np

from spdesweep.theory.linear_step import Linearisable
from spdesweep.theory.linearisation import Modes
from spdesweep.theory.quadrature import Rule, StepAtPoints, agreed, rules_for

_VALUES_AT_ONCE = 2**20


def _pieces(modes: Modes, points: int = 1) -> Iterator[Modes]:
    together = max(1, _VALUES_AT_ONCE // (points * modes.reaction[0].size))
    for first in range(0, len(modes.operator), together):
        part = slice(first, first + together)
        yield modes._replace(
            operator=modes.operator[part],
            reaction=modes.reaction[part],
            noise=modes.noise[part],
            milstein=modes.milstein[part],
        )


def _on_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return P ↦ aPbᴴ, as a matrix."""
    product = a[..., :, None, :, None] * b.conj()[..., None, :, None, :]
    return np.asarray(product.reshape(*product.shape[:-4], a.shape[-1] ** 2, -1))


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)


def _drift(modes: Modes) -> np.ndarray:
    return np.asarray(modes.reaction - modes.operator)


def neutral_where_close(values: np.ndarray, neutral: float, round_off: np.ndarray | float) -> np.ndarray:
    """Snap values within round-off of `neutral` to it, so that what is conserved stays so."""
    return np.where(abs(values - neutral) < round_off, neutral, values)


def _factors(modes: Modes, step: Linearisable, rule: Rule) -> np.ndarray:
    increments = math.sqrt(step.dt) * (rule.points @ modes.driven)[:, None]
    matrices = StepAtPoints(modes, step, increments).taken()
    matrices = np.broadcast_to(matrices, (len(increments), len(modes.operator), *matrices.shape[-2:]))
    round_off = 1e-14 * (1 + step.dt * abs(_drift(modes)).max(axis=(1, 2))) * modes.reaction.shape[-1] ** 2
    if not len(modes.driven):
        return neutral_where_close(abs(_eigenvalues(matrices[0])).max(axis=-1), 1, round_off) ** 2
    size = matrices.shape[-1]
    weighted = matrices * np.sqrt(rule.weights)[:, None, None, None]
    flat = weighted.reshape(*weighted.shape[:2], -1).transpose(1, 2, 0)
    products = (flat @ flat.conj().mT).reshape(-1, *[size] * 4).swapaxes(2, 3).reshape(-1, size**2, size**2)
    return neutral_where_close(abs(_eigenvalues(products)).max(axis=-1), 1, round_off)


def step_factor(modes: Modes, step: Linearisable) -> float:
    factors = [
        np.concatenate([_factors(piece, step, rule) for piece in _pieces(modes, len(rule.weights))]).max()
        for rule in rules_for(step.method, len(modes.driven))
    ]
    return float(agreed(factors) if np.isfinite(factors).all() else np.nan)


def _rate(modes: Modes, sigma: float) -> float:
    drift = _drift(modes)
    eye = np.eye(modes.reaction.shape[-1])
    if len(modes.driven):
        rows = sigma * modes.driven[:, None, :, None] * modes.noise
        slopes = rows.reshape(*rows.shape[:2], -1, *eye.shape).sum(axis=2)
        generator = (
            _on_products(drift, eye) + _on_products(eye, drift) + _on_products(slopes, slopes).sum(axis=0)
        )
    else:
        generator = 2 * drift
    round_off = 1e-14 * abs(drift).max(axis=(1, 2))
    return float(neutral_where_close(_eigenvalues(generator).real.max(axis=-1), 0, round_off).max())


def growth_rate(modes: Modes, sigma: float) -> float:
    return float(np.max([_rate(piece, sigma) for piece in _pieces(modes)]))
