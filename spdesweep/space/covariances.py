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
MOST_TORUS_NODES = 2**22


class KarhunenLoeve(NamedTuple):
    """Products of a wave along each axis. Their variances have the waves along x last."""

    waves: tuple[FourierModes, ...]
    variance: np.ndarray

    def pruned(self) -> "KarhunenLoeve":
        """Drop the waves that have no weight."""
        plane = np.atleast_2d(self.variance)
        kept = [np.asarray(plane.any(axis=along)) for along in range(len(self.waves))]
        return KarhunenLoeve(
            tuple(map(FourierModes.only, self.waves, kept)), self.variance[np.ix_(*kept[::-1])]
        )

    def root(self, grid: Grid) -> np.ndarray:
        """Return the matrix [node, wave] whose product with its transpose is Q."""
        dense = [waves.at(np.arange(axis.size)) for waves, axis in zip(self.waves, grid.axes, strict=True)]
        return np.asarray(reduce(np.kron, dense[::-1]) * np.sqrt(self.variance.ravel()))

    def at_nodes(self, grid: Grid) -> np.ndarray:
        """Return Qᵢᵢ at each node."""
        total = self.variance
        for waves, axis in zip(self.waves, grid.axes, strict=True):
            total = waves.squares(total, axis.size).T
        return total.ravel()


def _ring_size(axis: Axis, room: float) -> int:
    from scipy.fft import next_fast_len

    return axis.size if axis.is_ring else 2 * next_fast_len((axis.size + math.ceil(room) + 1) // 2, real=True)


def _lags(size: int) -> np.ndarray:
    return np.asarray(np.minimum(np.arange(size), size - np.arange(size)))


def _gaussian_images(size: int, unit: float) -> np.ndarray:
    """Sum the Gaussian kernel over its images round a ring. A wide kernel's sum is flat."""
    images, lag = math.ceil(_GAUSSIAN_REACH / (size * unit)), np.arange(size)
    if images > _MOST_IMAGES:
        return np.full(size, math.sqrt(2 * math.pi) / (size * unit))
    return np.sum([KERNELS["gaussian"]((lag + size * image) * unit) for image in range(-images, images)], 0)


def _ring_row(covariance: str, axis: Axis, unit: float) -> np.ndarray:
    if covariance == "gaussian":
        return _gaussian_images(_ring_size(axis, _GAUSSIAN_REACH / unit), unit)
    lag = _lags(size := _ring_size(axis, axis.size))
    # Further images only scale the sum of these two.
    return np.asarray(np.exp(-lag * unit) + axis.is_ring * np.exp((lag - size) * unit))


def _as_mixture(grid: Grid, sizes: Sequence[int], unit: float) -> np.ndarray:
    """Sum the images of exp(−r) = ∫ (πs)^(−½)·exp(−s − r²/4s) ds, each Gaussian axis by axis."""
    s, factors = np.exp(np.arange(-70, 4, 0.25)), []
    for axis, size in zip(grid.axes, sizes, strict=True):
        units = unit / np.sqrt(2 * s)
        rows = (
            _gaussian_images(size, u) if axis.is_ring else KERNELS["gaussian"](_lags(size) * u) for u in units
        )
        factors.append(np.array(list(rows)))
    return np.asarray(factors[1].T * np.sqrt(s) * np.exp(-s) @ factors[0])


def _cut_off(sizes: Sequence[int], unit: float, diameter: float) -> np.ndarray:
    """Continue the kernel by a parabola that is flat after one more ℓ: the cut-off embedding."""
    level, total = math.exp(-diameter) / 2, np.zeros(sizes[::-1])
    for x in (_lags(sizes[0]), sizes[0] - _lags(sizes[0])):
        for y in (_lags(sizes[1]), sizes[1] - _lags(sizes[1])):
            r = np.hypot(x, y[:, None]) * unit
            total += np.where(r < diameter, np.exp(-r) - level, level * np.maximum(diameter + 1 - r, 0) ** 2)
    return total + level


def _tori(grid: Grid, unit: float) -> Iterator[np.ndarray]:
    """Yield the exponential kernel on ever larger tori. On too small a torus it is no covariance."""
    room, diameter, tried = 0.0, math.hypot(*grid.shape) * unit, list[int]()
    while math.prod(sizes := [_ring_size(a, max(room, a.size)) for a in grid.axes]) <= MOST_TORUS_NODES:
        if room * unit >= diameter + 1 and PERIODIC not in grid.domain.boundaries:
            yield _cut_off(sizes, unit, diameter)
        elif sizes != tried:
            yield _as_mixture(grid, sizes, unit)
        room, tried = max(1.3 * room, 1 / unit), sizes


def _of_rings(row: np.ndarray) -> KarhunenLoeve:
    """Diagonalise a circulant covariance from its first row, whose entries may have any scale."""
    waves = tuple(AxisNodes(0.0, size, size, (PERIODIC, PERIODIC)).modes() for size in row.shape[::-1])
    variance = np.fft.rfftn(row / row.flat[0]).real[np.ix_(*(w.frequency for w in waves[::-1]))]
    return KarhunenLoeve(waves, variance)


def _without_round_off(expansion: KarhunenLoeve) -> KarhunenLoeve:
    is_real = expansion.variance > 1e-15 * expansion.variance.max()
    return expansion._replace(variance=np.where(is_real, expansion.variance, 0)).pruned()


@lru_cache(maxsize=16)
def stationary_expansion(covariance: str, correlation_length: float, grid: Grid) -> KarhunenLoeve | None:
    """Expand a stationary covariance by circulant embedding, or return None if the torus is too large."""
    unit = grid.dx / correlation_length
    if _is_separable(covariance, grid):
        own = [_without_round_off(_of_rings(_ring_row(covariance, axis, unit))) for axis in grid.axes]
        variance = reduce(np.multiply.outer, [expansion.variance for expansion in own[::-1]])
        return KarhunenLoeve(tuple(expansion.waves[0] for expansion in own), variance)
    for expansion in map(_of_rings, _tori(grid, unit)):
        if np.minimum(expansion.variance, 0).mean() > -1e-13:
            return _without_round_off(expansion)
    return None


def _is_separable(covariance: str, grid: Grid) -> bool:
    return covariance == "gaussian" or not grid.is_rectangle


def has_embedding(covariance: str, correlation_length: float, grid: Grid) -> bool:
    """Tell whether the covariance has a circulant embedding of at most `MOST_TORUS_NODES` nodes."""
    return (
        _is_separable(covariance, grid)
        or stationary_expansion(covariance, correlation_length, grid) is not None
    )
