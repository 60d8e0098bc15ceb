"""A noise: its coefficient g, and the covariance Q of its increments on a grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.problem.calculus import derivative
from spdesweep.problem.colours import KERNELS, MOST_TORUS_NODES, Colour, stationary_colour
from spdesweep.problem.expressions import ZERO, Expr, evaluate, state, symbol, symbols
from spdesweep.problem.grid import Grid

MODE_NUMBER = symbol("k")
COVARIANCES = ("nodal", "white", "scalar", "q_wiener", *KERNELS)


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
    def processes(self) -> int:
        return 1 if self.shared else len(self.g)

    @property
    def is_coloured(self) -> bool:
        return self.covariance in ("q_wiener", *KERNELS)

    def mode_variances(self, grid: Grid) -> np.ndarray:
        """Of the Q-Wiener process."""
        k = grid.mode_numbers()
        if self.spectrum is None:
            return np.asarray((np.maximum(k, 1) if grid.is_rectangle else k + 1 - k[0]) ** -self.decay)
        variance = np.broadcast_to(evaluate([self.spectrum], lambda _: k)[0], k.shape)
        return np.where((k == 0) & (variance == np.inf), 0, variance)

    @cached_property
    def law(self) -> "Noise":
        """All that decides the increments of one Wiener process."""
        return replace(self, g=(), shared=False, calculus="ito")

    def colour(self, grid: Grid) -> Colour:
        """Of a coloured noise."""
        return _colour(self.law, grid)

    def variances(self, grid: Grid) -> np.ndarray:
        """Qᵢᵢ."""
        return _variances(self.law, grid)

    def largest_variance(self, grid: Grid) -> float:
        """Of one node's noise, for g = 1."""
        faces = len(grid.boundary)
        return float(self.variances(grid).max()) * (faces / grid.dx**2 if self.is_conservative else 1)

    def largest_eigenvalue(self, grid: Grid) -> float:
        """At least that of Q. Infinite where the noise is no product of g and ΔW, node by node."""
        if self.covariance == "q_wiener":
            return float(self.mode_variances(grid).max()) / grid.volume
        if self.covariance in KERNELS:
            return min(float(self.colour(grid).variance.max()), grid.size)
        own = {"nodal": 1.0, "scalar": float(grid.size), "white": 1 / grid.volume}
        return math.inf if self.is_conservative else own[self.covariance]


@lru_cache(maxsize=16)
def _colour(noise: Noise, grid: Grid) -> Colour:
    if noise.covariance == "q_wiener":
        modes = tuple(axis.modes() for axis in grid.axes)
        return Colour(modes, noise.mode_variances(grid).reshape(grid.shape)).pruned()
    if colour := stationary_colour(noise.covariance, noise.correlation_length, grid):
        return colour
    raise OverflowError(f"would be drawn on a torus of over {MOST_TORUS_NODES:,} nodes")


@lru_cache(maxsize=64)
def _variances(noise: Noise, grid: Grid) -> np.ndarray:
    if noise.covariance == "q_wiener":
        return noise.colour(grid).at_nodes(grid)
    return np.broadcast_to(1 / grid.volume if noise.covariance == "white" else 1.0, grid.size)
