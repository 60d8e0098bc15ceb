"""A noise: a sum of independent terms, each with its coefficient g and the covariance Q of its increments."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.space.covariances import KERNELS, KarhunenLoeve, has_embedding, stationary_expansion
from spdesweep.space.grid import Grid
from spdesweep.space.kernels import DenseRoot, KernelError, kernel_expansion
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.derivatives import has_derivatives, outside_derivatives
from spdesweep.symbolic.expressions import (
    ZERO,
    Expr,
    evaluate,
    nodes,
    reads_other_nodes,
    state,
    substitute,
    symbol,
    symbols,
)

MODE_NUMBER = symbol("k")
AXIS_MODE_NUMBERS = symbol("k along", 0), symbol("k along", 1)
WAVENUMBER = symbol("wavenumber")
COVARIANCES = ("nodal", "white", "scalar", "q_wiener", *KERNELS)


@dataclass(frozen=True)
class Law:
    """All that decides the increments of one Wiener process. With a `kernel`, the covariance is "kernel"."""

    covariance: str
    is_conservative: bool = False
    decay: float = 0.0
    spectrum: Expr | None = None
    correlation_length: float = 0.0
    kernel: Expr | None = None
    # White noise as Galerkin's method takes it: its projection, whose covariance is M⁻¹/Δx.
    is_projected: bool = False

    @property
    def identity(self) -> tuple[object, ...]:
        own = self.covariance, self.is_conservative, self.decay, self.spectrum, self.correlation_length
        return (*own, self.kernel, self.is_projected) if self.kernel or self.is_projected else own

    @property
    def is_coloured(self) -> bool:
        return self.covariance not in ("nodal", "white", "scalar")

    def mode_variances(self, grid: Grid) -> np.ndarray:
        """Return the eigenvalues of the Q-Wiener process's covariance."""
        if self.is_projected:
            return 1 / grid.masses()
        if self.spectrum is None:
            return np.asarray(grid.mode_ranks() ** -self.decay)
        k = grid.mode_numbers()
        leaves = {
            name: grid.spread(along, axis.mode_numbers())
            for along, (name, axis) in enumerate(zip(AXIS_MODE_NUMBERS, grid.axes, strict=False))
        }
        squares = grid.summed(lambda axis: (axis.wavenumbers() * np.pi / axis.length) ** 2)
        leaves |= {MODE_NUMBER: k, WAVENUMBER: np.sqrt(squares)}
        variance = np.broadcast_to(evaluate([self.spectrum], leaves.__getitem__)[0], k.shape)
        return np.where((k == 0) & (variance == np.inf), 0, variance)

    def expansion(self, grid: Grid) -> KarhunenLoeve | DenseRoot:
        """Return the Karhunen–Loève expansion of a coloured noise."""
        return _expansion(self, grid)

    def has_waves_on(self, grid: Grid) -> bool:
        """Tell whether a noise that depends on the distance is drawn from a torus around this grid."""
        if self.kernel:
            with suppress(KernelError):
                return isinstance(self.expansion(grid), KarhunenLoeve)
            return False
        return not self.correlation_length or has_embedding(self.covariance, self.correlation_length, grid)

    def variances(self, grid: Grid) -> np.ndarray:
        """Return Qᵢᵢ at each node."""
        return _variances(self, grid)

    def between(self, grid: Grid, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return Q between each two nodes."""
        if self.is_coloured:
            return self.expansion(grid).between(grid, first, second)
        return np.asarray(self.variances(grid)[0] * ((first == second) | (self.covariance == "scalar")))

    def increments(self, grid: Grid) -> int:
        """Count the increments of one step: at the nodes or at their faces, or one for all."""
        if self.is_conservative:
            return sum(grid.size // axis.size * axis.face_count for axis in grid.axes)
        return 1 if self.covariance == "scalar" else grid.size

    def normals(self, grid: Grid) -> int:
        """Count the independent normals that those are made of."""
        return self.expansion(grid).variance.size if self.is_coloured else self.increments(grid)

    def largest_variance(self, grid: Grid) -> float:
        """Return the largest variance of one node's noise, for g = 1."""
        of_faces = sum(2 / axis.dx**2 for axis in grid.axes)
        return float(self.variances(grid).max()) * (of_faces if self.is_conservative else 1)

    def largest_eigenvalue(self, grid: Grid) -> float:
        """Bound the largest eigenvalue of Q. It is infinite unless the noise is g times ΔW, node by node."""
        if self.covariance == "q_wiener":
            return float(self.mode_variances(grid).max()) / grid.volume
        if self.covariance in KERNELS:
            return min(float(self.expansion(grid).variance.max()), grid.size)
        if self.kernel:
            return float(self.variances(grid).sum())
        own = {"nodal": 1.0, "scalar": float(grid.size), "white": 1 / grid.volume}
        return math.inf if self.is_conservative else own[self.covariance]


@lru_cache(maxsize=16)
def _expansion(law: Law, grid: Grid) -> KarhunenLoeve | DenseRoot:
    if law.kernel:
        return kernel_expansion(law.kernel, grid)
    if law.covariance == "q_wiener":
        modes = tuple(axis.modes() for axis in grid.axes)
        return KarhunenLoeve(modes, law.mode_variances(grid).reshape(grid.shape)).pruned()
    expansion = stationary_expansion(law.covariance, law.correlation_length, grid)
    assert expansion is not None, "a config whose covariance has no embedding is refused"
    return expansion


@lru_cache(maxsize=64)
def _variances(law: Law, grid: Grid) -> np.ndarray:
    if law.covariance == "q_wiener" and isinstance(expansion := law.expansion(grid), KarhunenLoeve):
        return expansion.at_nodes(grid)
    if law.kernel:
        return np.broadcast_to(law.between(grid, *np.zeros((2, 1), int)), grid.size)
    return np.broadcast_to(1 / grid.volume if law.covariance == "white" else 1.0, grid.size)


@dataclass(frozen=True)
class NoiseTerm:
    """g⊙dW. `g` is by field, and so is the number of the Wiener process that drives each."""

    g: tuple[Expr, ...]
    law: Law
    process_of: tuple[int, ...]

    @property
    def processes(self) -> int:
        return max(self.process_of) + 1

    @property
    def driven(self) -> np.ndarray:
        """Return 1 where a Wiener process drives a field, as [process, field]."""
        return np.equal.outer(range(self.processes), self.process_of).astype(float)

    def partners(self, f: int) -> list[int]:
        """List the fields that share this one's Wiener process, itself among them."""
        return [w for w, process in enumerate(self.process_of) if process == self.process_of[f]]

    @cached_property
    def milstein_terms(self) -> tuple[Expr, ...]:
        """Return g′g: each field's Σ g_w·∂g/∂w over its `partners`, with any derivatives held fixed."""
        fixed = {node: symbol("held", node.digest.hex()) for node in nodes(self.g) if reads_other_nodes(node)}
        slopes = (
            sum(
                (
                    self.g[w] * derivative(outside_derivatives(g, lambda n: fixed.get(n, n)), state(w))
                    for w in self.partners(f)
                ),
                ZERO,
            )
            for f, g in enumerate(self.g)
        )
        return tuple(substitute(slope, {name: node for node, name in fixed.items()}) for slope in slopes)


@dataclass(frozen=True)
class Noise:
    terms: tuple[NoiseTerm, ...]
    calculus: str = "ito"

    @property
    def identity(self) -> tuple[object, ...]:
        (first, *others), count = self.terms, len(self.terms[0].g)
        if not others and first.processes in (1, count):
            return first.g, first.processes < count, self.calculus, first.law.identity
        return self.calculus, *((term.g, term.process_of, term.law.identity) for term in self.terms)

    @cached_property
    def g(self) -> tuple[Expr, ...]:
        """List the coefficients of all fields, one term after the other."""
        return tuple(g for term in self.terms for g in term.g)

    def with_g(self, change: Callable[[Expr, int], Expr]) -> "Noise":
        """Pass each coefficient, with the number of its field, through a function."""
        terms = (replace(t, g=tuple(change(g, f) for f, g in enumerate(t.g))) for t in self.terms)
        return replace(self, terms=tuple(terms))

    def moves(self, f: int) -> bool:
        return any(term.g[f] != ZERO for term in self.terms)

    @cached_property
    def is_additive(self) -> bool:
        return not symbols(self.g, "u")

    @cached_property
    def is_transport(self) -> bool:
        """Tell whether g reads other nodes, through a derivative or a nonlocal term."""
        return has_derivatives(self.g)

    @property
    def is_conservative(self) -> bool:
        return any(term.law.is_conservative for term in self.terms)

    @property
    def is_coloured(self) -> bool:
        return any(term.law.is_coloured for term in self.terms)

    @property
    def is_nodewise(self) -> bool:
        """Tell whether each unknown's noise is one g of the node's own values times one increment."""
        return len(self.terms) == 1 and not (self.is_conservative or self.is_transport)

    @property
    def milstein_terms(self) -> tuple[Expr, ...]:
        """Return g′g of a noise that is nodewise. No other is stepped with Milstein's term."""
        return self.terms[0].milstein_terms if self.is_nodewise else (ZERO,) * len(self.terms[0].g)

    @property
    def crossings(self) -> list[tuple[int, int]]:
        """List the pairs (f, w) where f's g depends on a field w that another Wiener process drives."""
        term = self.terms[0]
        pairs = [(f, u.value[1]) for f, g in enumerate(term.g) for u in symbols([g], "u")]
        return [(f, w) for f, w in pairs if w not in term.partners(f) and term.g[w] != ZERO]

    def largest_variance(self, grid: Grid) -> float:
        return max(term.law.largest_variance(grid) for term in self.terms)

    def largest_eigenvalue(self, grid: Grid) -> float:
        return self.terms[0].law.largest_eigenvalue(grid) if len(self.terms) == 1 else math.inf


def laws_of_processes(noise: Noise) -> tuple[Law, ...]:
    """List the law of each Wiener process, in the order in which a step's normals are drawn."""
    return tuple(term.law for term in noise.terms for _ in range(term.processes))
