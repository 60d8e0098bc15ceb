"""A noise: its coefficient g, and the covariance Q of its increments on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.problem.calculus import derivative
from spdesweep.problem.expressions import ZERO, Expr, evaluate, state, symbol, symbols
from spdesweep.problem.grid import Grid, Waves

MODE_NUMBER = symbol("k")
KERNELS = {"exponential": lambda r: np.exp(-r), "gaussian": lambda r: np.exp(-r * r / 2)}
COVARIANCES = ("nodal", "white", "scalar", "q_wiener", *KERNELS)
# In correlation lengths. Further apart, the Gaussian kernel is below round-off.
_GAUSSIAN_REACH = 8.6


@dataclass(frozen=True)
class Noise:
    g: tuple[Expr, ...]
    covariance: str
    shared: bool = False
    is_conservative: bool = False
    calculus: str = "ito"
    decay: float = 0.0
    spectrum: Expr | None = None
    correlation_length: float = 0.0

    @cached_property
    def is_additive(self) -> bool:
        return not symbols(self.g, "u")

    @cached_property
    def self_slopes(self) -> tuple[Expr, ...]:
        """g′g: each field's Σ g_w·∂g/∂w, over the fields w that share its Wiener process."""
        fields = range(len(self.g))
        return tuple(
            sum((self.g[w] * derivative(g, state(w)) for w in fields if self.shared or w == f), ZERO)
            for f, g in enumerate(self.g)
        )

    @property
    def crossings(self) -> list[tuple[int, int]]:
        """(f, w) where the g of field f depends on a field w that another Wiener process drives."""
        pairs = [(f, u.value[1]) for f, g in enumerate(self.g) for u in symbols([g], "u")]
        return [(f, w) for f, w in pairs if not self.shared and w != f and self.g[w] != ZERO]

    @property
    def is_coloured(self) -> bool:
        return self.covariance in ("q_wiener", *KERNELS)

    def mode_variances(self, grid: Grid) -> np.ndarray:
        """Of the Q-Wiener process, for `Grid.modes`."""
        k = grid.mode_numbers().astype(float)
        if self.spectrum is None:
            return np.asarray((k + 1 - k[0]) ** -self.decay)
        variance = np.broadcast_to(evaluate([self.spectrum], lambda _: k)[0], k.shape)
        return np.where((k == 0) & (variance == np.inf), 0, variance)

    def waves(self, grid: Grid) -> Waves:
        """Of a coloured noise: an increment is their sum, each with a standard normal as its weight."""
        return _waves(self, grid)

    def variances(self, grid: Grid) -> np.ndarray:
        """Qᵢᵢ."""
        return _variances(self, grid)

    def largest_variance(self, grid: Grid) -> float:
        """Of one node's noise, for g = 1."""
        return float(self.variances(grid).max()) * (2 / grid.dx**2 if self.is_conservative else 1)

    def largest_eigenvalue(self, grid: Grid) -> float:
        """At least that of Q. Infinite where the noise is no product of g and ΔW, node by node."""
        if self.covariance == "q_wiener":
            return float(self.mode_variances(grid).max()) / grid.dx
        if self.covariance in KERNELS:
            return min(float(_ring_row(self, grid).sum()), grid.size)
        own = {"nodal": 1.0, "scalar": float(grid.size), "white": 1 / grid.dx}
        return math.inf if self.is_conservative else own[self.covariance]


def _ring_row(noise: Noise, grid: Grid) -> np.ndarray:
    """The first row of a circulant covariance. On an interval, Q is its leading block."""
    from scipy.fft import next_fast_len

    kernel, unit, size = KERNELS[noise.covariance], grid.dx / noise.correlation_length, grid.size
    is_gaussian = noise.covariance == "gaussian"
    if not grid.is_ring:
        room = math.ceil(_GAUSSIAN_REACH / unit) if is_gaussian else size
        size = 2 * next_fast_len((size + room + 1) // 2, real=True)
    lag = np.arange(size)
    if not is_gaussian and not grid.is_ring:
        return np.asarray(kernel(np.minimum(lag, size - lag) * unit))
    # Further images of the exponential only scale the sum of these two, and a wide Gaussian's sum is flat.
    images = math.ceil(_GAUSSIAN_REACH / (size * unit)) if is_gaussian else 1
    if images > 20:
        return np.ones(size)
    row = sum(kernel(abs(lag + size * image) * unit) for image in range(-images, images))
    return np.asarray(row / row[0])  # type: ignore[index]


@lru_cache(maxsize=64)
def _waves(noise: Noise, grid: Grid) -> Waves:
    if noise.covariance == "q_wiener":
        return grid.modes().scaled(noise.mode_variances(grid))
    row = _ring_row(noise, grid)
    modes = Grid(len(row), len(row), ("periodic", "periodic"), 2).modes()
    variance = np.fft.rfft(row).real[modes.frequency]
    return modes.scaled(np.where(variance > 1e-15 * variance.max(), variance, 0))


@lru_cache(maxsize=64)
def _variances(noise: Noise, grid: Grid) -> np.ndarray:
    if noise.covariance != "q_wiener":
        return np.full(grid.size, 1 / grid.dx if noise.covariance == "white" else 1.0)
    # Re(c·e^{iφ})² = (|c|² + Re(c²·e^{2iφ}))/2, and the sum over modes is a Fourier sum.
    period, frequency, c = noise.waves(grid)
    series = np.zeros(period, complex)
    np.add.at(series, 2 * frequency % period, c**2)
    return np.asarray(np.sum(abs(c) ** 2) + np.fft.ifft(series, norm="forward").real[: grid.size]) / 2
