"""A step's matrices at the points of a quadrature over its increments, where few of these are independent."""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from spdesweep.reasons import NoTheory
from spdesweep.schemes.method import Method
from spdesweep.symbolic.expressions import Expr
from spdesweep.theory.linear_step import Linearisable, LinearStep, NotExactError

_MOST_POINTS = 70_000
# Two Gauss rules of these sizes must agree on a step that is no polynomial in several increments.
_GAUSS_SIZES = (32, 40)


class Rule(NamedTuple):
    """Standard normals as [point, normal], and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray


@cache
def fine_rule() -> Rule:
    """Return a rule for one normal that serves kinks, and exponentials of up to 10 times it."""
    half = np.append(np.arange(0, 8, 1 / 32), np.arange(8, 30.1, 0.25))
    edges = np.append(-half[:0:-1], half)
    points, weights = leggauss(4)
    x = (edges[:-1, None] + np.outer(np.diff(edges), points + 1) / 2).ravel()
    density = np.outer(np.diff(edges), weights).ravel() * np.exp(-x * x / 2)
    return Rule(x[:, None], density / density.sum())


def _gauss(size: int, normals: int) -> Rule:
    if size**normals > _MOST_POINTS:
        raise NotExactError(NoTheory.TOO_MANY_INCREMENTS)
    points, weights = hermegauss(size)
    choices = np.array(list(itertools.product(range(size), repeat=normals)), int)
    return Rule(points[choices], np.prod(weights[choices] / weights.sum(), axis=1))


def rules_for(method: Method, normals: int) -> Iterator[Rule]:
    """Yield rules for the mean of the step's square: one that is exact, or else two that must agree."""
    degree = method.noise_degree if normals else 0
    # A two-step scheme computes its old noise a step ahead.
    degree = max(degree, method.old_noise_degree) if normals else degree
    if degree < math.inf:
        yield _gauss(int(degree) + 1, normals)
    elif normals == 1:
        yield fine_rule()
        yield Rule(*(part[abs(fine_rule().points[:, 0]) < 28] for part in fine_rule()))
    else:
        yield from (_gauss(size, normals) for size in _GAUSS_SIZES)


def agreed(results: list[np.ndarray]) -> np.ndarray:
    if not np.allclose(results[0], results[-1], rtol=1e-7, atol=1e-9 * abs(results[0]).max()):
        raise NotExactError(NoTheory.QUADRATURE_UNSETTLED)
    return results[0]


class StepAtPoints(LinearStep[np.ndarray]):
    """A step as matrices [point, ..., row, column], for increments [point, ..., channel and unknown]."""

    def __init__(self, part: Any, step: Linearisable, increments: np.ndarray) -> None:
        super().__init__(part, step)
        self.increments = increments * bool(step.sigma)

    def given(self, index: int, count: int) -> np.ndarray:
        return np.eye(self.size, count * self.size, index * self.size)

    def times(self, matrix: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.asarray(matrix * value if matrix.shape[-2:] == (1, 1) else matrix @ value)

    def times_increments(self, value: np.ndarray) -> np.ndarray:
        product = self.increments[..., None] * value
        return np.asarray(product.reshape(*product.shape[:-2], -1, self.size, product.shape[-1]).sum(axis=-3))

    def scaled(self, coefficient: Expr, value: np.ndarray) -> np.ndarray:
        return np.asarray(self.coefficient(coefficient, self.increments[..., : self.size])[..., None] * value)

    def total(self, values: list[np.ndarray]) -> np.ndarray:
        return np.asarray(sum(values))

    def solved(self, matrix: np.ndarray, value: np.ndarray) -> np.ndarray:
        return self.times(np.linalg.inv(matrix), value)

    def stacked(self, values: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(np.broadcast_arrays(*values), axis=-2)
