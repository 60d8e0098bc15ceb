"""A coloured noise as a sum of waves, each with an independent normal weight.

A covariance that depends on distance alone is the leading block of one on a larger ring or torus, whose
eigenvectors are sines and cosines.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from spdesweep.space.axis import Axis, AxisNodes
from spdesweep.space.boundaries import PERIODIC
from spdesweep.space.grid import Grid
from spdesweep.space.modes import FourierModes

KERNELS = {"exponential": lambda r: np.exp(-r), "gaussian": lambda r: np.exp(-r * r / 2)}
# In correlation lengths. Further apart, the Gaussian kernel is below round-off.
_GAUSSIAN_REACH = 8.6
_MOST_IMAGES = 20
_ROUND_OFF = 1e-17
MOST_TORUS_NODES = 2**22


class KarhunenLoeve(NamedTuple):
    """Products of a wave along each axis. Their variances have the waves along x last."""

    waves: tuple[FourierModes, ...]
    variance: np.ndarray

    def pruned(self) -> "KarhunenLoeve":
        """Drop the waves whose weight is below the round-off of the largest."""
        plane = np.atleast_2d(self.variance > _ROUND_OFF**2 * self.variance.max())
        kept = [np.asarray(plane.any(axis=along)) for along in range(len(self.waves))]
        return KarhunenLoeve(
            tuple(map(FourierModes.only, self.waves, kept)), self.variance[np.ix_(*kept[::-1])]
        )

    def root(self, grid: Grid) -> np.ndarray:
        """Return the matrix [node, wave] whose product with its transpose is Q."""
        dense = [waves.at(np.arange(axis.size)) for waves, axis in zip(self.waves, grid.axes, strict=True)]
        return np.asarray(reduce(np.kron, dense[::-1]) * np.sqrt(self.variance.ravel()))

    def between(self, grid: Grid, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return Q between each two nodes."""
        total = self.variance
        places = list[np.ndarray]()
        ends = (np.unravel_index(own, grid.shape)[::-1] for own in (first, second))
        for waves, *along in zip(self.waves, *ends, strict=True):
            (i, j), place = np.unique(along, axis=1, return_inverse=True)
            total = (total @ (waves.at(i) * waves.at(j)).T).T
            places = [place.ravel(), *places]
        return np.asarray(total[tuple(places)])

    def at_nodes(self, grid: Grid) -> np.ndarray:
        """Return Qᵢᵢ at each node."""
        total = self.variance
        for waves, axis in zip(self.waves, grid.axes, strict=True):
            total = waves.squares(total, axis.size).T
        return total.ravel()


def _ring_size(axis: Axis, room: float) -> int:
    from scipy.fft import next_fast_len

    return axis.size if axis.is_ring else 2 * next_fast_len((axis.size + math.ceil(room) + 1) // 2, real=True)


def ring_sizes(grid: Grid, room: float) -> list[int]:
    """Return the nodes of a torus that holds the grid, and this distance or the grid's own beside it."""
    return [_ring_size(axis, max(round(room / axis.dx, 6), axis.size)) for axis in grid.axes]


def lags_round(size: int) -> np.ndarray:
    return np.asarray(np.minimum(np.arange(size), size - np.arange(size)))


def _gaussian_images(size: int, unit: float) -> np.ndarray:
    """Sum the Gaussian kernel over its images round a ring. A wide kernel's sum is flat."""
    images = math.ceil(_GAUSSIAN_REACH / (size * unit))
    lag = np.arange(size)
    if images > _MOST_IMAGES:
        return np.full(size, math.sqrt(2 * math.pi) / (size * unit))
    return np.sum([KERNELS["gaussian"]((lag + size * image) * unit) for image in range(-images, images)], 0)


def _ring_row(covariance: str, axis: Axis, unit: float) -> np.ndarray:
    if covariance == "gaussian":
        return _gaussian_images(_ring_size(axis, _GAUSSIAN_REACH / unit), unit)
    lag = lags_round(size := _ring_size(axis, axis.size))
    # Further images only scale the sum of these two.
    return np.asarray(np.exp(-lag * unit) + axis.is_ring * np.exp((lag - size) * unit))


def _as_mixture(grid: Grid, sizes: Sequence[int], length: float) -> np.ndarray:
    """Sum the images of exp(−r) = ∫ (πs)^(−½)·exp(−s − r²/4s) ds, each Gaussian axis by axis."""
    s = np.exp(np.arange(-70, 4, 0.25))
    factors = []
    for axis, size in zip(grid.axes, sizes, strict=True):
        units = axis.dx / length / np.sqrt(2 * s)
        rows = (
            _gaussian_images(size, u) if axis.is_ring else KERNELS["gaussian"](lags_round(size) * u)
            for u in units
        )
        factors.append(np.array(list(rows)))
    return np.asarray(factors[1].T * np.sqrt(s) * np.exp(-s) @ factors[0])


def _cut_off(sizes: Sequence[int], units: Sequence[float], diameter: float) -> np.ndarray:
    """Continue the kernel by a parabola that is flat after one more ℓ: the cut-off embedding."""
    level = math.exp(-diameter) / 2
    total = np.zeros(sizes[::-1])
    for x in (lags_round(sizes[0]), sizes[0] - lags_round(sizes[0])):
        for y in (lags_round(sizes[1]), sizes[1] - lags_round(sizes[1])):
            r = np.hypot(x * units[0], y[:, None] * units[1])
            total += np.where(r < diameter, np.exp(-r) - level, level * np.maximum(diameter + 1 - r, 0) ** 2)
    return total + level


def _tori(grid: Grid, length: float) -> Iterator[np.ndarray]:
    """Yield the exponential kernel on ever larger tori. On too small a torus it is no covariance."""
    units = [axis.dx / length for axis in grid.axes]
    room = 0.0
    diameter = math.hypot(*(a.size * a.dx / length for a in grid.axes))
    tried = list[int]()
    while math.prod(sizes := ring_sizes(grid, room * length)) <= MOST_TORUS_NODES:
        if room >= diameter + 1 and PERIODIC not in grid.domain.boundaries:
            yield _cut_off(sizes, units, diameter)
        elif sizes != tried:
            yield _as_mixture(grid, sizes, length)
        room = max(1.3 * room, 1)
        tried = sizes


def expansion_on_torus(row: np.ndarray) -> KarhunenLoeve:
    """Diagonalise a circulant covariance from its first row, whose entries may have any scale."""
    waves = tuple(AxisNodes(0.0, size, size, (PERIODIC, PERIODIC)).modes() for size in row.shape[::-1])
    variance = np.fft.rfftn(row / row.flat[0]).real[np.ix_(*(w.frequency for w in waves[::-1]))]
    return KarhunenLoeve(waves, variance)


def without_round_off(expansion: KarhunenLoeve) -> KarhunenLoeve:
    is_real = expansion.variance > 1e-15 * expansion.variance.max()
    return expansion._replace(variance=np.where(is_real, expansion.variance, 0)).pruned()


@lru_cache(maxsize=16)
def stationary_expansion(covariance: str, correlation_length: float, grid: Grid) -> KarhunenLoeve | None:
    """Expand a stationary covariance by circulant embedding, or return None if the torus is too large."""
    if _is_separable(covariance, grid):
        own = [
            without_round_off(expansion_on_torus(_ring_row(covariance, axis, axis.dx / correlation_length)))
            for axis in grid.axes
        ]
        variance = reduce(np.multiply.outer, [expansion.variance for expansion in own[::-1]])
        return KarhunenLoeve(tuple(expansion.waves[0] for expansion in own), variance)
    for expansion in map(expansion_on_torus, _tori(grid, correlation_length)):
        if np.minimum(expansion.variance, 0).mean() > -1e-13:
            return without_round_off(expansion)
    return None


def _is_separable(covariance: str, grid: Grid) -> bool:
    return covariance == "gaussian" or not grid.is_rectangle


def has_embedding(covariance: str, correlation_length: float, grid: Grid) -> bool:
    """Tell whether the covariance has a circulant embedding of at most `MOST_TORUS_NODES` nodes."""
    return (
        _is_separable(covariance, grid)
        or stationary_expansion(covariance, correlation_length, grid) is not None
    )
