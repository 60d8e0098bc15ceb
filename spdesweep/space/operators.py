"""A, the linear part of each field's drift, and its spectrum."""

from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from spdesweep.space.axis import AffineMap
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import ZERO, Expr, evaluate

# Where the diffusion varies with x, A is diagonalised as a dense matrix of up to this size.
MOST_DENSE_NODES = 2048


class LinearPart(NamedTuple):
    """The coefficients d and κ of a field's Au = −(d·uₓ)ₓ + κΔ²u."""

    diffusion: Expr
    hyperdiffusion: Expr

    @property
    def spreads(self) -> bool:
        return self.diffusion != ZERO or self.hyperdiffusion != ZERO

    @property
    def is_uniform(self) -> bool:
        """Tell whether d is constant, so that A has the eigenfunctions of Δₕ."""
        return self.diffusion.op == "constant"


def diffusion_at_faces(part: LinearPart, grid: Grid) -> np.ndarray:
    faces = grid.axes[0].faces
    return np.broadcast_to(evaluate([part.diffusion], lambda _: faces)[0], faces.shape)


def operator_of(part: LinearPart, grid: Grid) -> AffineMap:
    """Return a, and what each side's data add to −Au across it.

    Under hyperdiffusion, Δu has the data zero.
    """
    kappa, laplaces, seconds, ends = part.hyperdiffusion.value, [], [], []
    for along, axis in enumerate(grid.axes):
        laplace = axis.derivative(2)
        if part.is_uniform:
            second = AffineMap(part.diffusion.value * laplace.matrix, part.diffusion.value * laplace.ends)
        else:
            second = axis.flux_form(diffusion_at_faces(part, grid))
        laplaces.append(grid.lifted(along, laplace.matrix))
        seconds.append(grid.lifted(along, second.matrix))
        ends += [grid.spread(along, end) for end in (second.ends - kappa * laplace.matrix @ laplace.ends).T]
    whole = reduce(add, laplaces)
    return AffineMap(kappa * whole @ whole - reduce(add, seconds), np.column_stack(ends))


@lru_cache(maxsize=8)
def eigensystem(part: LinearPart, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise A as a dense matrix, for a diffusion that varies."""
    values, vectors = np.linalg.eigh(operator_of(part, grid).matrix.toarray())
    return np.where(abs(values) < 1e-15 * abs(values).max(), 0, values), vectors


def _spectrum(part: LinearPart, grid: Grid) -> np.ndarray:
    base, kappa = grid.spectrum(), part.hyperdiffusion.value
    if part.is_uniform:
        return np.asarray(part.diffusion.value * base + kappa * base**2)
    if grid.size <= MOST_DENSE_NODES:
        return eigensystem(part, grid)[0]
    # A lies between the operators of the least and the largest d, whose ends then bound its own.
    d = diffusion_at_faces(part, grid)
    return np.linspace(
        np.min((d.min() + kappa * base) * base), np.max((d.max() + kappa * base) * base), grid.size
    )


@lru_cache(maxsize=256)
def spectrum_of(parts: tuple[LinearPart, ...], grid: Grid) -> np.ndarray:
    """Return the eigenvalues of A, with one row for each field."""
    return np.array([_spectrum(part, grid) for part in parts])
