"""What meshes of one domain have in common: their modes, and each other's nodes."""

import itertools
from dataclasses import replace
from functools import lru_cache, reduce

import numpy as np
from scipy import sparse

from spdesweep.space.axis import AffineMap, AxisNodes
from spdesweep.space.boundaries import DIRICHLET, NEUMANN
from spdesweep.space.grid import Grid
from spdesweep.space.modes import FourierModes
from spdesweep.space.numbering import numbering_of

# Of the polynomial that is fitted where a node is none of the finer mesh's.
_POINTS = 8


def _lagrange_weights(place: np.ndarray, known: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Weigh the consecutive points `known`, as [place, point], for the polynomial through those used."""
    weights = is_used.astype(float)
    for i, j in itertools.permutations(range(known.shape[1]), 2):
        weights[:, i] *= np.where(is_used[:, j], (place - known[:, j]) / (i - j), 1)
    return weights


def _sampling(fine: AxisNodes, coarse: AxisNodes, is_rough: bool) -> sparse.csr_array:
    place = np.round((coarse.x - fine.x[0]) / fine.dx, 6)
    count = min(_POINTS, fine.size)
    first = np.floor(place).astype(int) - (count - 1) // 2
    known = (first if fine.is_ring else np.clip(first, 0, fine.size - count))[:, None] + np.arange(count)
    # Off its centre a polynomial amplifies roughness, so near an end it then takes as few as four points.
    reach = np.maximum(np.minimum(place, fine.size - 1 - place), 2.5)
    is_used = abs(known - place[:, None]) <= (reach[:, None] if is_rough and not fine.is_ring else count)
    weights = _lagrange_weights(place, known, is_used)
    rows = np.repeat(np.arange(coarse.size), count)
    matrix = sparse.csr_array((weights.ravel(), (rows, known.ravel() % fine.size)), (coarse.size, fine.size))
    matrix.eliminate_zeros()
    return matrix


@lru_cache(maxsize=16)
def restriction(fine: Grid, coarse: Grid, is_rough: bool = False) -> sparse.csr_array:
    """Return the matrix that evaluates a fine field at the coarse nodes, both in their systems' order."""
    parts = (_sampling(*axes, is_rough) for axes in zip(fine.axes[::-1], coarse.axes[::-1], strict=True))
    matrix = sparse.csr_array(reduce(sparse.kron, parts))
    return matrix[numbering_of(coarse).order][:, numbering_of(fine).order]


@lru_cache(maxsize=64)
def interpolation(coarse: AxisNodes, fine: AxisNodes, points: int) -> AffineMap:
    """Return the map to a finer axis by polynomials through so many points, reflected past the ends."""
    reach = points // 2
    place = np.round((fine.x - coarse.x[0]) / coarse.dx, 9)
    first = np.floor(place).astype(int) - (reach - 1)
    known = first[:, None] + np.arange(points)
    weights = _lagrange_weights(place, known, np.ones(known.shape, bool))
    rows = np.repeat(np.arange(fine.size), points)
    shape = fine.size, coarse.size + 2 * reach
    return coarse.padded(reach).then(
        sparse.csr_array((weights.ravel(), (rows, known.ravel() + reach)), shape)
    )


def places_on(lattice: Grid, grid: Grid) -> tuple[np.ndarray, ...]:
    """Number a grid's nodes along each axis of such a lattice, up to a shift."""
    return tuple(
        np.rint((own.x - own.start) / axis.dx).astype(int) - (not own.is_ring)
        for axis, own in zip(lattice.axes, grid.axes, strict=True)
    )


def face_modes(axis: AxisNodes) -> tuple[FourierModes, np.ndarray, np.ndarray, sparse.csr_array]:
    """Expand white noise on the faces in the slopes of the eigenfunctions, and a constant where one is left.

    Returns the waves, their numbers among those of any finer axis, the points at which they are read, and the
    matrix that takes those values to the faces.
    """
    count = axis.face_count
    closed = axis.boundary.count(NEUMANN)
    numbers = points = np.arange(count - closed)
    placing = sparse.eye_array(count, len(points), k=-(axis.boundary[0] == NEUMANN), format="csr")
    if axis.is_ring:
        # The shortest cosine vanishes on the faces, so the sine takes its place.
        numbers = numbers + (2 * axis.modes().frequency == count)
        waves = replace(axis, intervals=2 * count + 2).modes().only(numbers)
        gain = np.exp(-1j * np.pi * waves.frequency / count) / np.where(numbers == count, np.sqrt(2), 1)
        return waves._replace(period=count).times(gain), numbers, points, placing
    if closed != 1:
        kind = DIRICHLET if closed else NEUMANN
        return (
            AxisNodes(axis.start, axis.length, axis.intervals, (kind, kind)).modes(),
            numbers,
            points,
            placing,
        )
    # The face on the Dirichlet end has half a cell, but the variance of the others.
    nodes = axis.modes()
    is_open = axis.boundary[0] == DIRICHLET
    waves = nodes.times(1j * np.exp(-1j * np.pi * nodes.frequency / nodes.period))
    weights = np.where(points == (0 if is_open else len(points) - 1), np.sqrt(0.5), 1)
    return waves, numbers, points + (not is_open), sparse.csr_array(placing * weights)
