"""Exact mean-square rates of linear problems.

P = E[ZZᵀ] evolves by T + N, with a transport T (P ↦ CPCᵀ in a step, P ↦ JP + PJᵀ for the SDEs) and a noise
term N. As N is positive, the dominant eigenvalue of T + N is the ρ, above those of T, at which
(ρ − T)⁻¹N has spectral radius 1. That costs n³ a product, and Arnoldi needs few products whatever the
step; on T + N itself it would need ever more as Δt shrinks.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from spdesweep.schemes.method import Method
from spdesweep.theory import by_mode
from spdesweep.theory.linear_step import Linearisable, NotExactError
from spdesweep.theory.linearisation import Linearised, Modes, Part
from spdesweep.theory.second_moment_map import NoiseMap, noise_maps_of, step_of

_DENSE_UP_TO = 8
_POWER_STEPS = 7
_JOINT_STEPS = 30
_WORST_CONDITION = 1e5
# A rate that has not settled after so many multiplications, about ten seconds' worth, is given up.
_MOST_WORK = 1e11

Map = Callable[[np.ndarray], np.ndarray]


def _dense_dominant(apply: Map, size: int) -> float:
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return float(np.linalg.eigvals(apply(basis)[:, rows, columns]).real.max())


def _spectral_radius(apply: Map, guess: np.ndarray) -> float:
    """Find a positive map's spectral radius. `guess` becomes the eigenvector, for the next call's start."""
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


def _weak_excess(
    scaled_resolvent: Callable[[float], Map], excess: float, least: float, size: int
) -> float | None:
    """Iterate on ρ and its eigenvector together, which converges where the noise is weak beside T's gaps."""
    p = np.eye(size) / size
    before = math.inf
    for step in range(_JOINT_STEPS):
        image = scaled_resolvent(excess)(p)
        if not (radius := float(image.trace())) > least:
            break
        misfit = (abs(image - radius * p).sum() + abs(radius - excess)) / radius
        if misfit <= 1e-9:
            return radius
        if step > 3 and misfit > before / 2:
            break
        p = image / radius
        excess = radius
        before = misfit
    return None


def _on_variances(into: np.ndarray, gain: np.ndarray, vectors: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Apply a map that reads only the diagonal, and write no more. That keeps its radius at half the cost."""
    in_eigenbasis = (into * np.concatenate([p.diagonal()] * (into.shape[1] // len(p)))) @ into.conj().T * gain
    return np.diag((vectors @ in_eigenbasis * vectors.conj()).real.sum(axis=1))


def _is_fragile(matrix: np.ndarray, discrete: bool) -> bool:
    """Tell whether round-off could move the leading eigenvalue by a visible share of the rate."""
    perturbation = 1e-15 * abs(matrix).max() * np.random.default_rng(0).normal(size=matrix.shape)
    both = np.linalg.eigvals(np.array([matrix, matrix + perturbation]))
    tops = np.log(abs(both).max(axis=1)) if discrete else both.real.max(axis=1)
    return bool(np.ptp(tops) > 1e-4 * abs(tops[0]) + 1e-13 * abs(matrix).max())


def _dominant(matrix: np.ndarray, noise_maps: list[NoiseMap], discrete: bool, round_off: float) -> float:
    size, neutral = len(matrix), float(discrete)
    symmetric = abs(matrix - matrix.T).max() <= 1e-13 * abs(matrix).max()
    values, vectors = np.linalg.eigh(matrix) if symmetric else np.linalg.eig(matrix)
    values = by_mode.neutral_where_close(values, neutral, round_off)
    transport = (np.multiply if discrete else np.add).outer(values, values.conj())
    top = float(transport.diagonal().real.max())
    if not noise_maps:
        return top

    def noise(p: np.ndarray) -> np.ndarray:
        return np.asarray(
            sum(noise_map.left @ noise_map.inner(p) @ noise_map.left.T for noise_map in noise_maps)
        )

    def with_noise(value: float) -> float:
        """Snap the rate to neutral where noise makes up for the decay exactly, as in a rotation."""
        return neutral if abs(value - neutral) < 1e-7 * (value - top) + round_off else max(top, value)

    if size <= _DENSE_UP_TO:
        step: Map = (lambda p: matrix @ p @ matrix.T) if discrete else (lambda p: matrix @ p + p @ matrix.T)
        return with_noise(_dense_dominant(lambda p: step(p) + noise(p), size))
    inverse = vectors.T if symmetric else np.linalg.inv(vectors)
    start = np.eye(size)
    diagonalises = np.linalg.norm(inverse) < _WORST_CONDITION * size
    into = [inverse @ noise_map.left for noise_map in noise_maps]
    roots = None
    if all(noise_map.reads_only_variances for noise_map in noise_maps):
        roots = np.hstack([a * np.sqrt(k.weights.diagonal()) for a, k in zip(into, noise_maps, strict=True)])

    widths = [noise_map.left.shape[1] for noise_map in noise_maps]
    products = iter(range(int(_MOST_WORK / (size * sum(width * (width + size) for width in widths)))))

    def scaled_resolvent(excess: float) -> Map:
        """Return excess·(top + excess − T)⁻¹N, which may be applied only so often."""
        apply = resolvent_at(excess)

        def counted(p: np.ndarray) -> np.ndarray:
            if next(products, None) is None:
                raise np.linalg.LinAlgError
            return apply(p)

        return counted

    def resolvent_at(excess: float) -> Map:
        rho = top + excess
        if diagonalises:
            gain = excess / (top - transport + excess)
            if roots is not None:
                return partial(_on_variances, roots, gain, vectors)

            def in_eigenbasis(p: np.ndarray) -> np.ndarray:
                return np.asarray(
                    sum(a @ k.inner(p) @ a.conj().T for a, k in zip(into, noise_maps, strict=True))
                )

            return lambda p: (vectors @ (in_eigenbasis(p) * gain) @ vectors.conj().T).real
        if discrete:
            return lambda p: excess * linalg.solve_discrete_lyapunov(matrix / math.sqrt(rho), noise(p) / rho)
        return lambda p: excess * linalg.solve_continuous_lyapunov(rho / 2 * np.eye(size) - matrix, noise(p))

    known: dict[float, float] = {}

    def shortfall(excess: float) -> float:
        """Return 1/radius − 1, which rises almost in a straight line."""
        if excess not in known:
            radius = _spectral_radius(scaled_resolvent(excess), start)
            known[excess] = excess / max(radius, 1e-300) - 1
        return known[excess]

    high = float(np.linalg.eigvalsh(noise(np.eye(size)))[-1])
    low = max(1e-10 * high, 0 if diagonalises else 1e-7 * abs(top))
    if diagonalises and (excess := _weak_excess(scaled_resolvent, high, low, size)):
        return with_noise(top + excess)
    if shortfall(low) >= 0:
        return top
    while shortfall(high) < 0:
        low = high
        high = 4 * high
    return with_noise(top + float(optimize.brentq(shortfall, low, high, xtol=1e-300, rtol=1e-8)))


def _over_parts(parts: Sequence[Part], rate: Callable[[Part], float]) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(np.max(list(map(rate, parts)))) if parts else math.nan
    except NotExactError:
        raise
    except (np.linalg.LinAlgError, ArpackError, ValueError):
        return math.nan


def _step_rate(part: Part, step: Linearisable) -> float:
    step, dt = step.on(part.unknowns), step.dt
    if isinstance(part, Modes):
        return float(np.log(by_mode.step_factor(part, step))) / dt
    mean, noise_maps = step_of(part, step)
    if part.is_advective and _is_fragile(mean, True):
        return math.nan
    round_off = 1e-14 * (1 + dt * abs(part.reaction - part.operator).max())
    return float(np.log(_dominant(mean, noise_maps, True, round_off))) / dt


def rate_of_step(parts: Sequence[Part], step: Linearisable) -> float:
    """Return ln(spectral radius)/h of the map that one step makes of P. It may raise a `NotExactError`."""
    return _over_parts(parts, lambda part: _step_rate(part, step))


def linear_rate(problem: Linearised, sigma: float, method: Method, dt: float) -> float:
    """Return the rate of a step, or NaN if there is none.

    >>> from spdesweep.schemes import SCHEMES
    >>> from spdesweep.theory.linearisation import Linearisation
    >>> one, euler = np.ones((1, 1)), SCHEMES["theta_maruyama"].method(0)
    >>> problem = Linearised([Linearisation(0 * one, -3 * one, one, one)])
    >>> round(math.exp(linear_rate(problem, 3**0.5, euler, 1)), 9)
    7.0
    """
    try:
        return (
            rate_of_step(problem.parts, Linearisable.of(method, sigma, dt, problem.equilibrium))
            if problem.parts
            else math.nan
        )
    except NotExactError:
        return math.nan


def semidiscrete_rate(parts: Sequence[Part], sigma: float) -> float:
    """Return the largest real part in the spectrum of P ↦ JP + PJᵀ + σ²·Q⊙(g′Pg′ᵀ), where J = −A + R′."""

    def rate(part: Part) -> float:
        if isinstance(part, Modes):
            return by_mode.growth_rate(part, sigma)
        drift = part.reaction - part.operator
        if part.is_advective and _is_fragile(drift, False):
            return math.nan
        return _dominant(drift, noise_maps_of(part, sigma), False, 1e-14 * abs(drift).max())

    return _over_parts(parts, rate)


def with_sums_damped(parts: Sequence[Part], rate: float) -> list[Part]:
    """Let each linear combination that the drift conserves decay at this rate. No other gap feels that."""
    damped = []
    for part in parts:
        vectors, values, _ = np.linalg.svd(part.reaction - part.operator)
        sums = vectors * (values <= 1e-12 * values.max())[..., None, :]
        damped.append(part._replace(operator=part.operator + rate * sums @ sums.conj().mT))
    return damped
