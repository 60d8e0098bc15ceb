"""Second moments of the solutions of a linear problem, without sampling.

With a constant 1 appended to U, the sources and the data at the ends become part of the matrices. Then
P = E[UUᵀ] obeys the same linear recursion as a gap's second moment does.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy import sparse
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.sparse.linalg import splu

from spdesweep.model.cell import Cell, sample_steps
from spdesweep.model.scales import scaled_system
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.reasons import NoTheory
from spdesweep.schemes.formulas import ALL_KINDS, is_linear
from spdesweep.schemes.method import NOISES, QUOTIENTS, atom, kind_of
from spdesweep.symbolic.expressions import RAND, RANDN, evaluate, nodes
from spdesweep.theory.invariant import Moments, fixed_point
from spdesweep.theory.linear_step import Linearisable, NotExactError
from spdesweep.theory.linearisation import Linearisation, equilibrium_at, matrices_at
from spdesweep.theory.second_moment_map import (
    NoiseMap,
    Polynomial,
    PolynomialStep,
    RandomPart,
)

Map = Callable[[np.ndarray], np.ndarray]

_QUADRATURE_POINTS = 48
# Up to this many entries of P, powers of the map's own matrix are quicker than its steps.
_DENSE_UP_TO = 150
_PADE_DEGREE = 7
# While the stiff modes of the start die out, at least this many steps lie between two samples.
_FIRST_SAMPLES = 8
_FIRST_PADE_STEPS = 16


def _bordered(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    return np.pad(np.column_stack([matrix, column]), [(0, 1), (0, 0)])


@lru_cache(maxsize=4)
def _at_zero(system: System) -> tuple[Linearisation, list[np.ndarray]]:
    """Return the matrices, and the data's forcing, R, g′g and each channel's g at the state 0."""
    terms = system.terms
    zero = np.zeros((system.fields, system.grid.size))
    rows = terms.forcing, terms.reaction, terms.milstein_terms, *terms.noise_coefficients
    return matrices_at(system, zero, True), [np.ravel(system.evaluate(row, zero)) for row in rows]


def _with_constant(system: System) -> Linearisation:
    part, (forcing, source, milstein, *g) = _at_zero(system)
    channels, size = len(g), len(source)
    covariance = np.pad(part.covariance.reshape([channels, size] * 2), [(0, 0), (0, 1)] * 2)
    return Linearisation(
        _bordered(part.operator, -forcing),
        _bordered(part.reaction, source),
        np.vstack(list(map(_bordered, np.split(part.noise, channels), g))),
        covariance.reshape(channels * (size + 1), -1),
        _bordered(part.milstein, milstein),
    )


def _initial_moments(system: System) -> np.ndarray:
    """Return P at the start, by Gauss's rules over each node's own random numbers."""
    starts = [field.initial[0] for field in system.problem.model.fields]
    (normal, normal_weights), (uniform, uniform_weights) = (
        rule(_QUADRATURE_POINTS if name in nodes(starts) else 1)
        for rule, name in ((hermegauss, RANDN), (leggauss, RAND))
    )
    leaves = {**system.numbering.positions, RANDN: normal[:, None, None], RAND: (uniform[:, None] + 1) / 2}
    weights = np.outer(normal_weights / normal_weights.sum(), uniform_weights / 2)
    shape = (*weights.shape, system.grid.size)
    values = np.concatenate(
        [np.broadcast_to(v, shape) for v in evaluate(starts, leaves.__getitem__)], axis=-1
    )
    mean = np.tensordot(weights, values)
    variance = np.tensordot(weights, (values - mean) ** 2)
    return np.outer(np.append(mean, 1), np.append(mean, 1)) + np.diag(np.append(variance, 0))


def _norm_weights(cell: Cell) -> np.ndarray:
    return np.append(np.repeat(np.square(cell.scales.units), cell.grid.size) * cell.grid.volume, 0)


def _noise(noise_maps: list[NoiseMap], p: np.ndarray) -> np.ndarray:
    return np.asarray(sum((own.left @ own.inner(p) @ own.left.T for own in noise_maps), 0 * p))


class _SchemeSteps:
    """A cell's steps on the state with a 1 appended. A two-step scheme's past lies between the two."""

    def __init__(self, cell: Cell) -> None:
        system = system_of(cell.scaled, cell.grid)
        method = cell.method
        sigma = cell.sigma
        varying = ALL_KINDS - {*QUOTIENTS, "dg"}
        if method.has_convolution or not all(is_linear(formula, varying) for formula in method.formulas):
            raise NotExactError(NoTheory.STEP_NOT_LINEAR)
        part, (forcing, source, milstein, *g) = _at_zero(system)
        units = np.repeat(cell.scales.units, cell.grid.size)
        step = Linearisable.of(
            method, sigma, cell.dt, equilibrium_at(system, np.zeros((system.fields, cell.grid.size)))
        )
        # A term without any value is in the user's units, and so are the data within it.
        data = {leaf: forcing * units for leaf in method.leaves if kind_of(leaf) == "boundary"}
        sources = {"one": 1 / units, "reaction": source, "milstein": sigma**2 * milstein}
        sources |= dict.fromkeys(("g", *NOISES), sigma * np.concatenate(g))
        known = {**step.known, **data, atom("boundary", 1): forcing * units}
        self._step = PolynomialStep(part, step._replace(known=known), sources)
        self.later = self._bordered(self._step.taken())
        self.first = self._bordered(self._step.taken(is_first=True)) if method.is_two_step else self.later
        # The places of the state and of the 1.
        self.places = np.append(np.arange(cell.unknowns), len(self.later.mean) - 1)

    @staticmethod
    def _bordered(step: Polynomial) -> Polynomial:
        mean, parts = step.times(np.eye(len(step.mean) + 1, len(step.mean)))
        mean[-1, -1] = 1
        return Polynomial(mean, parts)

    def maps(self, step: Polynomial) -> tuple[np.ndarray, list[NoiseMap]]:
        return self._step.maps(step)

    def on_moments(self, step: Polynomial) -> Map:
        mean, noise_maps = self.maps(step)
        return lambda p: mean @ p @ mean.T + _noise(noise_maps, p)

    def extended(self, p: np.ndarray) -> np.ndarray:
        """Add the rows of a past that is empty."""
        return np.asarray(np.eye(len(self.later.mean))[:, self.places] @ p)


def _iterates(step: Map, p: np.ndarray, counts: Iterable[int]) -> Iterator[np.ndarray]:
    """Yield P after each of these numbers of further steps."""
    units = np.eye(p.size).reshape(-1, *p.shape) if p.size <= _DENSE_UP_TO else ()
    power = lru_cache(partial(np.linalg.matrix_power, np.array([step(unit).ravel() for unit in units])))
    for count in counts:
        if len(units):
            p = (p.ravel() @ power(count)).reshape(p.shape)
        else:
            for _ in range(count):
                p = step(p)
        yield p


def _at_samples(cell: Cell, start: np.ndarray, first: Map, later: Map) -> Iterator[np.ndarray]:
    counts = np.diff(sample_steps(cell.steps, cell.samples))
    counts[:1] -= 1
    yield start
    yield from _iterates(later, first(start), counts.tolist())


def scheme_moments(cell: Cell) -> Iterator[np.ndarray]:
    """Yield the scheme's P at each of the cell's recorded steps."""
    steps = _SchemeSteps(cell)
    start = steps.extended(steps.extended(_initial_moments(system_of(cell.scaled, cell.grid))).T)
    whole = _at_samples(cell, start, steps.on_moments(steps.first), steps.on_moments(steps.later))
    return (p[np.ix_(steps.places, steps.places)] for p in whole)


def mean_squares(cell: Cell) -> np.ndarray:
    """Return the scheme's E‖U‖² at the cell's recorded steps."""
    return np.array([p.diagonal() @ _norm_weights(cell) for p in scheme_moments(cell)])


def scheme_stationary_moments(cell: Cell) -> Moments | None:
    """Solve for the fixed point of a contractive scheme's mean and covariance, in the fields' own units."""
    steps = _SchemeSteps(cell)
    own = slice(cell.unknowns)
    step, noise_maps = steps.maps(steps.later)
    size = len(step) - 1
    loss = np.eye(size) - step[:-1, :-1]
    of_state = np.linalg.solve(loss, step[:-1, -1])
    mean = np.append(of_state, 1)

    def excited(p: np.ndarray) -> np.ndarray:
        return np.asarray(solve_discrete_lyapunov(step[:-1, :-1], _noise(noise_maps, p)[:-1, :-1]))

    covariance = fixed_point(excited(np.outer(mean, mean)), lambda c: excited(np.pad(c, (0, 1))))
    return None if covariance is None else Moments(mean[own], covariance[own, own])


def _pade_roots(degree: int, other: int) -> np.ndarray:
    return np.roots(
        [math.comb(degree, k) * math.factorial(degree + other - k) for k in range(degree, -1, -1)]
    )


def _pade_step(generator: sparse.sparray) -> Map:
    """Approximate the exponential by an L-stable Padé approximant of order 13."""
    zeros = _pade_roots(_PADE_DEGREE - 1, _PADE_DEGREE)
    poles = -_pade_roots(_PADE_DEGREE, _PADE_DEGREE - 1)
    solvers = [
        splu(sparse.csc_array(sparse.eye_array(generator.shape[0]) - generator / pole)) for pole in poles
    ]

    def step(p: np.ndarray) -> np.ndarray:
        flat = p.ravel().astype(complex)
        for solver, pole, zero in zip(solvers, poles, [*zeros, math.inf], strict=True):
            # (1 − x/zero)/(1 − x/pole) in partial fractions, which needs no product with the stiff matrix.
            flat = pole / zero * flat + (1 - pole / zero) * solver.solve(flat)
        return np.asarray(flat.real.reshape(p.shape))

    return step


def equation_moments(cell: Cell) -> Iterator[np.ndarray]:
    """Yield P of the cell's system of SDEs at each of the cell's recorded times."""
    system = scaled_system(cell.problem, cell.grid, cell.sigma)
    sigma = cell.sigma
    part, p = _with_constant(system), _initial_moments(system)
    drift = sparse.csr_array(part.reaction - part.operator)
    eye = sparse.eye_array(len(p))
    spread = sparse.hstack([eye] * (len(part.noise) // len(p)))
    g = sparse.csr_array(part.noise)
    noise = (
        sparse.kron(spread, spread)
        @ sparse.diags_array(sigma**2 * part.covariance.ravel())
        @ sparse.kron(g, g)
    )
    generator = sparse.kron(drift, eye) + sparse.kron(eye, drift) + noise
    # The steps resolve all but the stiff modes, which die out in them as they should.
    slopes = abs(part.reaction[:, :-1]).sum(axis=1).max() + abs(system.spectrum.min(axis=1)).max()
    gains = sigma**2 * part.covariance.max() * abs(part.noise[:, :-1]).sum(axis=1).max() ** 2
    step_of_length = lru_cache(maxsize=2)(lambda length: _pade_step(generator * length))
    yield p
    for sample, time in enumerate(np.diff(sample_steps(cell.steps, cell.samples)) * cell.dt):
        count = max(_FIRST_PADE_STEPS * (sample < _FIRST_SAMPLES), math.ceil(time * (2 * slopes + gains)), 1)
        for _ in range(count):
            p = step_of_length(time / count)(p)
        yield p


class _ExactStep:
    """The SDEs' propagator Φ over one step: its mean, and its products with the step's increments."""

    def __init__(self, part: Linearisation, sigma: float, dt: float) -> None:
        self.drift = (part.reaction - part.operator) * dt
        self.size = len(part.operator)
        self.noise = sigma * part.noise
        self.covariance = dt * part.covariance
        self.mean = expm(self.drift)
        self._known = dict[bytes, np.ndarray]()

    def _rows(self, increments: list[int]) -> np.ndarray:
        """Return the covariance's rows for these increments, whose numbers leave out the appended 1."""
        return np.asarray(self.covariance[[own + own // (self.size - 1) for own in increments]])

    def _tilt(self, row: np.ndarray) -> np.ndarray:
        return np.asarray((row[:, None] * self.noise).reshape(-1, self.size, self.size).sum(axis=0))

    def _with_exponential(self, increment: int, rate: float) -> np.ndarray:
        """Return the product with exp(rate·ξ) of mean 1, less its orders up to 2."""
        row = rate * self._rows([increment])[0]
        if (key := b"exp" + row.tobytes()) not in self._known:
            lower = sum(rate**k * self._iterated_integral([increment] * k) for k in (1, 2))
            self._known[key] = expm(self.drift + self._tilt(row)) - self.mean - lower
        return self._known[key]

    def _iterated_integral(self, increments: list[int]) -> np.ndarray:
        """Integrate by Van Loan's block exponential. By Girsanov, each increment tilts the drift."""
        rows = self._rows(increments)
        if rows.tobytes() not in self._known:
            blocks = np.kron(np.eye(len(rows) + 1), self.drift).reshape([len(rows) + 1, self.size] * 2)
            for k, row in enumerate(rows):
                blocks[k, :, k + 1] = self._tilt(row)
            whole = expm(blocks.reshape((len(rows) + 1) * self.size, -1))
            self._known[rows.tobytes()] = whole[: self.size, -self.size :].copy()
        return self._known[rows.tobytes()]

    def products(self, part: RandomPart) -> np.ndarray:
        """Return E[η·Φ] for each of the part's random numbers η."""
        if rest := part.rest:
            if not rest.is_exponential:
                raise NotExactError(NoTheory.STEP_NOT_LINEAR)
            return rest.mean[:, None, None] * np.array(
                list(map(self._with_exponential, part.first, rest.rate))
            )
        if part.second is None:
            return np.array([self._iterated_integral([a]) for a in part.first])
        pairs = zip(part.first, part.second, strict=True)
        return np.array([self._iterated_integral([a, b]) + self._iterated_integral([b, a]) for a, b in pairs])


@lru_cache(maxsize=2)
def _exact_step(system: System, sigma: float, dt: float) -> _ExactStep:
    return _ExactStep(_with_constant(system), sigma, dt)


def cross_moments(cell: Cell) -> Iterator[np.ndarray]:
    """Yield E[U·U*ᵀ] at each recorded step, where U* solves the system of SDEs on the same path."""
    steps = _SchemeSteps(cell)
    ito = scaled_system(cell.problem, cell.grid, cell.sigma)
    exact = _exact_step(ito, cell.sigma, cell.dt)

    def crossed(step: Polynomial) -> Map:
        parts = [(part, exact.products(part)) for part in step.parts if part.right.any()]

        def taken(c: np.ndarray) -> np.ndarray:
            random = (
                part.left @ (products @ (part.right @ c)[..., None])[..., 0] for part, products in parts
            )
            return np.asarray(sum(random, step.mean @ c @ exact.mean.T))

        return taken

    start = steps.extended(_initial_moments(system_of(cell.scaled, cell.grid)))
    return (c[steps.places] for c in _at_samples(cell, start, crossed(steps.first), crossed(steps.later)))
