"""A coloured noise as a sum of waves, each with an independent normal weight.

A covariance that depends on distance alone is the leading block of one on a larger ring or torus, whose
eigenvectors are sines and cosines.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from spdesweep.problem.axis import Axis, Waves
from spdesweep.problem.grid import Grid

KERNELS = {"exponential": lambda r: np.exp(-r), "gaussian": lambda r: np.exp(-r * r / 2)}
# In correlation lengths. Further apart, the Gaussian kernel is below round-off.
_GAUSSIAN_REACH = 8.6
_MOST_IMAGES = 20
MOST_TORUS_NODES = 2**22


class Colour(NamedTuple):
    """Products of a wave along each axis. Their variances have the waves along x last."""

    waves: tuple[Waves, ...]
    variance: np.ndarray

    def pruned(self) -> "Colour":
        """Without the waves that have no weight."""
        plane = np.atleast_2d(self.variance)
        kept = [np.asarray(plane.any(axis=along)) for along in range(len(self.waves))]
        return Colour(tuple(map(Waves.only, self.waves, kept)), self.variance[np.ix_(*kept[::-1])])

    def root(self, grid: Grid) -> np.ndarray:
        """[node, wave], of which Q is the product with its transpose."""
        dense = [waves.at(np.arange(axis.size)) for waves, axis in zip(self.waves, grid.axes, strict=True)]
        return np.asarray(reduce(np.kron, dense[::-1]) * np.sqrt(self.variance.ravel()))

    def at_nodes(self, grid: Grid) -> np.ndarray:
        """Qᵢᵢ."""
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
    """The kernel round a ring, summed over its images. A wide one's sum is flat."""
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
    """exp(−r) is ∫ (πs)^(−½)·exp(−s − r²/4s) ds, and each Gaussian's images are summed axis by axis."""
    s, factors = np.exp(np.arange(-70, 4, 0.25)), []
    for axis, size in zip(grid.axes, sizes, strict=True):
        units = unit / np.sqrt(2 * s)
        rows = (
            _gaussian_images(size, u) if axis.is_ring else KERNELS["gaussian"](_lags(size) * u) for u in units
        )
        factors.append(np.array(list(rows)))
    return np.asarray(factors[1].T * np.sqrt(s) * np.exp(-s) @ factors[0])


def _cut_off(sizes: Sequence[int], unit: float, diameter: float) -> np.ndarray:
    """Continued by a parabola that is flat after one more ℓ: the cut-off embedding."""
    level, total = math.exp(-diameter) / 2, np.zeros(sizes[::-1])
    for x in (_lags(sizes[0]), sizes[0] - _lags(sizes[0])):
        for y in (_lags(sizes[1]), sizes[1] - _lags(sizes[1])):
            r = np.hypot(x, y[:, None]) * unit
            total += np.where(r < diameter, np.exp(-r) - level, level * np.maximum(diameter + 1 - r, 0) ** 2)
    return total + level


def _tori(grid: Grid, unit: float) -> Iterator[np.ndarray]:
    """The exponential kernel on ever larger ones. On too small a torus it is no covariance."""
    room, diameter, tried = 0.0, math.hypot(*grid.shape) * unit, list[int]()
    while math.prod(sizes := [_ring_size(a, max(room, a.size)) for a in grid.axes]) <= MOST_TORUS_NODES:
        if room * unit >= diameter + 1 and "periodic" not in grid.boundary:
            yield _cut_off(sizes, unit, diameter)
        elif sizes != tried:
            yield _as_mixture(grid, sizes, unit)
        room, tried = max(1.3 * room, 1 / unit), sizes


def _of_rings(row: np.ndarray) -> Colour:
    """From the first row of a circulant covariance, whose entries may have any scale."""
    waves = tuple(Axis(size, size, ("periodic", "periodic"), 2).modes() for size in row.shape[::-1])
    variance = np.fft.rfftn(row / row.flat[0]).real[np.ix_(*(w.frequency for w in waves[::-1]))]
    return Colour(waves, variance)


def _without_round_off(colour: Colour) -> Colour:
    is_real = colour.variance > 1e-15 * colour.variance.max()
    return colour._replace(variance=np.where(is_real, colour.variance, 0)).pruned()


def stationary_colour(covariance: str, correlation_length: float, grid: Grid) -> Colour | None:
    """None where the torus would have too many nodes."""
    unit = grid.dx / correlation_length
    if covariance == "gaussian" or not grid.is_rectangle:
        own = [_without_round_off(_of_rings(_ring_row(covariance, axis, unit))) for axis in grid.axes]
        variance = reduce(np.multiply.outer, [colour.variance for colour in own[::-1]])
        return Colour(tuple(colour.waves[0] for colour in own), variance)
    for colour in map(_of_rings, _tori(grid, unit)):
        if np.minimum(colour.variance, 0).mean() > -1e-13:
            return _without_round_off(colour)
    return None
