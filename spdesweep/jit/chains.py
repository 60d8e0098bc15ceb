"""Linear maps across lanes, as chains of factors."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

RADICES = (4, 2, 3, 5)
# It serves for the last butterflies alone, which have no turns and so leave it enough registers.
LAST_RADIX = 8


DENSE_ROWS = 6


class Butterflies(NamedTuple):
    """Σ zⱼ·exp(2πi·jk/size) in place. Real and imaginary parts alternate by row."""

    size: int

    def radices(self) -> list[int]:
        """Factor the size into radices. The list is empty if it has a prime factor without a butterfly."""
        found = list[int]()
        rest = self.size
        for radix in RADICES:
            while rest % radix == 0:
                found = [*found, radix]
                rest = rest // radix
        if 4 in found and 2 in found and len(found) > 2:
            found = [*(radix for radix in found[1:] if radix != 2), LAST_RADIX]
        return found if rest == 1 else []

    def places(self) -> np.ndarray:
        """Return the place at which the transform leaves each frequency k."""
        rest = np.arange(self.size)
        place = np.zeros(self.size, np.int64)
        span = self.size
        for radix in self.radices():
            span //= radix
            place = place + rest % radix * span
            rest = rest // radix
        return place


class RunningSum(NamedTuple):
    """A cumulative sum in place, over every second row."""

    rows: int


class Weighted(NamedTuple):
    """A sparse map that differs on each line, as [line, row, term]. A column may lie on another line."""

    columns: np.ndarray
    weights: np.ndarray


class Substitution(NamedTuple):
    """In place: each row becomes a sum of itself and of its like on the last lines. [line, row, term]"""

    weights: np.ndarray


class Banded(NamedTuple):
    """left⁻¹·right. Both matrices are banded once their rows and columns are taken in this `order`."""

    left: sparse.csr_array
    right: sparse.csr_array
    order: np.ndarray


# A chain is applied from its first factor on. Only sparse and banded ones read its source and write its
# target.
Factor: TypeAlias = (
    sparse.csr_array | np.ndarray | Butterflies | RunningSum | Weighted | Substitution | Banded
)


Chain: TypeAlias = list[Factor]


def padded_terms(most: int) -> int:
    return most if most <= 2 else -(-most // 4) * 4


def terms_a_row(matrix: sparse.csr_array) -> int:
    return padded_terms(max(1, int(np.diff(matrix.indptr).max())))


def cost_of(chain: Sequence[Factor]) -> float:
    """Estimate a chain's cost in multiply-adds of a dense pass.

    `benchmarks.transforms` checks the estimate.
    """
    total = 0.0
    for factor in chain:
        if isinstance(factor, Butterflies):
            total += 4.0 * factor.size * np.log2(factor.size)
        elif isinstance(factor, np.ndarray):
            total += -(-len(factor) // DENSE_ROWS) * DENSE_ROWS * factor.shape[1]
        elif isinstance(factor, RunningSum):
            total += 2 * factor.rows
        elif isinstance(factor, Banded):
            total += 5 * factor.left.nnz
        elif isinstance(factor, sparse.csr_array):
            total += factor.shape[0] * (1 + 2.0 * terms_a_row(factor))
    return total


def fused(chain: Sequence[Factor]) -> list[Factor]:
    """Multiply out neighbouring sparse factors where that is cheaper."""
    short: list[Factor] = []
    for factor in chain:
        if short and isinstance(factor, sparse.csr_array) and isinstance(short[-1], sparse.csr_array):
            product = sparse.csr_array(factor @ short[-1])
            if cost_of([product]) <= cost_of([short[-1], factor]):
                short[-1] = product
                continue
        short.append(factor)
    return short


def applied(chain: Sequence[Factor], values: np.ndarray) -> np.ndarray:
    """Apply a chain of one line with NumPy, to values [row, any]."""
    for factor in chain:
        if isinstance(factor, Butterflies):
            waves = np.fft.ifft(values[::2] + 1j * values[1::2], axis=0, norm="forward")
            values = np.stack([waves.real, waves.imag], axis=1)[np.argsort(factor.places())].reshape(
                values.shape
            )
        elif isinstance(factor, RunningSum):
            values[::2] = np.cumsum(values[::2], axis=0)
        elif isinstance(factor, Banded):
            values = splu(sparse.csc_array(factor.left)).solve(factor.right @ values)
        else:
            values = factor @ values
    return values
