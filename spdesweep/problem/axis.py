"""The nodes along one axis, the values past its ends, and the differences and eigenfunctions that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse

# Centred second and first differences, from the centre outwards.
STENCILS = {2: (-2.0, 1.0), 4: (-5 / 2, 4 / 3, -1 / 12), 6: (-49 / 18, 3 / 2, -3 / 20, 1 / 90)}
_SLOPES = {2: (0.0, 1 / 2), 4: (0.0, 2 / 3, -1 / 12), 6: (0.0, 3 / 4, -3 / 20, 1 / 60)}


class Affine(NamedTuple):
    """matrix·u + ends·data, where the data are each end's value if it is Dirichlet, and else its slope."""

    matrix: sparse.csr_array
    ends: np.ndarray

    def then(self, matrix: sparse.csr_array) -> Affine:
        return Affine(matrix @ self.matrix, matrix @ self.ends)


class Waves(NamedTuple):
    """Functions of the node's number j: Re(amplitude·exp(2πi·frequency·j/period))."""

    period: int
    frequency: np.ndarray
    amplitude: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """[node, wave]"""
        turns = np.outer(nodes, self.frequency) % self.period
        return np.asarray((self.amplitude * np.exp(2j * np.pi * turns / self.period)).real)

    def products(self, values: np.ndarray) -> np.ndarray:
        """Of each wave with values at the nodes 0, 1, …, along the last axis."""
        return np.asarray(
            (self.amplitude * np.fft.rfft(values, self.period)[..., self.frequency].conj()).real
        )

    def squares(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Σ weight·wave² at the first nodes, along the last axis. Re(z)² is (|z|² + Re z²)/2."""
        series = np.zeros((self.period, *weights.shape[-2::-1]), complex)
        np.add.at(series, 2 * self.frequency % self.period, (weights * self.amplitude**2).T)
        swing = np.fft.ifft(series, axis=0, norm="forward").real[:size]
        return np.asarray((swing + (weights @ abs(self.amplitude) ** 2).T).T / 2)

    def only(self, kept: np.ndarray) -> Waves:
        return Waves(self.period, self.frequency[kept], self.amplitude[kept])

    def times(self, factor: np.ndarray | float) -> Waves:
        return self._replace(amplitude=self.amplitude * factor)


def _sliding(weights: Sequence[float], rows: int) -> sparse.csr_array:
    from scipy import sparse  # Reading a config should not wait for SciPy.

    shape = rows, rows + len(weights) - 1
    return sparse.diags_array(list(weights), offsets=range(len(weights)), shape=shape, format="csr")


@dataclass(frozen=True)
class Axis:
    length: float
    intervals: int
    boundary: tuple[str, str]
    order: int
    start: float = 0.0

    @property
    def dx(self) -> float:
        return self.length / self.intervals

    @property
    def is_ring(self) -> bool:
        return self.boundary[0] == "periodic"

    @property
    def first(self) -> float:
        """The first node's distance from the left end, in units of Δx."""
        return 0 if self.is_ring else 0.5 if "neumann" in self.boundary else 1

    @property
    def size(self) -> int:
        return self.intervals - (self.first == 1)

    @property
    def x(self) -> np.ndarray:
        return self.start + (np.arange(self.size) + self.first) * self.dx

    @property
    def faces(self) -> np.ndarray:
        """Midway between nodes, from the left of the first to the right of the last."""
        faces = np.arange(self.size + 1) + self.first - 0.5
        return self.start + (faces % self.intervals if self.is_ring else faces) * self.dx

    @property
    def face_count(self) -> int:
        return self.size + (not self.is_ring)

    @property
    def ends(self) -> tuple[float, float]:
        return self.start, self.start + self.length

    def _past_the_ends(self, index: int) -> tuple[int, float, np.ndarray]:
        """The node that a point mirrors, that node's weight, and the weights of the two ends' data."""
        place, sign, data = index + self.first, 1.0, np.zeros(2)
        if self.is_ring:
            return index % self.size, sign, data
        while not 0 < place < self.intervals:
            side = int(place > 0)
            mirror = 2 * side * self.intervals - place
            if mirror == place:
                return 0, 0.0, data + sign * np.eye(2)[side]
            if self.boundary[side] == "dirichlet":
                data[side], sign = data[side] + 2 * sign, -sign
            else:
                data[side] += sign * (place - mirror) * self.dx
            place = mirror
        return round(place - self.first), sign, data

    def padded(self, reach: int) -> Affine:
        """The values at the nodes, and at `reach` points past each end."""
        from scipy import sparse

        rows = np.arange(self.size + 2 * reach)
        source, weight, data = rows - reach, np.ones(len(rows)), np.zeros((len(rows), 2))
        for row in (*rows[:reach], *rows[-reach:]):
            source[row], weight[row], data[row] = self._past_the_ends(row - reach)
        return Affine(sparse.csr_array((weight, (rows, source)), shape=(len(rows), self.size)), data)

    def stencil(self, degree: int) -> sparse.csr_array:
        """Of the first or second derivative, on padded values."""
        if degree == 2:
            return _sliding([*STENCILS[self.order][:0:-1], *STENCILS[self.order]], self.size) / self.dx**2
        return (
            _sliding([*(-w for w in _SLOPES[self.order][:0:-1]), *_SLOPES[self.order]], self.size) / self.dx
        )

    def difference(self, degree: int) -> Affine:
        return self.padded(self.order // 2).then(self.stencil(degree))

    def face_means(self) -> Affine:
        return self.padded(1).then(_sliding([0.5, 0.5], self.size + 1))

    def flux_form(self, diffusion: np.ndarray) -> Affine:
        """(d·uₓ)ₓ, with d given at the faces."""
        slopes = self.padded(1).then(_sliding([-1.0, 1.0], self.size + 1))
        return slopes.then(_sliding([-1.0, 1.0], self.size).multiply(diffusion / self.dx**2).tocsr())

    def wavenumbers(self) -> np.ndarray:
        """Of the eigenfunctions, in units of π/length and in rising order."""
        index = np.arange(self.size)
        return (index + 1) // 2 * 2 if self.is_ring else index + self.boundary.count("dirichlet") / 2

    def mode_numbers(self) -> np.ndarray:
        """k: from 0 where there is a constant mode, and from 1 otherwise. A ring has two modes for most."""
        return self.wavenumbers() // 2 if self.is_ring else np.ceil(self.wavenumbers())

    def spectrum(self) -> np.ndarray:
        """The eigenvalues of −Δₕ, written with sines so that the smallest keep their digits."""
        half_angle = self.wavenumbers() * np.pi / (2 * self.intervals)
        terms = [4 * w * np.sin(k * half_angle) ** 2 for k, w in enumerate(STENCILS[self.order])]
        return np.sum(terms, axis=0) / self.dx**2

    def symbol(self, degree: int) -> np.ndarray:
        """By which a difference multiplies each mode. The first does that only on a ring, to e^(±iξx)."""
        if degree == 2:
            return -self.spectrum()
        angle = self.wavenumbers() * np.pi / self.intervals * (-1) ** np.arange(self.size)
        return np.sum([2j * w * np.sin(k * angle) for k, w in enumerate(_SLOPES[self.order])], 0) / self.dx

    def modes(self) -> Waves:
        """The eigenfunctions of Δₕ, with norm 1."""
        index, wavenumber = np.arange(self.size), self.wavenumbers()
        is_alone = (wavenumber == 0) | (wavenumber == self.intervals)
        is_sine = (index > 0) & (index % 2 == 0) if self.is_ring else self.boundary[0] == "dirichlet"
        amplitude = np.sqrt(np.where(is_alone, 1, 2) / self.length) * np.where(is_sine, -1j, 1)
        turns = 1 if self.is_ring else 2 * len(set(self.boundary))
        frequency = np.rint(wavenumber * turns / 2).astype(np.int64)
        phase = np.exp(1j * np.pi * wavenumber * self.first / self.intervals)
        return Waves(turns * self.intervals, frequency, amplitude * phase)
