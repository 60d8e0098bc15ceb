"""The sharp bounds in better norms: a weight for each field, B⁻¹ for Δφ(u), and the step's own damping.

Everything is an array over cells, and a matrix over fields takes the last two axes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spdesweep.model.jacobian_bounds import jacobian_bounds_of, local_matrix
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import JacobianRow
from spdesweep.schemes.phi import PHI_FUNCTIONS
from spdesweep.symbolic.expressions import ZERO, Expr
from spdesweep.symbolic.intervals import Interval
from spdesweep.theory.paper import Real
from spdesweep.theory.sharp import Drift, joint_factor, maruyama_factor

_VALUES_AT_ONCE = 4_000_000


class Steps(NamedTuple):
    sigma: np.ndarray
    theta: np.ndarray
    dt: np.ndarray


class Damping(NamedTuple):
    """Z⁺ = kept·Z + response·hR + noise_response·noise on a mode of A, as functions of its hλ."""

    kept: Callable[[Real], Real]
    response: Callable[[Real], Real]
    on_noise: Callable[[Real], Real]
    # Whether |kept + s·response| is largest at an end of the spectrum.
    is_monotone: bool


def _imex_damping(theta: np.ndarray) -> Damping:
    def solved(z: Real) -> Real:
        return np.where(1 + theta * z > 0, 1 / (1 + theta * z), np.nan)

    return Damping(lambda z: (1 - (1 - theta) * z) * solved(z), solved, solved, True)


_EXPONENTIAL = Damping(PHI_FUNCTIONS["decay"], PHI_FUNCTIONS["phi"], PHI_FUNCTIONS["decay"], False)


def _top(matrix: np.ndarray) -> np.ndarray:
    """Return the largest eigenvalue of symmetric matrices; infinite where an entry is not finite."""
    if matrix.shape[-1] <= 2:
        # LAPACK would take them one at a time.
        first = matrix[..., 0, 0]
        last = matrix[..., -1, -1]
        off = matrix[..., -1, 0] * (matrix.shape[-1] - 1)
        half = abs(first - last) / 2
        top = np.maximum(first, last) + off * (off / np.maximum(half + np.hypot(half, off), 1e-300))
        return np.where(np.isfinite(first + last + top), top, np.inf)
    is_finite = np.isfinite(matrix).all(axis=(-2, -1))
    return np.where(is_finite, np.linalg.eigvalsh(np.where(np.isfinite(matrix), matrix, 0))[..., -1], np.inf)


def _norm_squared(sizes: np.ndarray) -> np.ndarray:
    return _top(sum(column[..., None] * column[..., None, :] for column in np.moveaxis(sizes, -1, 0)))  # type: ignore[arg-type]


def _with_diagonal(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    return np.where(np.eye(matrix.shape[-1], dtype=bool), diagonal[..., None], matrix)


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def _weight_ratios(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """List ratios w_f/w_g: equal weights, those that balance facing entries of `sizes`, and some nearby."""
    yield np.ones(sizes.shape[-2:])
    if sizes.shape[-1] > 1:
        tiny = 1e-8 * (sizes + sizes.mT) + 1e-300
        tilt = np.nan_to_num(np.log((sizes.mT + tiny) / (sizes + tiny)) / 2, posinf=0, neginf=0).mean(axis=-1)
        for power in (0.25, 0.5, 0.75, 1.0):
            yield np.exp(power * (tilt[..., :, None] - tilt[..., None, :]))


class _Bounds:
    def __init__(self, system: System, steps: Steps, extent: Interval | None) -> None:
        self.system = system
        self.slopes = jacobian_bounds_of(system)
        self.extent = extent
        self.sigma, self.theta, self.dt = steps
        self.spectrum = system.spectrum
        noise = self._matrix(system.terms.g_jacobian[: system.fields], system.terms.g).size
        self.noise_slopes = np.where(self.sigma[..., None, None] == 0, 0, self.sigma[..., None, None] * noise)

    def _ranges(self, slopes: Sequence[Expr], sources: Sequence[Expr]) -> list[Interval]:
        if self.extent is None:
            return self.slopes.everywhere(slopes, sources)
        return self.slopes.within(slopes, self.extent)

    def _matrix(self, rows: list[JacobianRow], sources: Sequence[Expr]) -> Interval:
        entries = self._ranges([slope for row in local_matrix(rows) for slope in row], sources)
        ends = np.stack(np.broadcast_arrays(*(end for entry in entries for end in entry)), axis=-1)
        ends = ends.reshape(*ends.shape[:-1], len(rows), len(rows), 2)
        return Interval(ends[..., 0], ends[..., 1])

    def _over_modes(self, join: np.ufunc, value: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Reduce `value` over all modes with `join`. It takes mode numbers along a new first axis."""
        cells = np.broadcast(self.sigma, self.theta, self.dt, self.noise_slopes[..., 0, 0])
        modes = np.arange(self.system.grid.size).reshape(-1, *[1] * cells.ndim)
        pieces = np.array_split(modes, min(len(modes), 1 + len(modes) * cells.size // _VALUES_AT_ONCE))
        return np.asarray(reduce(join, (join.reduce(value(piece), axis=0) for piece in pieces)))

    def _noise_gain(self, weight: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Bound λ_max(W⊙Q) by Schur's two inequalities, for the W with these eigenvalues."""
        noise = self.system.problem.noise
        grid = self.system.grid
        largest = self._over_modes(np.maximum, weight)
        if self.system.operator.on_modes is None:
            return np.asarray(largest * noise.largest_variance(grid))
        diagonal = self._over_modes(np.add, weight) * math.prod(2 / axis.intervals for axis in grid.axes)
        return np.fmin(largest * noise.largest_variance(grid), diagonal * noise.largest_eigenvalue(grid))

    def of_potential(self, damping: Damping | None) -> Real:
        potential = self.slopes.potential
        theta, dt = (self.theta, self.dt)
        assert potential is not None
        a = self.spectrum[0]
        b = self.system.grid.spectrum()
        noise_squared = self.noise_slopes[..., 0, 0] ** 2
        ends = self.slopes.potential_range if self.extent is None else self._ranges([potential.slope], [])[0]
        if damping is None:
            top = self._over_modes(np.maximum, lambda k: potential.growth - a[k] - b[k] * ends.low)
            bottom = self._over_modes(np.minimum, lambda k: potential.growth - a[k] - b[k] * ends.high)
            lipschitz = noise_squared * self._noise_gain(lambda k: 1 / b[k]) * b.max()
            return maruyama_factor(theta, dt, Drift(top, bottom, 0.0, np.maximum(top, -bottom), lipschitz))

        def step(k: np.ndarray) -> np.ndarray:
            kept, response = damping.kept(dt * a[k]), damping.response(dt * a[k])
            return np.maximum(*(abs(kept + dt * response * (potential.growth - b[k] * end)) for end in ends))

        gain = self._noise_gain(lambda k: self._noise_weight(damping, a, k) / b[k])
        widest = self._over_modes(np.maximum, lambda k: b[k] * damping.response(dt * a[k]))
        return self._over_modes(np.maximum, step) ** 2 + dt * noise_squared * gain * widest

    def _weighted_drifts(self, r: Interval) -> Iterator[Drift]:
        variance = self.system.problem.noise.largest_variance(self.system.grid)
        lowest = self.spectrum.min(axis=1)
        highest = self.spectrum.max(axis=1)
        for ratio in _weight_ratios(r.size):
            low, high = r.low * ratio, r.high * ratio
            symmetric = Interval(low + low.mT, high + high.mT).size / 2
            skew = _with_diagonal(Interval(low - high.mT, high - low.mT).size / 2, np.zeros(len(lowest)))
            top = _top(_with_diagonal(symmetric, _diagonal(high) - lowest))
            bottom = -_top(_with_diagonal(symmetric, highest - _diagonal(low)))
            skew_norm = _top(skew)
            lipschitz = variance * _norm_squared(self.noise_slopes * ratio)
            yield Drift(top, bottom, skew_norm, np.maximum(top, -bottom) + skew_norm, lipschitz)

    def _noise_weight(self, damping: Damping, spectrum: np.ndarray, k: np.ndarray) -> np.ndarray:
        z = self.dt * spectrum[k]
        return np.asarray(damping.on_noise(z) ** 2 / damping.response(z))

    def _own_step(self, damping: Damping, f: int, r: Interval) -> np.ndarray:
        """Return the norm of one field's step, without the other fields and the noise."""
        spectrum = self.spectrum[f]

        def step(eigenvalue: Real) -> np.ndarray:
            kept = damping.kept(self.dt * eigenvalue)
            response = damping.response(self.dt * eigenvalue)
            return np.maximum(*(abs(kept + self.dt * response * end[..., f, f]) for end in r))

        if damping.is_monotone:
            return np.asarray(np.maximum(step(spectrum.min()), step(spectrum.max())))
        return self._over_modes(np.maximum, lambda k: step(spectrum[k]))

    def _with_explicit_reaction(self, r: Interval, damping: Damping) -> Real:
        dt = self.dt[..., None]
        own = np.stack([self._own_step(damping, f, r) for f in range(len(self.spectrum))], axis=-1)
        root = np.stack([damping.response(self.dt * a.min()) for a in self.spectrum], axis=-1) ** 0.5
        step = _with_diagonal((dt * root)[..., None] * r.size * root[..., None, :], own)
        gains = [self._noise_gain(partial(self._noise_weight, damping, a)) for a in self.spectrum]
        noise = np.sqrt(dt * np.stack(gains, axis=-1))[..., None] * self.noise_slopes * root[..., None, :]
        factors = (
            _norm_squared(step * ratio) + _norm_squared(noise * ratio) for ratio in _weight_ratios(step)
        )
        return reduce(np.fmin, factors)

    def _joint_rate(self, sigma: float) -> float:
        terms = self.system.terms
        fields = range(len(self.spectrum))
        r = local_matrix(terms.reaction_jacobian)
        g = local_matrix(terms.g_jacobian)
        scale = sigma**2 * self.system.problem.noise.largest_variance(self.system.grid)
        both = [
            [r[i][j] * 2.0 + sum((g[k][i] * g[k][j] for k in fields), ZERO) * scale for j in fields]
            for i in fields
        ]
        for f in fields:
            both[f][f] = both[f][f] - 2 * float(self.spectrum[f].min())
        return -self.slopes.top(both, [*terms.reaction, *terms.g])

    def of_local_reaction(self, damping: Damping | None) -> Real:
        noise = self.system.problem.noise
        r = self._matrix(self.system.terms.reaction_jacobian, self.system.terms.reaction)
        if damping:
            return self._with_explicit_reaction(r, damping)
        factors = [maruyama_factor(self.theta, self.dt, drift) for drift in self._weighted_drifts(r)]
        if self.extent is None and not noise.is_additive and not noise.is_conservative:
            distinct, each = np.unique(self.sigma, return_inverse=True)
            nu = np.array([self._joint_rate(float(sigma)) for sigma in distinct])[each]
            factors.append(joint_factor(self.theta, self.dt, nu))
        return reduce(np.fmin, factors)


@np.errstate(all="ignore")
def better_factor(kind: str, system: System, steps: Steps, extent: Interval | None = None) -> Real:
    """Return this `kind` of scheme's best factor, for all states or in the boxes `extent` [..., field]."""
    model, noise = system.problem.model, system.problem.noise
    if len(noise.terms) > 1 and not noise.is_additive:
        return np.inf
    bounds = _Bounds(system, steps, extent)
    damping = {"maruyama": None, "imex": _imex_damping(steps.theta), "exponential": _EXPONENTIAL}[kind]
    if model.is_local:
        factor = bounds.of_local_reaction(damping)
    elif bounds.slopes.potential is not None and model.domain.gaps_vanish_on_all_sides:
        factor = bounds.of_potential(damping)
    else:
        return np.inf
    return np.where(np.isnan(factor), np.inf, factor)
