"""Linear maps across lanes, as chains of factors, and the tables by which passes.py runs them."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

RADICES = (4, 2, 3, 5)
INPUT, OUTPUT, SCRATCH = range(3)
DENSE_ROWS = 6
# A pass's kind is its radix, or one of these.
ONE_TERM, TWO_TERMS, FOURS_OF_TERMS, DENSE, RUNNING_SUM, BLOCKS_OF_TWO, BLOCKS_OF_FOUR = range(-9, -2)
ONE_LINE_BACK, TWO_LINES_BACK = -2, -1


class Butterflies(NamedTuple):
    """Σ zⱼ·exp(2πi·jk/size) in place. Real and imaginary parts alternate by row."""

    size: int

    def radices(self) -> list[int]:
        """Factor the size into radices. The list is empty if it has a prime factor without a butterfly."""
        found, rest = list[int](), self.size
        for radix in RADICES:
            while rest % radix == 0:
                found, rest = [*found, radix], rest // radix
        return found if rest == 1 else []

    def places(self) -> np.ndarray:
        """Return the place at which the transform leaves each frequency k."""
        rest, place, span = np.arange(self.size), np.zeros(self.size, np.int64), self.size
        for radix in self.radices():
            span //= radix
            place, rest = place + rest % radix * span, rest // radix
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


# A chain is applied from its first factor on. Only sparse ones read its source and write its target.
Factor: TypeAlias = sparse.csr_array | np.ndarray | Butterflies | RunningSum | Weighted | Substitution
Chain: TypeAlias = list[Factor]


class Lines(NamedTuple):
    """Lines of rows in one of the three arrays."""

    array: int
    first: int = 0
    stride: int = 1
    line_stride: int = 0

    def crosswise(self) -> "Lines":
        return self._replace(stride=self.line_stride, line_stride=self.stride)

    def from_last(self, lines: int) -> "Lines":
        return self._replace(first=self.first + (lines - 1) * self.line_stride, line_stride=-self.line_stride)


class Pass(NamedTuple):
    kind: int
    source: int
    source_first: int
    source_line_stride: int
    target: int
    target_first: int
    target_stride: int
    target_line_stride: int
    repeats: int
    inner: int
    data_line_stride: int
    data: int


def _padded_terms(most: int) -> int:
    return most if most <= 2 else -(-most // 4) * 4


def _terms_a_row(matrix: sparse.csr_array) -> int:
    return _padded_terms(max(1, int(np.diff(matrix.indptr).max())))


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
        elif isinstance(factor, sparse.csr_array):
            total += factor.shape[0] * (1 + 2.0 * _terms_a_row(factor))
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


def _as_terms(matrix: sparse.csr_array, stride: int) -> Weighted:
    rows, lengths = matrix.shape[0], np.diff(matrix.indptr)
    row, shape = np.repeat(np.arange(rows), lengths), (1, rows, max(1, int(lengths.max())))
    slot = np.arange(matrix.nnz) - matrix.indptr[row]
    # A spare term reads a row that some other term reads too: the rest may hold anything.
    columns, weights = np.full(shape, matrix.indices[:1].sum(), np.int64), np.zeros(shape)
    columns[0, row, slot], weights[0, row, slot] = matrix.indices, matrix.data
    return Weighted(columns * stride, weights)


class Blocks(NamedTuple):
    """Small square matrices, [block, row, column], with the places of their rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


def _as_blocks(matrix: sparse.csr_array) -> Blocks | None:
    """Group rows that share their columns, as around a real Fourier transform, to load each only once."""
    if (size := _terms_a_row(matrix)) not in (2, 4):
        return None
    matrix, alike = matrix.sorted_indices(), defaultdict(list)
    for row, (first, last) in enumerate(itertools.pairwise(matrix.indptr)):
        alike[matrix.indices[first:last].tobytes()].append(row)
    groups = [rows[first : first + size] for rows in alike.values() for first in range(0, len(rows), size)]
    if len(groups) * size > 1.3 * matrix.shape[0]:
        return None
    rows, (columns, weights) = np.array([(group * size)[:size] for group in groups]), _as_terms(matrix, 1)
    spare = (0, 0), (0, size - columns.shape[2])
    return Blocks(rows, np.pad(columns[0], spare, "edge")[rows[:, 0]], np.pad(weights[0], spare)[rows])


def _rows_written(factor: Factor) -> int:
    """Count the rows that a factor writes, which is 0 if it works in place."""
    if isinstance(factor, Weighted):
        return factor.weights.shape[1]
    if isinstance(factor, np.ndarray):
        return len(factor) + DENSE_ROWS
    return factor.shape[0] if isinstance(factor, sparse.csr_array) else 0


class Program:
    """Chains that are run one after the other, each on some lines in turn."""

    def __init__(self, width: int, is_single: bool = False) -> None:
        self.is_single, self._row_bytes = is_single, (4 if is_single else 8) * width
        self.scratch_rows, self._buffers = 0, (0, 0)
        self._chains: list[tuple[int, int, int]] = []
        self._passes: list[Pass] = []
        self._data: list[np.ndarray] = []

    def reserve(self, rows: int) -> int:
        """Reserve rows of the scratch, and return the first."""
        self.scratch_rows += rows
        return self.scratch_rows - rows

    def _stored(self, numbers: np.ndarray) -> np.ndarray:
        if not self.is_single:
            return numbers
        return np.stack([numbers, 0 * numbers], axis=-1).astype(np.float32, order="C").view(float)[..., 0]

    def _add(self, kind: int, source: Lines, target: Lines, counts: Sequence[int], data: np.ndarray) -> None:
        """Append a pass. Its `data` is by line, or has one line for all."""
        reading, offset = (source.array, source.first, source.line_stride), sum(map(len, self._data))
        self._passes.append(
            Pass._make((kind, *reading, *target, *counts, data[0].size * (len(data) > 1), offset))
        )
        self._data.append(data.ravel())

    def _sparse(self, factor: Weighted, source: Lines, target: Lines) -> None:
        lines, rows, given = factor.weights.shape
        data = np.zeros((lines, rows, terms := _padded_terms(given), 2))
        data[:, :, :given, 0], offsets = self._stored(factor.weights), data.view(np.int64)[..., 1]
        offsets[..., :given] = factor.columns * self._row_bytes
        offsets[..., given:] = offsets[..., :1]
        self._add({1: ONE_TERM, 2: TWO_TERMS}.get(terms, FOURS_OF_TERMS), source, target, (rows, terms), data)

    def _blocks(self, blocks: Blocks, source: Lines, target: Lines) -> None:
        count, size = blocks.rows.shape
        places = np.hstack([blocks.columns * source.stride, blocks.rows * target.stride]) * self._row_bytes
        data = np.hstack([places.view(float), self._stored(blocks.weights.reshape(count, -1))])
        self._add(BLOCKS_OF_TWO if size == 2 else BLOCKS_OF_FOUR, source, target, (count, size), data[None])

    def _dense(self, matrix: np.ndarray, source: Lines, target: Lines) -> None:
        padded = np.pad(matrix, [(0, -len(matrix) % DENSE_ROWS), (0, 0)])
        blocks = padded.reshape(-1, DENSE_ROWS, matrix.shape[1]).transpose(0, 2, 1)
        self._add(DENSE, source, target, (len(blocks), matrix.shape[1]), self._stored(blocks[None]))

    def _butterflies(self, factor: Butterflies, place: Lines) -> None:
        span = factor.size
        for radix in factor.radices():
            turns = np.exp(2j * np.pi * np.outer(np.arange(span // radix), np.arange(1, radix)) / span)
            groups, span = factor.size // span, span // radix
            self._add(radix, place, place, (groups, span), self._stored(turns.view(float)[None]))

    def add(self, chain: Sequence[Factor], source: Lines, target: Lines, lines: int = 1) -> None:
        sizes, first_pass = list(map(_rows_written, chain)), len(self._passes)
        if max(sizes) > self._buffers[1] - self._buffers[0]:
            self._buffers = self.reserve(max(sizes)), self.reserve(max(sizes))
        for number, factor in enumerate(chain):
            buffer = Lines(SCRATCH, self._buffers[source == Lines(SCRATCH, self._buffers[0])])
            out = source if not sizes[number] else buffer if any(sizes[number + 1 :]) else target
            if isinstance(factor, Butterflies):
                self._butterflies(factor, source)
            elif isinstance(factor, RunningSum):
                self._add(RUNNING_SUM, source, source, (-(-factor.rows // 2), 0), np.zeros((1, 0)))
            elif isinstance(factor, Substitution):
                kind = TWO_LINES_BACK if factor.weights.shape[2] > 2 else ONE_LINE_BACK
                self._add(kind, source, source, factor.weights.shape[1:], self._stored(factor.weights))
            elif isinstance(factor, np.ndarray):
                self._dense(factor, source, out)
            elif isinstance(factor, sparse.csr_array) and (blocks := _as_blocks(factor)):
                self._blocks(blocks, source, out)
            else:
                self._sparse(
                    factor if isinstance(factor, Weighted) else _as_terms(factor, source.stride), source, out
                )
            source = out
        self._chains.append((first_pass, len(self._passes) - first_pass, lines))

    def table(self) -> np.ndarray:
        """Pack the number of chains; each one's first pass, passes and lines; the passes; and their data."""
        chains, passes = np.array(self._chains, np.int64), np.array(self._passes, np.int64)
        chains[:, 0] = 1 + chains.size + chains[:, 0] * len(Pass._fields)
        passes[:, -1] += 1 + chains.size + passes.size
        header = np.concatenate([[len(chains)], chains.ravel(), passes.ravel()])
        return np.concatenate([header.view(float), *self._data])
