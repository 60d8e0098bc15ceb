"""The sharp bounds in better norms: a weight for each field, B⁻¹ for Δφ(u), and I + θhA for IMEX.

Everything is an array over cells, and a matrix over fields takes the last two axes.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spdesweep.problem.expressions import ZERO, Expr
from spdesweep.problem.intervals import Interval
from spdesweep.problem.semidiscrete import Row, System
from spdesweep.problem.slopes import slopes_of, square_matrix
from spdesweep.theory.paper import Real
from spdesweep.theory.sharp import Drift, joint_factor, maruyama_factor

_VALUES_AT_ONCE = 4_000_000


class Steps(NamedTuple):
    sigma: np.ndarray
    theta: np.ndarray
    dt: np.ndarray


class Factors(NamedTuple):
    maruyama: Real
    imex: Real


def _top(matrix: np.ndarray) -> np.ndarray:
    """The largest eigenvalue of symmetric matrices; infinite where an entry is not finite."""
    is_finite = np.isfinite(matrix).all(axis=(-2, -1))
    return np.where(is_finite, np.linalg.eigvalsh(np.where(np.isfinite(matrix), matrix, 0))[..., -1], np.inf)


def _norm_squared(sizes: np.ndarray) -> np.ndarray:
    return _top(sizes @ sizes.mT)


def _with_diagonal(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    return np.where(np.eye(matrix.shape[-1], dtype=bool), diagonal[..., None], matrix)


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def _weight_ratios(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """w_f/w_g: equal weights, those that make facing entries of `sizes` alike, and some beside them."""
    yield np.ones(sizes.shape[-2:])
    if sizes.shape[-1] > 1:
        floor = 1e-8 * (sizes + sizes.mT) + 1e-300
        tilt = np.nan_to_num(np.log((sizes.mT + floor) / (sizes + floor)) / 2, posinf=0, neginf=0).mean(
            axis=-1
        )
        for power in (0.25, 0.5, 0.75, 1.0):
            yield np.exp(power * (tilt[..., :, None] - tilt[..., None, :]))


class _Bounds:
    def __init__(self, system: System, steps: Steps, extent: Interval | None) -> None:
        self.system, self.slopes, self.extent = system, slopes_of(system), extent
        self.sigma, self.theta, self.dt = steps
        self.spectrum = system.problem.model.spectrum(system.grid)
        kicks = self._matrix(system.terms.g_jacobian, system.terms.g).size
        self.kicks = np.where(self.sigma[..., None, None] == 0, 0, self.sigma[..., None, None] * kicks)

    def _ranges(self, slopes: Sequence[Expr], sources: Sequence[Expr]) -> list[Interval]:
        if self.extent is None:
            return self.slopes.everywhere(slopes, sources)
        return self.slopes.within(slopes, self.extent)

    def _matrix(self, rows: list[Row], sources: Sequence[Expr]) -> Interval:
        entries = self._ranges([slope for row in square_matrix(rows) for slope in row], sources)
        ends = np.stack(np.broadcast_arrays(*(end for entry in entries for end in entry)), axis=-1)
        ends = ends.reshape(*ends.shape[:-1], len(rows), len(rows), 2)
        return Interval(ends[..., 0], ends[..., 1])

    def _over_modes(self, join: np.ufunc, value: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`value` takes mode numbers along a new first axis."""
        cells = np.broadcast(self.sigma, self.theta, self.dt, self.kicks[..., 0, 0])
        modes = np.arange(self.system.grid.size).reshape(-1, *[1] * cells.ndim)
        pieces = np.array_split(modes, min(len(modes), 1 + len(modes) * cells.size // _VALUES_AT_ONCE))
        return np.asarray(reduce(join, (join.reduce(value(piece), axis=0) for piece in pieces)))

    def _noise_gain(self, weight: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Above λ_max(W⊙Q), by Schur's two bounds, for the W with these eigenvalues."""
        noise, grid = self.system.problem.noise, self.system.grid
        largest, diagonal = (
            self._over_modes(np.maximum, weight),
            2 * self._over_modes(np.add, weight) / grid.intervals,
        )
        return np.minimum(largest * noise.largest_variance(grid), diagonal * noise.largest_eigenvalue(grid))

    def of_potential(self) -> Factors:
        potential, (theta, dt) = self.slopes.potential, (self.theta, self.dt)
        assert potential is not None
        a, b, kick = self.spectrum[0], self.system.grid.spectrum(), self.kicks[..., 0, 0] ** 2
        ends = self.slopes.potential_range if self.extent is None else self._ranges([potential.slope], [])[0]

        def drift(k: np.ndarray, slope: Real) -> np.ndarray:
            return np.asarray(potential.growth - a[k] - b[k] * slope)

        def implicit(k: np.ndarray) -> np.ndarray:
            return np.asarray(1 + theta * dt * a[k])

        def step(k: np.ndarray) -> np.ndarray:
            return np.maximum(*(abs(1 + dt * drift(k, end) / implicit(k)) for end in ends))

        top = self._over_modes(np.maximum, lambda k: drift(k, ends.low))
        bottom = self._over_modes(np.minimum, lambda k: drift(k, ends.high))
        lipschitz = kick * self._noise_gain(lambda k: 1 / b[k]) * b.max()
        gain = self._noise_gain(lambda k: 1 / (b[k] * implicit(k)))
        noise = dt * kick * gain * self._over_modes(np.maximum, lambda k: b[k] / implicit(k))
        return Factors(
            maruyama_factor(theta, dt, Drift(top, bottom, 0.0, np.maximum(top, -bottom), lipschitz)),
            self._over_modes(np.maximum, step) ** 2 + noise,
        )

    def _weighted_drifts(self, r: Interval) -> Iterator[Drift]:
        variance = self.system.problem.noise.largest_variance(self.system.grid)
        lowest, highest = self.spectrum.min(axis=1), self.spectrum.max(axis=1)
        for ratio in _weight_ratios(r.size):
            low, high = r.low * ratio, r.high * ratio
            symmetric = Interval(low + low.mT, high + high.mT).size / 2
            skew = _with_diagonal(Interval(low - high.mT, high - low.mT).size / 2, np.zeros(len(lowest)))
            top = _top(_with_diagonal(symmetric, _diagonal(high) - lowest))
            bottom = -_top(_with_diagonal(symmetric, highest - _diagonal(low)))
            twist, lipschitz = _top(skew), variance * _norm_squared(self.kicks * ratio)
            yield Drift(top, bottom, twist, np.maximum(top, -bottom) + twist, lipschitz)

    def _damping(self, spectrum: np.ndarray, k: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (1 + self.theta * self.dt * spectrum[k]))

    def _imex(self, r: Interval) -> Real:
        theta, dt = self.theta[..., None], self.dt[..., None]
        ends = self.spectrum.min(axis=1), self.spectrum.max(axis=1)
        own = [abs(1 + dt * (_diagonal(s) - end) / (1 + theta * dt * end)) for s in r for end in ends]
        root = (1 + theta * dt * ends[0]) ** -0.5
        step = _with_diagonal((dt * root)[..., None] * r.size * root[..., None, :], reduce(np.maximum, own))
        gains = [self._noise_gain(partial(self._damping, a)) for a in self.spectrum]
        kicks = np.sqrt(dt * np.stack(gains, axis=-1))[..., None] * self.kicks * root[..., None, :]
        factors = (
            _norm_squared(step * ratio) + _norm_squared(kicks * ratio) for ratio in _weight_ratios(step)
        )
        return reduce(np.fmin, factors)

    def _joint_rate(self, sigma: float) -> float:
        terms, fields = self.system.terms, range(len(self.spectrum))
        r, g = square_matrix(terms.reaction_jacobian), square_matrix(terms.g_jacobian)
        scale = sigma**2 * self.system.problem.noise.largest_variance(self.system.grid)
        both = [
            [r[i][j] * 2.0 + sum((g[k][i] * g[k][j] for k in fields), ZERO) * scale for j in fields]
            for i in fields
        ]
        for f in fields:
            both[f][f] = both[f][f] - 2 * float(self.spectrum[f].min())
        return -self.slopes.top(both, [*terms.reaction, *terms.g])

    def of_local_reaction(self) -> Factors:
        r = self._matrix(self.system.terms.reaction_jacobian, self.system.terms.reaction)
        factors = [maruyama_factor(self.theta, self.dt, drift) for drift in self._weighted_drifts(r)]
        if self.extent is None and not self.system.problem.noise.is_additive:
            nu = np.reshape([self._joint_rate(float(sigma)) for sigma in self.sigma.flat], self.sigma.shape)
            factors.append(joint_factor(self.theta, self.dt, nu))
        return Factors(reduce(np.fmin, factors), self._imex(r))


@np.errstate(all="ignore")
def better_factors(system: System, steps: Steps, extent: Interval | None = None) -> Factors:
    """For all states, or for those in the boxes `extent`, whose ends are arrays [..., field]."""
    bounds, model = _Bounds(system, steps, extent), system.problem.model
    if model.is_local:
        found = bounds.of_local_reaction()
    elif bounds.slopes.potential is not None and model.boundary == "dirichlet":
        found = bounds.of_potential()
    else:
        return Factors(np.inf, np.inf)
    return Factors(*(np.where(np.isnan(factor), np.inf, factor) for factor in found))
