"""The tables by which passes.py runs chains of linear maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spdesweep.jit.chains import (
    DENSE_ROWS,
    Banded,
    Factor,
    RunningSum,
    Substitution,
    Weighted,
    padded_terms,
)
from spdesweep.jit.steps import Blocks, Transformed, as_blocks, as_terms, rows_written, steps_of

INPUT, OUTPUT, SCRATCH = range(3)
# A pass's kind is its radix, or one of these.
ONE_TERM, TWO_TERMS, FOURS_OF_TERMS, DENSE, RUNNING_SUM, BLOCKS_OF_TWO, BLOCKS_OF_FOUR = range(-9, -2)
ONE_LINE_BACK = -2
TWO_LINES_BACK = -1
# Added to a radix: the first butterflies read their rows from a table's places, or the last write them there.
GATHERING = 10
SCATTERING = 20
# The kinds of a banded solve, by the half-bandwidth that each serves.
BANDED = {1: -12, 2: -11, 4: -10}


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


class Program:
    """Chains that are run one after the other, each on some lines in turn."""

    def __init__(self, width: int, is_single: bool = False) -> None:
        self.is_single = is_single
        self._row_bytes = (4 if is_single else 8) * width
        self.scratch_rows = 0
        self._buffers = (0, 0)
        self._chains: list[tuple[int, int, int]] = []
        self._passes: list[Pass] = []
        self._data: list[np.ndarray] = []
        # Equal data are stored once, and so take less of the cache.
        self._offsets: dict[bytes, int] = {}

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
        reading = (source.array, source.first, source.line_stride)
        end = sum(map(len, self._data))
        offset = self._offsets.setdefault(data.tobytes(), end)
        self._passes.append(
            Pass._make((kind, *reading, *target, *counts, data[0].size * (len(data) > 1), offset))
        )
        self._data += [data.ravel()] if offset == end else []

    def _sparse(self, factor: Weighted, source: Lines, target: Lines) -> None:
        lines, rows, given = factor.weights.shape
        data = np.zeros((lines, rows, terms := padded_terms(given), 2))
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

    def _banded(self, factor: Banded, source: Lines, target: Lines) -> None:
        """Factorise as LU without pivoting, and divide L and the right matrix by the pivots."""
        left, right = (sparse.csr_array(matrix[factor.order][:, factor.order]) for matrix in factor[:2])
        widest = max(abs(np.subtract(*matrix.nonzero())).max(initial=0) for matrix in (left, right))
        reach = min(own for own in BANDED if own >= widest)
        size = len(factor.order)
        factors = splu(sparse.csc_array(left), "NATURAL", 0, options={"SymmetricMode": True, "Equil": False})
        pivots = factors.U.diagonal()
        row = np.arange(size)[:, None]

        def band(matrix: sparse.csr_array, shifts: np.ndarray) -> np.ndarray:
            diagonals = [np.pad(matrix.diagonal(k), (max(0, -k), size))[:size] for k in shifts]
            return np.transpose(diagonals) / pivots[:, None]

        shifts = np.arange(-reach, reach + 1)
        steps = np.arange(1, reach + 1)
        weights = (
            band(right, shifts),
            band(factors.L @ sparse.diags_array(pivots), -steps),
            band(factors.U, steps),
        )
        reads = factor.order[np.clip(row + shifts, 0, size - 1)] * source.stride
        places = np.hstack([reads, factor.order[row] * target.stride]) * self._row_bytes
        data = np.hstack([places.view(float), self._stored(np.hstack(weights))])
        self._add(BANDED[reach], source, target, (size, 0), data[None])

    def _butterflies(self, factor: Transformed, source: Lines, target: Lines) -> None:
        place = source if factor.reads is None else target
        span = size = factor.butterflies.size
        for radix in factor.butterflies.radices():
            turns = np.exp(2j * np.pi * np.outer(np.arange(span // radix), np.arange(1, radix)) / span)
            data = self._stored(turns.view(float))
            groups = size // span
            span = span // radix
            if groups == 1 and factor.reads is not None:
                rows = factor.reads.reshape(radix, span, 2).swapaxes(0, 1).reshape(span, -1)
                data = np.hstack([(rows * source.stride * self._row_bytes).view(float), data])
                self._add(GATHERING + radix, source, place, (groups, span), data[None])
            elif span == 1 and factor.writes is not None:
                data = (factor.writes * target.stride * self._row_bytes).view(float)
                self._add(SCATTERING + radix, place, target, (groups, span), data[None])
            else:
                self._add(radix, place, place, (groups, span), data[None])

    def add(self, chain: Sequence[Factor], source: Lines, target: Lines, lines: int = 1) -> None:
        factors = steps_of(chain)
        sizes = list(map(rows_written, factors))
        first_pass = len(self._passes)
        if max(sizes) > self._buffers[1] - self._buffers[0]:
            self._buffers = self.reserve(max(sizes)), self.reserve(max(sizes))
        for number, factor in enumerate(factors):
            buffer = Lines(SCRATCH, self._buffers[source == Lines(SCRATCH, self._buffers[0])])
            out = source if not sizes[number] else buffer if any(sizes[number + 1 :]) else target
            if isinstance(factor, Transformed):
                self._butterflies(factor, source, out)
            elif isinstance(factor, RunningSum):
                self._add(RUNNING_SUM, source, source, (-(-factor.rows // 2), 0), np.zeros((1, 0)))
            elif isinstance(factor, Substitution):
                kind = TWO_LINES_BACK if factor.weights.shape[2] > 2 else ONE_LINE_BACK
                self._add(kind, source, source, factor.weights.shape[1:], self._stored(factor.weights))
            elif isinstance(factor, Banded):
                self._banded(factor, source, out)
            elif isinstance(factor, np.ndarray):
                self._dense(factor, source, out)
            elif isinstance(factor, sparse.csr_array) and (blocks := as_blocks(factor)):
                self._blocks(blocks, source, out)
            else:
                self._sparse(
                    factor if isinstance(factor, Weighted) else as_terms(factor, source.stride), source, out
                )
            source = out
        self._chains.append((first_pass, len(self._passes) - first_pass, lines))

    def table(self) -> np.ndarray:
        """Pack the number of chains; each one's first pass, passes and lines; the passes; and their data."""
        chains = np.array(self._chains, np.int64)
        passes = np.array(self._passes, np.int64)
        chains[:, 0] = 1 + chains.size + chains[:, 0] * len(Pass._fields)
        passes[:, -1] += 1 + chains.size + passes.size
        header = np.concatenate([[len(chains)], chains.ravel(), passes.ravel()])
        return np.concatenate([header.view(float), *self._data])
