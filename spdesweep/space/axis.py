"""The nodes along one axis, the values past its ends, and the differences and eigenfunctions that follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spdesweep.space.boundaries import DIRICHLET, NEUMANN, PERIODIC, Boundary
from spdesweep.space.modes import FourierModes

if TYPE_CHECKING:
    from scipy import sparse

    from spdesweep.jit.chains import Chain

# The first follows a stencil, and is near 1 on smooth values. The second is added to one, and is near 0.
GAIN, CORRECTION = FILTERS = "gain", "correction"


class AffineMap(NamedTuple):
    """matrix·u + ends·data, where the data are each end's value if it is Dirichlet, and else its slope."""

    matrix: sparse.csr_array
    ends: np.ndarray

    def then(self, matrix: sparse.csr_array) -> AffineMap:
        return AffineMap(matrix @ self.matrix, matrix @ self.ends)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> AffineMap:
        """Follow the map by a linear function of dense arrays [node, any]."""
        from scipy import sparse

        matrix = function(self.matrix.toarray())
        return AffineMap(
            sparse.csr_array(matrix * (abs(matrix) > 1e-17 * abs(matrix).max())), function(self.ends)
        )


def sliding(weights: Sequence[float], rows: int) -> sparse.csr_array:
    from scipy import sparse  # Reading a config should not wait for SciPy.

    shape = rows, rows + len(weights) - 1
    return sparse.diags_array(list(weights), offsets=range(len(weights)), shape=shape, format="csr")


@dataclass(frozen=True)
class AxisNodes:
    """The nodes of one axis, with the ghost values and eigenfunctions that its two ends give.

    Nodes are cell-centred if an end is Neumann. Otherwise they are the inner vertices, and a ring has one
    more.
    """

    start: float
    length: float
    intervals: int
    boundary: tuple[Boundary, Boundary]
    # Another field has a Neumann end on this axis.
    is_centred: bool = field(default=False, kw_only=True)

    @property
    def dx(self) -> float:
        return self.length / self.intervals

    @property
    def is_ring(self) -> bool:
        return self.boundary[0] == PERIODIC

    @property
    def first(self) -> float:
        """Return the first node's distance from the left end, in units of Δx."""
        return 0 if self.is_ring else 0.5 if self.is_centred or NEUMANN in self.boundary else 1

    @property
    def size(self) -> int:
        return self.intervals - (self.first == 1)

    @property
    def x(self) -> np.ndarray:
        return self.start + (np.arange(self.size) + self.first) * self.dx

    @property
    def faces(self) -> np.ndarray:
        """Return the points midway between nodes, from the left of the first to the right of the last."""
        faces = np.arange(self.size + 1) + self.first - 0.5
        return self.start + (faces % self.intervals if self.is_ring else faces) * self.dx

    @property
    def face_count(self) -> int:
        return self.size + (not self.is_ring)

    @property
    def ends(self) -> tuple[float, float]:
        return self.start, self.start + self.length

    def _ghost(self, index: int) -> tuple[int, float, np.ndarray]:
        """Return the node that a point mirrors, that node's weight, and the weights of the two ends' data."""
        place = index + self.first
        sign = 1.0
        data = np.zeros(2)
        if self.is_ring:
            return index % self.size, sign, data
        while not 0 < place < self.intervals:
            side = int(place > 0)
            mirror = 2 * side * self.intervals - place
            if mirror == place:
                return 0, 0.0, data + sign * np.eye(2)[side]
            factor, weight = self.boundary[side].ghost_weights((place - mirror) * self.dx)
            data[side] = data[side] + sign * weight
            sign = sign * factor
            place = mirror
        return round(place - self.first), sign, data

    def padded(self, reach: int) -> AffineMap:
        """Return the values at the nodes, and at `reach` points past each end."""
        from scipy import sparse

        rows = np.arange(self.size + 2 * reach)
        source = rows - reach
        weight = np.ones(len(rows))
        data = np.zeros((len(rows), 2))
        for row in (*rows[:reach], *rows[len(rows) - reach :]):
            source[row], weight[row], data[row] = self._ghost(row - reach)
        return AffineMap(sparse.csr_array((weight, (rows, source)), shape=(len(rows), self.size)), data)

    def face_means(self) -> AffineMap:
        return self.padded(1).then(sliding([0.5, 0.5], self.size + 1))

    def wavenumbers(self) -> np.ndarray:
        """Return the wavenumbers of the eigenfunctions, in units of π/length and in rising order."""
        index = np.arange(self.size)
        return (index + 1) // 2 * 2 if self.is_ring else index + self.boundary.count(DIRICHLET) / 2

    def mode_numbers(self) -> np.ndarray:
        """Number the modes from 0 if one is constant, and else from 1.

        On a ring most numbers have two modes.
        """
        return self.wavenumbers() // 2 if self.is_ring else np.ceil(self.wavenumbers())

    def modes(self) -> FourierModes:
        """Return the eigenfunctions of Δₕ, with norm 1."""
        index = np.arange(self.size)
        wavenumber = self.wavenumbers()
        is_alone = (wavenumber == 0) | (wavenumber == self.intervals)
        is_sine = (index > 0) & (index % 2 == 0) if self.is_ring else self.boundary[0] == DIRICHLET
        amplitude = np.sqrt(np.where(is_alone, 1, 2) / self.length) * np.where(is_sine, -1j, 1)
        turns = 1 if self.is_ring else 2 * len(set(self.boundary))
        frequency = np.rint(wavenumber * turns / 2).astype(np.int64)
        phase = np.exp(1j * np.pi * wavenumber * self.first / self.intervals)
        return FourierModes(turns * self.intervals, frequency, amplitude * phase)


@dataclass(frozen=True)
class Axis(AxisNodes, ABC):
    """The nodes of one axis, with a discretisation's first and second derivatives on them.

    A derivative is a stencil. It may be followed by a filter, which is a linear map of the whole axis.
    """

    @property
    @abstractmethod
    def reach(self) -> int:
        """A derivative reads this many ghost values past each end."""

    @property
    def interpolation_points(self) -> int:
        """Between nodes, a solution is the polynomial through this many of them."""
        return 2 * self.reach

    @abstractmethod
    def stencil(self, degree: int) -> sparse.csr_array:
        """Return the matrix of the first or second derivative, which acts on `padded(reach)`."""

    @abstractmethod
    def flux_form(self, diffusion: np.ndarray) -> AffineMap:
        """Discretise (d·uₓ)ₓ, with d given at the faces."""

    @abstractmethod
    def spectrum(self) -> np.ndarray:
        """Return the eigenvalue of minus the second derivative on each mode."""

    @abstractmethod
    def symbol(self, degree: int) -> np.ndarray:
        """Return the factor by which a derivative multiplies each mode.

        The first derivative is diagonal only on a ring, where the modes are taken as e^(±iξx).
        """

    def difference(self, degree: int) -> AffineMap:
        """Return the stencil of a derivative, with the reflections at the ends."""
        return self.padded(self.reach).then(self.stencil(degree))

    def derivative_terms(self, degree: int) -> dict[str, AffineMap]:
        """Return the stencils that add up to a derivative, by the filter that follows each. "" is none."""
        return {"": self.difference(degree)}

    def derivative(self, degree: int) -> AffineMap:
        """Return a whole derivative. With a filter its matrix is dense."""
        terms = self.derivative_terms(degree).items()
        whole = [own.mapped(partial(self.filtered, kind)) if kind else own for kind, own in terms]
        return AffineMap(*(reduce(add, parts) for parts in zip(*whole, strict=True)))

    def filter(self, kind: str) -> Chain:
        """Plan the filter of one of the `FILTERS`."""
        return []

    def filtered(self, kind: str, values: np.ndarray) -> np.ndarray:
        """Apply a filter along the first axis."""
        from spdesweep.jit.chains import applied

        return applied(self.filter(kind), values.reshape(self.size, -1)).reshape(values.shape)

    @property
    def mass(self) -> sparse.csr_array | None:
        """Return the banded matrix whose inverse is the filter `GAIN`, if there is one."""
        return None

    def masses(self) -> np.ndarray:
        """Return the eigenvalue of the mass matrix on each mode, which is 1 without one."""
        return np.ones(self.size)

    @property
    def banding_order(self) -> np.ndarray:
        """Order the nodes so that a stencil is a banded matrix: on a ring as 0, N−1, 1, N−2, …"""
        index = np.arange(self.size)
        return np.where(index % 2, self.size - 1 - index // 2, index // 2) if self.is_ring else index

    def is_diagonal(self, degree: int) -> bool:
        """Tell whether the derivative of this degree acts on each mode by itself."""
        return degree != 1 or self.is_ring

    @property
    def is_banded(self) -> bool:
        """Tell whether the derivatives are banded matrices when the nodes are taken from left to right."""
        return not self.is_ring
