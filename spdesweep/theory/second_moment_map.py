"""A scheme's step on a linear problem, from its stages: a matrix that is a polynomial in the increments ξ.

Its mean, its parts of first and second order in ξ and the rest are uncorrelated, so each adds its own term to
E[ZZᵀ].
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from spdesweep.reasons import NoTheory
from spdesweep.schemes.method import DW, degree_in
from spdesweep.symbolic.expressions import Expr
from spdesweep.theory.hermite import Rest, covariance_of, expansion
from spdesweep.theory.linear_step import Linearisable, LinearStep, NotExactError
from spdesweep.theory.linearisation import Linearisation
from spdesweep.theory.quadrature import StepAtPoints, agreed, rules_for

_MOST_PRODUCTS = 2048
_MOST_ENTRIES = 3e7


class NoiseMap(NamedTuple):
    """P ↦ left·(weights⊙(right·P·rightᵀ))·leftᵀ. A diagonal `right` is part of the weights, and None."""

    left: np.ndarray
    weights: np.ndarray
    right: np.ndarray | None

    def inner(self, p: np.ndarray) -> np.ndarray:
        return np.asarray(self.weights * (p if self.right is None else self.right @ p @ self.right.T))

    @property
    def reads_only_variances(self) -> bool:
        return self.right is None and _is_diagonal(self.weights)


class RandomPart(NamedTuple):
    """left·diag(η)·right, where η is ξ[first], the centred ξ[first]·ξ[second], or a `rest`."""

    left: np.ndarray
    right: np.ndarray
    first: np.ndarray
    second: np.ndarray | None = None
    rest: Rest | None = None

    @property
    def order(self) -> int:
        return 3 if self.rest else 1 if self.second is None else 2


class Polynomial(NamedTuple):
    mean: np.ndarray
    parts: list[RandomPart]

    def times(self, matrix: np.ndarray) -> "Polynomial":
        parts = [part._replace(left=left) for part in self.parts if (left := matrix @ part.left).any()]
        return Polynomial(matrix @ self.mean, parts)

    def by_row(self, factors: np.ndarray) -> "Polynomial":
        parts = [part._replace(left=factors[:, None] * part.left) for part in self.parts if factors.any()]
        return Polynomial(factors[:, None] * self.mean, parts)


def _is_diagonal(matrix: np.ndarray) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.count_nonzero(matrix) == np.count_nonzero(
        matrix.diagonal()
    )


def _sum(polynomials: list[Polynomial]) -> Polynomial:
    merged: dict[object, RandomPart] = {}
    for part in (part for polynomial in polynomials for part in polynomial.parts):
        key = *(None if array is None else array.tobytes() for array in part[1:4]), id(part.rest)
        merged[key] = part._replace(left=part.left + merged[key].left) if key in merged else part
    return Polynomial(np.sum([polynomial.mean for polynomial in polynomials], axis=0), list(merged.values()))


def _noise_maps(parts: list[RandomPart], covariance: np.ndarray) -> list[NoiseMap]:
    noise_maps = []
    for order in (1, 2, 3):
        if not (group := [p for p in parts if p.order == order and p.right.any() and p.left.any()]):
            continue
        i = np.concatenate([p.first for p in group])
        right = np.vstack([p.right for p in group])
        if len(i) > _MOST_PRODUCTS:
            raise NotExactError(NoTheory.TOO_MANY_PRODUCTS)
        weights = covariance[np.ix_(i, i)]
        if order == 3:
            weights = covariance_of([p.rest for p in group if p.rest], weights)
        if order == 2:
            j = np.concatenate([p.second for p in group if p.second is not None])
            crossed = covariance[np.ix_(i, j)] * covariance[np.ix_(j, i)]
            weights = weights * covariance[np.ix_(j, j)]
            weights = weights + crossed
        left = np.hstack([p.left for p in group])
        if _is_diagonal(right):
            noise_maps.append(NoiseMap(left, weights * np.outer(right.diagonal(), right.diagonal()), None))
        else:
            noise_maps.append(NoiseMap(left, weights, right))
    return noise_maps


def _times_increments(value: Polynomial, size: int, covariance: np.ndarray) -> Polynomial:
    channels = len(value.mean)
    spread = np.tile(np.eye(size), channels // size)
    mean = np.zeros((size, value.mean.shape[1]))
    parts = [RandomPart(spread, value.mean, np.arange(channels))]
    for part in value.parts:
        if part.order > 1:
            raise NotExactError(NoTheory.HIGHER_ORDER)
        i, j = np.nonzero(part.left)
        left = spread[:, i] * part.left[i, j]
        right = part.right[j]
        mean += left * covariance[i, part.first[j]] @ right
        parts.append(RandomPart(left, right, i, part.first[j]))
    return Polynomial(mean, parts)


def noise_maps_of(problem: Linearisation, sigma: float) -> list[NoiseMap]:
    """Return the noise's terms in the second moment's equation for the system of SDEs."""
    noise = _times_increments(
        Polynomial(sigma * problem.noise, []), len(problem.operator), problem.covariance
    )
    return _noise_maps(noise.parts, problem.covariance)


class PolynomialStep(LinearStep[Polynomial]):
    """A step as a matrix that is a polynomial in the increments.

    Given `sources`, the value of each kind of atom at the state 0, it maps the state with a 1 appended.
    """

    def __init__(
        self, part: Linearisation, step: Linearisable, sources: Mapping[str, np.ndarray] | None = None
    ) -> None:
        super().__init__(part, step)
        self.covariance = step.dt * part.covariance
        self.sources = sources or {}
        self.columns = 0

    def given(self, index: int, count: int) -> Polynomial:
        self.columns = count * self.size + bool(self.sources)
        return Polynomial(np.eye(self.size, self.columns, index * self.size), [])

    def source(self, kind: str) -> Polynomial | None:
        if not np.any(self.sources.get(kind, 0)):
            return None
        return Polynomial(np.outer(self.sources[kind], np.arange(self.columns) == self.columns - 1), [])

    def times(self, matrix: np.ndarray, value: Polynomial) -> Polynomial:
        return value.times(matrix)

    def times_increments(self, value: Polynomial) -> Polynomial:
        return _times_increments(value, self.size, self.covariance)

    def scaled(self, coefficient: Expr, value: Polynomial) -> Polynomial:
        if not (degree := degree_in(coefficient, DW) if self.step.sigma else 0):
            return value.by_row(self.coefficient(coefficient))
        factors, rest = expansion(partial(self.coefficient, coefficient), self.covariance.diagonal(), degree)
        if degree > 1 and value.parts:
            raise NotExactError(NoTheory.HIGHER_ORDER)
        each, eye = np.arange(self.size), np.eye(self.size)
        higher = [RandomPart(np.diag(factors[2]), value.mean, each, each)] if degree > 1 else []
        higher += [RandomPart(eye, value.mean, each, rest=rest)] if rest else []
        first = self.times_increments(value).by_row(factors[1])
        return _sum([value.by_row(factors[0]), first._replace(parts=first.parts + higher)])

    def total(self, values: list[Polynomial]) -> Polynomial:
        return _sum(values)

    def solved(self, matrix: np.ndarray, value: Polynomial) -> Polynomial:
        parts = Polynomial(np.eye(self.size), value.parts).times(np.linalg.inv(matrix)).parts
        return Polynomial(np.linalg.solve(matrix, value.mean), parts)

    def stacked(self, values: list[Polynomial]) -> Polynomial:
        places = np.eye(len(values) * self.size).reshape(-1, len(values), self.size).swapaxes(0, 1)
        return _sum([value.times(place) for value, place in zip(values, places, strict=True)])

    def maps(self, step: Polynomial) -> tuple[np.ndarray, list[NoiseMap]]:
        """Return a step's mean, and what its random part adds to E[ZZᵀ]."""
        return step.mean, _noise_maps(step.parts, self.covariance)


def _by_quadrature(part: Linearisation, step: Linearisable) -> tuple[np.ndarray, list[NoiseMap]]:
    values, vectors = np.linalg.eigh(step.dt * part.covariance)
    root = (vectors * np.sqrt(abs(values)))[:, values > 1e-13 * values[-1]]
    found = []
    for points, weights in rules_for(step.method, root.shape[1]):
        if len(points) * part.operator.size > _MOST_ENTRIES:
            raise NotExactError(NoTheory.HIGHER_ORDER)
        matrices = StepAtPoints(part, step, points @ root.T).taken()
        mean = np.tensordot(weights, matrices, 1)
        flat = ((matrices - mean) * np.sqrt(weights)[:, None, None]).reshape(len(points), -1)
        found.append((mean, *np.linalg.svd(flat, full_matrices=False)[1:]))
    agreed([own[1][:1] for own in found])
    mean, sizes, shapes = found[0]
    kept = (sizes[:, None] * shapes)[sizes > 1e-8 * sizes[0]].reshape(-1, *mean.shape)
    return mean, [NoiseMap(matrix, np.ones(mean.shape), None) for matrix in kept]


def step_of(part: Linearisation, step: Linearisable) -> tuple[np.ndarray, list[NoiseMap]]:
    """Return the mean of one step's matrix, and what its random part adds to E[ZZᵀ]."""
    own = PolynomialStep(part, step)
    try:
        return own.maps(own.taken())
    except NotExactError as error:
        if error.code is not NoTheory.HIGHER_ORDER:
            raise
    return _by_quadrature(part, step)
