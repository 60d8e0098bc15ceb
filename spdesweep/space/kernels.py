"""A covariance that the user gives as an expression of the distance."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from spdesweep.blas import one_blas_thread
from spdesweep.space.covariances import (
    MOST_TORUS_NODES,
    KarhunenLoeve,
    expansion_on_torus,
    lags_round,
    ring_sizes,
    without_round_off,
)
from spdesweep.space.grid import Grid
from spdesweep.space.operators import MOST_DENSE_NODES
from spdesweep.symbolic.expressions import Expr, evaluate

# The cell at a singularity is cut towards it this many times.
_HALVINGS = 300
_POINTS = 8
_ROOMS = (0, 2, 4, 8)


class KernelError(ValueError):
    """A kernel is no covariance on this grid."""


class DenseRoot(NamedTuple):
    """A covariance that no torus holds, as a matrix [node, normal] times its transpose."""

    matrix: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.ones(self.matrix.shape[1])

    def root(self, grid: Grid) -> np.ndarray:
        return self.matrix

    def between(self, grid: Grid, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(np.sum(self.matrix[first] * self.matrix[second], axis=1))


def _at(kernel: Expr, r: np.ndarray | float) -> np.ndarray:
    return np.broadcast_to(evaluate([kernel], lambda _: np.asarray(r))[0], np.shape(r))


def is_singular(kernel: Expr) -> bool:
    """Tell whether the kernel is infinite at 0. One that is 0/0 there, as sin(r)/r is, takes its limit."""
    at_zero, near, nearer = _at(kernel, np.array([0, 1e-30, 1e-60]))
    return not (np.isfinite(at_zero) or abs(near - nearer) < 1e-9 * abs(near))


def _moments(kernel: Expr, grid: Grid, corners: list[np.ndarray], size: np.ndarray | float) -> np.ndarray:
    """Integrate the kernel over boxes of offsets, against the hat of each corner of their unit cell."""
    points, weights = leggauss(_POINTS)
    count = len(grid.axes)
    total = np.zeros((2,) * count + np.broadcast(*corners).shape)
    for choice in itertools.product(range(_POINTS), repeat=count):
        offsets = [corner + size * (points[k] + 1) / 2 for corner, k in zip(corners, choice, strict=True)]
        wrapped = (
            np.minimum(s, a.size - s) if a.is_ring else s for s, a in zip(offsets, grid.axes, strict=True)
        )
        r = np.sqrt(sum((s * axis.dx) ** 2 for s, axis in zip(wrapped, grid.axes, strict=True)))
        value = _at(kernel, r) * math.prod(weights[k] * size / 2 for k in choice)
        for ends in np.ndindex((2,) * count):
            total[ends] += value * math.prod(
                s % 1 if end else 1 - s % 1 for s, end in zip(offsets, ends, strict=True)
            )
    return total


def _cell_averages(kernel: Expr, grid: Grid, lags: list[np.ndarray]) -> np.ndarray:
    """Average the kernel over two cells, which weighs it by a hat around their lag."""
    count = len(lags)
    sizes = 0.5 ** np.arange(1, _HALVINGS + 1)
    moments = _moments(kernel, grid, lags, 1.0)
    boxes = itertools.islice(np.ndindex((2,) * count), 1, None)
    shells = sum(_moments(kernel, grid, [end * sizes for end in box], sizes) for box in boxes)
    if not abs(np.asarray(shells)[..., -1]).max() <= 1e-6 * abs(np.sum(shells, axis=-1)).max():
        raise KernelError(
            f"has no average over a cell. Near 0 it must grow more slowly than r^-{count - 0.1:g}."
        )
    moments.reshape(*moments.shape[:count], -1)[..., 0] = np.sum(shells, axis=-1)
    for along in range(count):
        near, far = (np.moveaxis(part, -1 - along, 0) for part in moments)
        moments = np.moveaxis(np.concatenate([2 * near[:1], near[1:] + far[:-1]]), 0, -1 - along)
    return moments


def _at_lags(kernel: Expr, grid: Grid, counts: list[int]) -> np.ndarray:
    """Tabulate Q for these many lags along each axis, with x last."""
    lags = np.meshgrid(*(np.arange(count, dtype=float) for count in counts), sparse=True)
    if is_singular(kernel):
        values = _cell_averages(kernel, grid, list(lags))
    else:
        r = np.sqrt(sum((lag * axis.dx) ** 2 for lag, axis in zip(lags, grid.axes, strict=True)))
        values = np.where((r == 0) & np.isnan(_at(kernel, r)), _at(kernel, 1e-60), _at(kernel, r))
    return values


@one_blas_thread()
def _dense_root(kernel: Expr, grid: Grid) -> DenseRoot:
    places = np.indices(grid.shape).reshape(len(grid.axes), -1)
    lags = []
    for place, axis in zip(places, grid.axes[::-1], strict=True):
        lag = abs(place - place[:, None])
        lags.append(np.minimum(lag, axis.size - lag) if axis.is_ring else lag)
    covariance = _at_lags(kernel, grid, [int(lag.max()) + 1 for lag in lags[::-1]])[tuple(lags)]
    if not np.isfinite(covariance).all():
        raise KernelError("is not finite at every distance between two nodes. Keep r inside its domain.")
    values, vectors = np.linalg.eigh(covariance)
    if values[0] < -1e-11 * values[-1] or values[-1] <= 0:
        raise KernelError(_indefinite(values[0], values[-1], grid))
    root = (vectors * np.sqrt(abs(values)))[:, values > 1e-14 * values[-1]]
    # The eigenvectors of a repeated eigenvalue are arbitrary. Cholesky's factor in a fixed basis is not.
    basis = np.random.default_rng(0).standard_normal(root.shape[::-1])
    turn, triangle = np.linalg.qr((basis @ root).T)
    return DenseRoot(root @ (turn * np.copysign(1, np.diag(triangle))))


def _indefinite(least: float, largest: float, grid: Grid) -> str:
    found = f"at Δx = {grid.dx:g} its least eigenvalue is {least:.4g}, and its largest {largest:.4g}"
    fix = "On a ring r is the shorter way round. " if any(grid.domain.wraps_round) else ""
    return f"is not positive semidefinite: {found}. {fix}Give a covariance, such as exp(-r) or r^-0.5."


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def kernel_expansion(kernel: Expr, grid: Grid) -> KarhunenLoeve | DenseRoot:
    """Expand a kernel on the first torus on which it is a covariance, or else by its eigenvectors."""
    longest = max(axis.length for axis in grid.axes)
    least = (math.nan, math.nan)
    for sizes in dict.fromkeys(tuple(ring_sizes(grid, room * longest)) for room in _ROOMS):
        if math.prod(sizes) <= MOST_TORUS_NODES:
            row = _at_lags(kernel, grid, [size // 2 + 1 for size in sizes])[
                np.ix_(*map(lags_round, sizes[::-1]))
            ]
            waves, variance = expansion_on_torus(row)
            variance = variance * row.flat[0]
            if variance.max() > 0 and np.minimum(variance, 0).mean() > -1e-13 * row.flat[0]:
                return without_round_off(KarhunenLoeve(waves, variance))
            least = variance.min(), variance.max()
    if grid.size <= MOST_DENSE_NODES:
        return _dense_root(kernel, grid)
    if all(grid.domain.wraps_round):
        raise KernelError(_indefinite(*least, grid))
    raise KernelError(
        f"is no covariance on any torus that was tried, and is then served on up to {MOST_DENSE_NODES:,} "
        "nodes, "
        f"not {grid.size:,}. Use a larger dx, or a kernel that decays sooner."
    )
