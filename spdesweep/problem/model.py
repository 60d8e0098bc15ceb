"""A model, a noise, and the problem that they make together."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spdesweep.problem.calculus import derivative
from spdesweep.problem.expressions import ZERO, Expr, nodes, rewrite, symbol, symbols
from spdesweep.problem.grid import Grid

MAX_FIELDS = 4
# The functions that are defined on a half-line only.
RESTRICTED = ("sqrt", "log", "pow")


def state(index: int, shift: int = 0) -> Expr:
    """The value of field `index`."""
    return symbol("u", index, shift)


def digest_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()


@dataclass(frozen=True)
class Field:
    # Names stay out of the repr, which identifies cells: they decide no number.
    name: str = field(repr=False)
    diffusion: float
    hyperdiffusion: float
    reaction: Expr
    boundary_value: float
    initial: tuple[Expr, ...]
    equilibrium: Expr = field(repr=False)


@dataclass(frozen=True)
class Model:
    length: float
    boundary: str
    order: int
    fields: tuple[Field, ...]

    def grid(self, dx: float) -> Grid:
        return Grid(self.length, round(self.length / dx), self.boundary, self.order)

    def spectrum(self, grid: Grid) -> np.ndarray:
        """The eigenvalues of A, one row a field."""
        base = grid.spectrum()
        return np.array([f.diffusion * base + f.hyperdiffusion * base**2 for f in self.fields])

    @cached_property
    def is_local(self) -> bool:
        return all(node.op != "laplace" for node in nodes(f.reaction for f in self.fields))

    @cached_property
    def is_linear(self) -> bool:
        return all(is_affine(f.reaction) for f in self.fields)


def is_affine(expression: Expr) -> bool:
    """Whether the slope is the same for all states."""
    unknown = symbol("weight")
    local = rewrite(expression, lambda node: node.args[0] * unknown if node.op == "laplace" else node)
    return not symbols([derivative(local, u) for u in symbols([local], "u")], "u")


def restrictions(expressions: Iterable[Expr]) -> list[Expr]:
    """The parts that depend on the state and must not be negative."""
    parts = [node.args[0] for node in nodes(expressions) if node.op in RESTRICTED]
    return [part for part in parts if symbols([part], "u")]


@dataclass(frozen=True)
class Noise:
    g: tuple[Expr, ...]
    covariance: str
    decay: float
    shared: bool

    @cached_property
    def slopes(self) -> list[list[Expr]]:
        """g′, row by field."""
        return [[derivative(g, state(j)) for j in range(len(self.g))] for g in self.g]

    @cached_property
    def is_additive(self) -> bool:
        return all(entry == ZERO for row in self.slopes for entry in row)

    def mode_amplitudes(self, grid: Grid) -> np.ndarray:
        """The coefficients of `Grid.modes`, weighted as in the Q-Wiener process."""
        rank, coefficient = grid.modes()
        return coefficient * rank ** (-self.decay / 2)

    def largest_eigenvalue(self, grid: Grid) -> float:
        """Of Q."""
        return {"nodal": 1.0, "scalar": float(grid.size)}.get(self.covariance, 1 / grid.dx)

    def largest_variance(self, grid: Grid) -> float:
        """maxᵢ Qᵢᵢ."""
        if self.covariance != "q_wiener":
            return 1 / grid.dx if self.covariance == "white" else 1.0
        # Re(c·e^{iφ})² = (|c|² + Re(c²·e^{2iφ}))/2, and the sum over modes is a Fourier sum.
        c, wavenumber = self.mode_amplitudes(grid), grid.wavenumbers()
        series = np.zeros(grid.intervals, complex)
        at_first_node = c**2 * np.exp(2j * np.pi * wavenumber * grid.x[0] / grid.length)
        np.add.at(series, wavenumber % grid.intervals, at_first_node)
        waves = np.fft.ifft(series, norm="forward").real[: grid.size]
        return float((np.sum(abs(c) ** 2) + waves.max()) / 2)


@dataclass(frozen=True)
class Problem:
    model: Model
    noise: Noise

    @cached_property
    def digest(self) -> str:
        return digest_of(self.model, self.noise)

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the gap's equation is free of the state."""
        return self.model.is_linear and all(map(is_affine, self.noise.g))

    @cached_property
    def is_restricted(self) -> bool:
        return bool(restrictions([*(f.reaction for f in self.model.fields), *self.noise.g]))

    @cached_property
    def at_no_noise(self) -> Problem:
        """The problem to step at σ = 0, where g's domain and its curvature must not count."""
        if all(map(is_affine, self.noise.g)) or not (self.model.is_linear or restrictions(self.noise.g)):
            return self
        return Problem(self.model, replace(self.noise, g=(ZERO,) * len(self.noise.g)))
