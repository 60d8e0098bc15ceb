"""A, the linear part of each field's drift, and its spectrum."""

from functools import lru_cache, reduce
from operator import add

import numpy as np

from spdesweep.problem.axis import Affine
from spdesweep.problem.expressions import evaluate
from spdesweep.problem.grid import Grid
from spdesweep.problem.model import Field, Model

# Where the diffusion varies with x, A is diagonalised as a dense matrix of up to this size.
MOST_DENSE_NODES = 2048


def diffusion_at_faces(field: Field, grid: Grid) -> np.ndarray:
    faces = grid.axes[0].faces
    return np.broadcast_to(evaluate([field.diffusion], lambda _: faces)[0], faces.shape)


def operator_of(field: Field, grid: Grid) -> Affine:
    """A, and what each side's data add to −Au across it. Under hyperdiffusion, Δu has the data zero."""
    kappa, laplaces, seconds, ends = field.hyperdiffusion.value, [], [], []
    for along, axis in enumerate(grid.axes):
        laplace = axis.difference(2)
        if field.is_uniform:
            second = Affine(field.diffusion.value * laplace.matrix, field.diffusion.value * laplace.ends)
        else:
            second = axis.flux_form(diffusion_at_faces(field, grid))
        laplaces.append(grid.lifted(along, laplace.matrix))
        seconds.append(grid.lifted(along, second.matrix))
        ends += [grid.spread(along, end) for end in (second.ends - kappa * laplace.matrix @ laplace.ends).T]
    whole = reduce(add, laplaces)
    return Affine(kappa * whole @ whole - reduce(add, seconds), np.column_stack(ends))


@lru_cache(maxsize=8)
def eigensystem(field: Field, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Of A, where the diffusion varies."""
    values, vectors = np.linalg.eigh(operator_of(field, grid).matrix.toarray())
    return np.where(abs(values) < 1e-15 * abs(values).max(), 0, values), vectors


def _spectrum(field: Field, grid: Grid) -> np.ndarray:
    base, kappa = grid.spectrum(), field.hyperdiffusion.value
    if field.is_uniform:
        return np.asarray(field.diffusion.value * base + kappa * base**2)
    if grid.size <= MOST_DENSE_NODES:
        return eigensystem(field, grid)[0]
    # A lies between the operators of the least and the largest d, whose ends then bound its own.
    d = diffusion_at_faces(field, grid)
    return np.linspace(
        np.min((d.min() + kappa * base) * base), np.max((d.max() + kappa * base) * base), grid.size
    )


@lru_cache(maxsize=256)
def spectrum_of(model: Model, grid: Grid) -> np.ndarray:
    """The eigenvalues of A, one row a field."""
    return np.array([_spectrum(field, grid) for field in model.fields])
