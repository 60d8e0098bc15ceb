"""A scheme's step on a linear problem, from its stages: a matrix that is a polynomial in the increments ξ.

Its mean and its parts of first and second order in ξ are uncorrelated, so each adds its own term to E[ZZᵀ].
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from spdesweep.schemes.stages import PHI_FUNCTIONS, Method, Term
from spdesweep.theory.linearisation import Linearisation

_MOST_PRODUCTS = 2048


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
    """left·diag(η)·right, where η is ξ[first], or with `second` the centred product ξ[first]·ξ[second]."""

    left: np.ndarray
    right: np.ndarray
    first: np.ndarray
    second: np.ndarray | None = None


class Polynomial(NamedTuple):
    mean: np.ndarray
    parts: list[RandomPart]

    def times(self, factor: np.ndarray | float) -> "Polynomial":
        return Polynomial(
            np.dot(factor, self.mean), [p._replace(left=np.dot(factor, p.left)) for p in self.parts]
        )


def _is_diagonal(matrix: np.ndarray) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.count_nonzero(matrix) == np.count_nonzero(
        matrix.diagonal()
    )


def _sum(polynomials: list[Polynomial]) -> Polynomial:
    merged: dict[object, RandomPart] = {}
    for part in (part for polynomial in polynomials for part in polynomial.parts):
        key = tuple(None if array is None else array.tobytes() for array in part[1:])
        merged[key] = part._replace(left=part.left + merged[key].left) if key in merged else part
    return Polynomial(np.sum([polynomial.mean for polynomial in polynomials], axis=0), list(merged.values()))


def _noise_maps(parts: list[RandomPart], covariance: np.ndarray) -> list[NoiseMap]:
    noise_maps = []
    for is_product in (False, True):
        if not (group := [p for p in parts if (p.second is not None) == is_product and p.right.any()]):
            continue
        i, right = np.concatenate([p.first for p in group]), np.vstack([p.right for p in group])
        if len(i) > _MOST_PRODUCTS:
            raise ValueError("too many products of increments")
        weights = covariance[np.ix_(i, i)]
        if is_product:
            j = np.concatenate([p.second for p in group if p.second is not None])
            weights = weights * covariance[np.ix_(j, j)] + covariance[np.ix_(i, j)] * covariance[np.ix_(j, i)]
        left = np.hstack([p.left for p in group])
        if _is_diagonal(right):
            noise_maps.append(NoiseMap(left, weights * np.outer(right.diagonal(), right.diagonal()), None))
        else:
            noise_maps.append(NoiseMap(left, weights, right))
    return noise_maps


def _noise(problem: Linearisation, value: Polynomial, covariance: np.ndarray) -> Polynomial:
    channels, size = problem.noise.shape
    spread, mean = np.tile(np.eye(size), channels // size), np.zeros((size, size))
    parts = [RandomPart(spread, problem.noise @ value.mean, np.arange(channels))]
    for part in value.parts:
        if part.second is not None:
            raise ValueError("the step is of third order in the increments")
        between = problem.noise @ part.left
        i, j = np.nonzero(between)
        left, right = spread[:, i] * between[i, j], part.right[j]
        mean += left * covariance[i, part.first[j]] @ right
        parts.append(RandomPart(left, right, i, part.first[j]))
    return Polynomial(mean, parts)


def _milstein(problem: Linearisation, value: Polynomial) -> Polynomial:
    if value.parts or problem.milstein is None:
        raise ValueError("the step is of third order in the increments")
    each = np.arange(len(value.mean))
    return Polynomial(
        0 * value.mean, [RandomPart(np.eye(len(each)) / 2, problem.milstein @ value.mean, each, each)]
    )


def _phi_function(name: str, z: np.ndarray) -> np.ndarray:
    if np.allclose(z, z.T, rtol=1e-13, atol=0):
        values, vectors = np.linalg.eigh(z)
        return np.asarray(vectors * PHI_FUNCTIONS[name](values) @ vectors.T)
    both = expm(np.block([[-z, np.eye(len(z))], [np.zeros((len(z), 2 * len(z)))]]))[: len(z)]
    return np.asarray(dict(zip(("decay", "phi"), np.hsplit(both, 2), strict=True))[name])


def noise_maps_of(problem: Linearisation, sigma: float) -> list[NoiseMap]:
    """Return the noise's terms in the second moment's equation for the system of SDEs."""
    start, covariance = Polynomial(np.eye(len(problem.operator)), []), sigma**2 * problem.covariance
    return _noise_maps(_noise(problem, start, covariance).parts, covariance) if sigma else []


class _PolynomialStep:
    """A step as a matrix that is a polynomial in the increments."""

    def __init__(self, problem: Linearisation, sigma: float, dt: float) -> None:
        self.problem, self.dt, self.is_noisy = problem, dt, sigma != 0
        self.identity, self.covariance = np.eye(len(problem.operator)), sigma**2 * dt * problem.covariance
        self.factors: dict[str, np.ndarray | float] = {"value": 1.0, "operator": -dt * problem.operator}
        self.factors |= dict.fromkeys(("reaction", "tamed"), dt * problem.reaction)
        self.phi_function = cache(lambda name: _phi_function(name, dt * problem.operator))

    def term(self, term: Term, weight: float, value: Polynomial) -> Polynomial | None:
        if term.kind in self.factors:
            value = value.times(weight * self.factors[term.kind])
        elif not self.is_noisy:
            return None
        elif term.kind == "noise":
            value = _noise(self.problem, value, self.covariance).times(weight)
        else:
            value = _milstein(self.problem, value).times(weight)
        return value.times(self.phi_function(term.through)) if term.through else value

    def total(self, terms: list[Polynomial]) -> Polynomial:
        return _sum(terms)

    def solve(self, operator: float, reaction: float, right_side: Polynomial) -> Polynomial:
        matrix = self.identity + self.dt * (
            operator * self.problem.operator - reaction * self.problem.reaction
        )
        solved = Polynomial(self.identity, right_side.parts).times(np.linalg.inv(matrix))
        return solved._replace(mean=np.linalg.solve(matrix, right_side.mean))


def polynomial_step(problem: Linearisation, sigma: float, method: Method, dt: float) -> Polynomial:
    step = _PolynomialStep(problem, sigma, dt)
    return method.applied(step, Polynomial(step.identity, []))


def step_of(
    problem: Linearisation, sigma: float, method: Method, dt: float
) -> tuple[np.ndarray, list[NoiseMap]]:
    """Return the mean of one step's matrix, and what its random part adds to E[ZZᵀ]."""
    mean, parts = polynomial_step(problem, sigma, method, dt)
    return mean, _noise_maps(parts, sigma**2 * dt * problem.covariance)
