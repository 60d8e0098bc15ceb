"""Exact mean-square rates of linear problems.

P = E[ZZᵀ] evolves by T + N, with a transport T (P ↦ CPCᵀ in a step, P ↦ JP + PJᵀ for the SDEs) and a noise
term N. As N is positive, the dominant eigenvalue of T + N is the ρ, above those of T, at which
(ρ − T)⁻¹N has spectral radius 1. That costs n³ a product, and Arnoldi needs few products whatever the
step; on T + N itself it would need ever more as Δt shrinks.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from spdesweep.theory.linearisation import Linearisation

_DENSE_UP_TO = 8
_POWER_STEPS = 7
_WORST_CONDITION = 1e5

Map = Callable[[np.ndarray], np.ndarray]


class _Kick:
    """P ↦ weight·Q⊙(g′Pg′ᵀ)."""

    def __init__(self, part: Linearisation, weight: float) -> None:
        slopes = part.noise.diagonal()
        self.is_zero = weight == 0 or not part.noise.any()
        self.coupling = part.noise if np.count_nonzero(part.noise) > np.count_nonzero(slopes) else None
        self.weights = weight * part.covariance * (np.outer(slopes, slopes) if self.coupling is None else 1)
        is_diagonal = np.count_nonzero(self.weights) == np.count_nonzero(self.weights.diagonal())
        self.reads_only_variances = is_diagonal and self.coupling is None

    def __call__(self, p: np.ndarray) -> np.ndarray:
        return self.weights * (p if self.coupling is None else self.coupling @ p @ self.coupling.T)


def _dense_dominant(apply: Map, size: int) -> float:
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return float(np.linalg.eigvals(apply(basis)[:, rows, columns]).real.max())


def _spectral_radius(apply: Map, guess: np.ndarray) -> float:
    """Of a positive map. `guess` is replaced by the eigenvector, for the next call to start from."""
    size = len(guess)
    # The identity brings back the modes that the last eigenvector lacks, one of which may now dominate.
    p = guess / np.trace(guess) + 1e-3 * np.eye(size) / size
    for _ in range(_POWER_STEPS):
        p /= np.trace(p)
        guess[:] = image = apply(p)
        radius = float(np.trace(image))
        if not radius > 0:
            guess[:] = p
            return 0.0
        if abs(image - radius * p).sum() <= 1e-9 * radius:
            return radius
        p = image
    product = LinearOperator((size**2,) * 2, lambda flat: apply(flat.reshape(size, size)), dtype=float)
    value, vector = eigs(product, k=1, which="LR", v0=p.ravel(), ncv=8, tol=1e-9, maxiter=2000, rng=0)
    guess[:] = vector.real.reshape(size, size)
    return float(value[0].real)


def _on_variances(into: np.ndarray, gain: np.ndarray, vectors: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A map that reads only the diagonal keeps its radius if it writes no more, at half the cost."""
    in_eigenbasis = (into * p.diagonal()) @ into.conj().T * gain
    return np.diag(np.einsum("ij,ij->i", vectors @ in_eigenbasis, vectors.conj()).real)


def _dominant(matrix: np.ndarray, kick: _Kick, solve: np.ndarray, discrete: bool, round_off: float) -> float:
    """The noise term is N(P) = solve·kick(P)·solveᵀ."""
    size, neutral = len(matrix), float(discrete)
    symmetric = abs(matrix - matrix.T).max() <= 1e-13 * abs(matrix).max()
    values, vectors = np.linalg.eigh(matrix) if symmetric else np.linalg.eig(matrix)
    # A conserved quantity must not decay or grow by round-off.
    values = np.where(abs(values - neutral) < round_off, neutral, values)
    transport = (np.multiply if discrete else np.add).outer(values, values.conj())
    top = float(transport.diagonal().real.max())
    if kick.is_zero:
        return top

    def noise(p: np.ndarray) -> np.ndarray:
        return solve @ kick(p) @ solve.T

    if size <= _DENSE_UP_TO:
        step: Map = (lambda p: matrix @ p @ matrix.T) if discrete else (lambda p: matrix @ p + p @ matrix.T)
        return max(top, _dense_dominant(lambda p: step(p) + noise(p), size))
    inverse, start = np.linalg.inv(vectors), np.eye(size)
    diagonalises = np.linalg.norm(inverse) < _WORST_CONDITION * size
    into = inverse @ solve

    def scaled_resolvent(excess: float) -> Map:
        """excess·(top + excess − T)⁻¹N."""
        rho = top + excess
        if diagonalises:
            gain = excess / (top - transport + excess)
            if kick.reads_only_variances:
                return partial(_on_variances, into * np.sqrt(kick.weights.diagonal()), gain, vectors)
            return lambda p: (vectors @ (into @ kick(p) @ into.conj().T * gain) @ vectors.conj().T).real
        if discrete:
            return lambda p: excess * linalg.solve_discrete_lyapunov(matrix / math.sqrt(rho), noise(p) / rho)
        return lambda p: excess * linalg.solve_continuous_lyapunov(rho / 2 * np.eye(size) - matrix, noise(p))

    known: dict[float, float] = {}

    def shortfall(excess: float) -> float:
        """1/radius − 1, which rises almost in a straight line."""
        if excess not in known:
            radius = _spectral_radius(scaled_resolvent(excess), start)
            known[excess] = excess / max(radius, 1e-300) - 1
        return known[excess]

    high = float(np.linalg.eigvalsh(noise(np.eye(size)))[-1])
    low = max(1e-10 * high, 0 if diagonalises else 1e-7 * abs(top))
    if shortfall(low) >= 0:
        return top
    while shortfall(high) < 0:
        low, high = high, 4 * high
    return top + float(optimize.brentq(shortfall, low, high, xtol=1e-300, rtol=1e-8))


def _over_parts(parts: list[Linearisation], rate: Callable[[Linearisation], float]) -> float:
    try:
        with np.errstate(all="ignore"):
            return max(map(rate, parts), default=math.nan)
    except (np.linalg.LinAlgError, ArpackError, ValueError):
        return math.nan


def linear_rate(parts: list[Linearisation], sigma: float, theta: float, beta: float, dt: float) -> float:
    """ln(spectral radius)/h of P ↦ CPCᵀ + hσ²·D(Q⊙(g′Pg′ᵀ))Dᵀ, for the scheme with weights θ and β.

    >>> one = np.ones((1, 1))
    >>> round(math.exp(linear_rate([Linearisation(0 * one, -3 * one, one, one)], 3**0.5, 0, 0, 1)), 9)
    7.0
    """

    def rate(part: Linearisation) -> float:
        implicit = np.eye(len(part.operator)) + dt * (theta * part.operator - beta * part.reaction)
        drift, solve = dt * (part.reaction - part.operator), np.linalg.inv(implicit)
        step = np.linalg.solve(
            implicit, np.eye(len(drift)) + dt * ((theta - 1) * part.operator + (1 - beta) * part.reaction)
        )
        round_off = 1e-14 * (1 + abs(drift).max())
        return float(np.log(_dominant(step, _Kick(part, dt * sigma**2), solve, True, round_off))) / dt

    return _over_parts(parts, rate)


def semidiscrete_rate(parts: list[Linearisation], sigma: float) -> float:
    """The largest real part in the spectrum of P ↦ JP + PJᵀ + σ²·Q⊙(g′Pg′ᵀ), where J = −A + R′."""

    def rate(part: Linearisation) -> float:
        drift = part.reaction - part.operator
        return _dominant(drift, _Kick(part, sigma**2), np.eye(len(drift)), False, 1e-14 * abs(drift).max())

    return _over_parts(parts, rate)
