"""A noise: its coefficient g, and the covariance Q of its increments on a grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.space.covariances import KERNELS, KarhunenLoeve, stationary_expansion
from spdesweep.space.grid import Grid
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import ZERO, Expr, evaluate, state, symbol, symbols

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

    @property
    def identity(self) -> tuple[object, ...]:
        law = self.covariance, self.is_conservative, self.decay, self.spectrum, self.correlation_length
        return self.g, self.shared, self.calculus, law

    @cached_property
    def is_additive(self) -> bool:
        return not symbols(self.g, "u")

    @cached_property
    def milstein_terms(self) -> tuple[Expr, ...]:
        """Return g′g: each field's Σ g_w·∂g/∂w, over the fields w that share its Wiener process."""
        fields = range(len(self.g))
        return tuple(
            sum((self.g[w] * derivative(g, state(w)) for w in fields if self.shared or w == f), ZERO)
            for f, g in enumerate(self.g)
        )

    @property
    def crossings(self) -> list[tuple[int, int]]:
        """List the pairs (f, w) where f's g depends on a field w that another Wiener process drives."""
        pairs = [(f, u.value[1]) for f, g in enumerate(self.g) for u in symbols([g], "u")]
        return [(f, w) for f, w in pairs if not self.shared and w != f and self.g[w] != ZERO]

    @property
    def processes(self) -> int:
        return 1 if self.shared else len(self.g)

    @property
    def is_coloured(self) -> bool:
        return self.covariance in ("q_wiener", *KERNELS)

    def mode_variances(self, grid: Grid) -> np.ndarray:
        """Return the eigenvalues of the Q-Wiener process's covariance."""
        if self.spectrum is None:
            return np.asarray(grid.mode_ranks() ** -self.decay)
        k = grid.mode_numbers()
        variance = np.broadcast_to(evaluate([self.spectrum], lambda _: k)[0], k.shape)
        return np.where((k == 0) & (variance == np.inf), 0, variance)

    @cached_property
    def law(self) -> "Noise":
        """Return all that decides the increments of one Wiener process."""
        return replace(self, g=(), shared=False, calculus="ito")

    def expansion(self, grid: Grid) -> KarhunenLoeve:
        """Return the Karhunen–Loève expansion of a coloured noise."""
        return _expansion(self.law, grid)

    def variances(self, grid: Grid) -> np.ndarray:
        """Return Qᵢᵢ at each node."""
        return _variances(self.law, grid)

    def largest_variance(self, grid: Grid) -> float:
        """Return the largest variance of one node's noise, for g = 1."""
        faces = len(grid.domain.sides)
        return float(self.variances(grid).max()) * (faces / grid.dx**2 if self.is_conservative else 1)

    def largest_eigenvalue(self, grid: Grid) -> float:
        """Bound the largest eigenvalue of Q. It is infinite unless the noise is g times ΔW, node by node."""
        if self.covariance == "q_wiener":
            return float(self.mode_variances(grid).max()) / grid.volume
        if self.covariance in KERNELS:
            return min(float(self.expansion(grid).variance.max()), grid.size)
        own = {"nodal": 1.0, "scalar": float(grid.size), "white": 1 / grid.volume}
        return math.inf if self.is_conservative else own[self.covariance]


@lru_cache(maxsize=16)
def _expansion(noise: Noise, grid: Grid) -> KarhunenLoeve:
    if noise.covariance == "q_wiener":
        modes = tuple(axis.modes() for axis in grid.axes)
        return KarhunenLoeve(modes, noise.mode_variances(grid).reshape(grid.shape)).pruned()
    expansion = stationary_expansion(noise.covariance, noise.correlation_length, grid)
    assert expansion is not None, "a config whose covariance has no embedding is refused"
    return expansion


@lru_cache(maxsize=64)
def _variances(noise: Noise, grid: Grid) -> np.ndarray:
    if noise.covariance == "q_wiener":
        return noise.expansion(grid).at_nodes(grid)
    return np.broadcast_to(1 / grid.volume if noise.covariance == "white" else 1.0, grid.size)
