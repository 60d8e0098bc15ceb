"""The nodes, the difference Laplacian and its spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse

# Centred second differences, from the centre outwards.
STENCILS = {2: (-2.0, 1.0), 4: (-5 / 2, 4 / 3, -1 / 12), 6: (-49 / 18, 3 / 2, -3 / 20, 1 / 90)}


@dataclass(frozen=True)
class Grid:
    length: float
    intervals: int
    boundary: str
    order: int

    @property
    def dx(self) -> float:
        return self.length / self.intervals

    @property
    def size(self) -> int:
        return self.intervals - (self.boundary == "dirichlet")

    @property
    def x(self) -> np.ndarray:
        first = {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[self.boundary]
        return (np.arange(self.size) + first) * self.dx

    def laplacian(self) -> sparse.csr_array:
        """Δₕ for boundary values of zero."""
        from scipy import sparse  # Reading a config should not wait for SciPy.

        n, reach = self.intervals, self.order // 2
        rows = np.repeat(np.arange(self.size), 2 * reach + 1)
        shifts = np.tile(np.arange(-reach, reach + 1), self.size)
        weights = np.array(STENCILS[self.order])[abs(shifts)] / self.dx**2
        if self.boundary == "periodic":
            columns = (rows + shifts) % n
        elif self.boundary == "neumann":
            columns = (rows + shifts) % (2 * n)
            columns = np.minimum(columns, 2 * n - 1 - columns)
        else:
            point = (rows + 1 + shifts) % (2 * n)
            inside = point % n != 0
            weights = np.where(point < n, weights, -weights)[inside]
            rows, columns = rows[inside], np.minimum(point, 2 * n - point)[inside] - 1
        return sparse.coo_array((weights, (rows, columns)), shape=(self.size, self.size)).tocsr()

    def wavenumbers(self) -> np.ndarray:
        """Of the eigenfunctions, in units of π/length and in rising order."""
        index = np.arange(self.size)
        return {"dirichlet": index + 1, "neumann": index, "periodic": (index + 1) // 2 * 2}[self.boundary]

    def spectrum(self) -> np.ndarray:
        """The eigenvalues of −Δₕ, written with sines so that the smallest keep their digits."""
        half_angle = self.wavenumbers() * np.pi / (2 * self.intervals)
        terms = [4 * w * np.sin(k * half_angle) ** 2 for k, w in enumerate(STENCILS[self.order])]
        return np.sum(terms, axis=0) / self.dx**2

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """(rank, c): eigenfunction j is Re(c[j]·exp(iπ·wavenumber[j]·x/length)) and has norm 1.

        The rank counts distinct eigenvalues from 1.
        """
        index, wavenumber = np.arange(self.size), self.wavenumbers()
        is_alone = (wavenumber == 0) | (wavenumber == self.intervals)
        amplitude = np.sqrt(np.where(is_alone, 1, 2) / self.length)
        if self.boundary == "periodic":
            is_sine = (index > 0) & (index % 2 == 0)
            return wavenumber // 2 + 1, amplitude * np.where(is_sine, -1j, 1)
        return index + 1, amplitude * (-1j if self.boundary == "dirichlet" else 1 + 0j)
