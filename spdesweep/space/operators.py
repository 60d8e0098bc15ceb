"""The diffusion and hyperdiffusion of one field, and their spectrum."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spdesweep.blas import one_blas_thread
from spdesweep.space.axis import GAIN, AffineMap, Axis
from spdesweep.space.boundaries import Boundary
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import ZERO, Expr, evaluate

if TYPE_CHECKING:
    from scipy import sparse

# Where the diffusion varies with x, A is diagonalised as a dense matrix of up to this size.
MOST_DENSE_NODES = 2048


class LinearPart(NamedTuple):
    """The coefficients d and κ of a field's Au = −(d·uₓ)ₓ + κΔ²u."""

    diffusion: Expr
    hyperdiffusion: Expr
    # The field's kinds of end, if they are not the domain's.
    boundaries: tuple[Boundary, ...] = ()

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


def _second_difference(part: LinearPart, grid: Grid, axis: Axis) -> AffineMap:
    """Return the stencil of (d·uₓ)ₓ along an axis."""
    if not part.is_uniform:
        return axis.flux_form(diffusion_at_faces(part, grid))
    return AffineMap(*(part.diffusion.value * own for own in axis.difference(2)))


def operator_of(part: LinearPart, grid: Grid) -> AffineMap:
    """Return the stencil of A, and what each side's data add to −Au across it.

    Under hyperdiffusion, Δu has the data zero.
    """
    grid = grid.with_boundaries(part.boundaries)
    kappa = part.hyperdiffusion.value
    laplaces = []
    seconds = []
    ends = []
    for along, axis in enumerate(grid.axes):
        laplace = axis.difference(2)
        second = _second_difference(part, grid, axis)
        laplaces.append(grid.lifted(along, laplace.matrix))
        seconds.append(grid.lifted(along, second.matrix))
        own = axis.filtered(GAIN, second.ends - kappa * laplace.matrix @ axis.filtered(GAIN, laplace.ends))
        ends += [grid.spread(along, end) for end in own.T]
    whole = reduce(add, laplaces)
    return AffineMap(kappa * whole @ whole - reduce(add, seconds), np.column_stack(ends))


def times_operator(part: LinearPart, grid: Grid, values: np.ndarray) -> np.ndarray:
    """Apply A, with its filters, to values [any, node]."""
    grid = grid.with_boundaries(part.boundaries)

    def summed(stencil_of: Callable[[Axis], AffineMap], given: np.ndarray) -> np.ndarray:
        terms = (
            grid.filtered(GAIN, along, given @ grid.lifted(along, stencil_of(axis).matrix).T)
            for along, axis in enumerate(grid.axes)
        )
        return np.asarray(reduce(add, terms))

    laplace = partial(summed, lambda axis: axis.difference(2))
    fourth = part.hyperdiffusion.value * laplace(laplace(values))
    return np.asarray(fourth - summed(partial(_second_difference, part, grid), values))


def pencil_of(part: LinearPart, grid: Grid) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Write A on an interval with a mass matrix as left⁻¹·right, where both are banded."""
    (axis,) = grid.axes
    kappa = part.hyperdiffusion.value
    mass = axis.mass
    laplace = axis.difference(2).matrix
    second = _second_difference(part, grid, axis).matrix
    assert mass is not None
    return (mass @ mass, kappa * laplace @ laplace - mass @ second) if kappa else (mass, -second)


class Eigensystem(NamedTuple):
    """A = vectors·diag(values)·inverse."""

    values: np.ndarray
    vectors: np.ndarray
    inverse: np.ndarray


@lru_cache(maxsize=8)
@one_blas_thread()
def eigensystem(part: LinearPart, grid: Grid) -> Eigensystem:
    """Diagonalise A as a dense matrix, for a diffusion that varies. A mass matrix times A is symmetric."""
    from scipy.linalg import eigh

    matrix = times_operator(part, grid, np.eye(grid.size)).T
    mass = grid.axes[0].mass
    values, vectors = eigh(matrix) if mass is None else eigh(mass @ matrix, mass.toarray())
    values = np.where(abs(values) < 1e-15 * abs(values).max(), 0, values)
    return Eigensystem(values, vectors, vectors.T if mass is None else vectors.T @ mass)


def _spectrum(part: LinearPart, grid: Grid) -> np.ndarray:
    base = grid.with_boundaries(part.boundaries).spectrum()
    kappa = part.hyperdiffusion.value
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
