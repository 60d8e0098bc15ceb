"""Linear maps across lanes, as programs of three kinds of pass: sparse, dense, and Fourier butterflies.

One routine runs every program, so a new size or a new map compiles nothing.
"""

import cmath
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from spdesweep.solver.vector.lanes import Code, Memory, Value, Variable, where

RADICES = (4, 2, 3, 5)
INPUT, OUTPUT, SCRATCH = range(3)
_DENSE_ROWS = 6
# A pass's kind is its radix, or one of these.
_ONE_TERM, _TWO_TERMS, _FOURS_OF_TERMS, _DENSE = range(-4, 0)

Complex = tuple[Value, Value]


class Butterflies(NamedTuple):
    """Σ zⱼ·exp(2πi·jk/size) in place, on each of `batches`. Real and imaginary parts alternate by row."""

    size: int
    batches: int = 1

    def radices(self) -> list[int]:
        """Empty where the size has another prime factor."""
        found, rest = list[int](), self.size
        for radix in RADICES:
            while rest % radix == 0:
                found, rest = [*found, radix], rest // radix
        return found if rest == 1 else []

    def places(self) -> np.ndarray:
        """Where each k is left."""
        rest, place, span = np.arange(self.size), np.zeros(self.size, np.int64), self.size
        for radix in self.radices():
            span //= radix
            place, rest = place + rest % radix * span, rest // radix
        return place


# A chain is applied from its first factor on. Its first and its last are sparse.
Factor: TypeAlias = sparse.csr_array | np.ndarray | Butterflies


class _Pass(NamedTuple):
    kind: int
    source: int
    source_row: int
    target: int
    target_row: int
    target_stride: int
    repeats: int
    inner: int
    data: int


def _terms_a_row(matrix: sparse.csr_array) -> int:
    most = max(1, int(np.diff(matrix.indptr).max()))
    return most if most <= 2 else -(-most // 4) * 4


def cost_of(chain: Sequence[Factor]) -> float:
    """In multiply-adds of a dense pass. `python -m benchmarks.transforms` checks the choices that follow."""
    total = 0.0
    for factor in chain:
        if isinstance(factor, Butterflies):
            total += 4.0 * factor.batches * factor.size * np.log2(factor.size)
        elif isinstance(factor, np.ndarray):
            total += -(-len(factor) // _DENSE_ROWS) * _DENSE_ROWS * factor.shape[1]
        else:
            total += factor.shape[0] * (1 + 2.0 * _terms_a_row(factor))
    return total


def fused(chain: Sequence[Factor]) -> list[Factor]:
    """With neighbouring sparse factors multiplied out, where that is cheaper."""
    short: list[Factor] = []
    for factor in chain:
        if short and isinstance(factor, sparse.csr_array) and isinstance(short[-1], sparse.csr_array):
            product = sparse.csr_array(factor @ short[-1])
            if cost_of([product]) <= cost_of([short[-1], factor]):
                short[-1] = product
                continue
        short.append(factor)
    return short


class Program:
    """Chains from rows of the input to rows of the output, which must not overlap."""

    def __init__(self, width: int) -> None:
        self.width, self.scratch_rows = width, 0
        self._passes: list[_Pass] = []
        self._data: list[np.ndarray] = []

    def _add(self, data: np.ndarray, *numbers: int) -> None:
        self._passes.append(_Pass(*numbers, sum(map(len, self._data))))  # type: ignore[call-arg]
        self._data.append(data.ravel())

    def _sparse(self, matrix: sparse.csr_array, *places: int) -> None:
        rows, terms, lengths = matrix.shape[0], _terms_a_row(matrix), np.diff(matrix.indptr)
        row = np.repeat(np.arange(rows), lengths)
        slot = np.arange(matrix.nnz) - matrix.indptr[row]
        # A spare term reads a row that some other term reads too: the rest may hold anything.
        data, column = np.zeros((rows, terms, 2)), np.full((rows, terms), matrix.indices[:1].sum(), np.int64)
        data[row, slot, 0], column[row, slot] = matrix.data, matrix.indices
        data.view(np.int64)[..., 1] = column * (8 * self.width)
        self._add(data, {1: _ONE_TERM, 2: _TWO_TERMS}.get(terms, _FOURS_OF_TERMS), *places, rows, terms)

    def _dense(self, matrix: np.ndarray, *places: int) -> None:
        padded = np.pad(matrix, [(0, -len(matrix) % _DENSE_ROWS), (0, 0)])
        blocks = padded.reshape(-1, _DENSE_ROWS, matrix.shape[1]).transpose(0, 2, 1)
        self._add(blocks, _DENSE, *places, len(blocks), matrix.shape[1])

    def _butterflies(self, factor: Butterflies, row: int) -> None:
        span = factor.size
        for radix in factor.radices():
            turns = np.exp(2j * np.pi * np.outer(np.arange(span // radix), np.arange(1, radix)) / span)
            groups, span = factor.batches * factor.size // span, span // radix
            self._add(turns.view(float), radix, SCRATCH, row, SCRATCH, row, 1, groups, span)

    def add(self, chain: Sequence[Factor], first_row: int = 0, stride: int = 1) -> None:
        """Its results go to every `stride`-th row of the output."""
        room = max(
            len(f) + _DENSE_ROWS if isinstance(f, np.ndarray) else getattr(f, "shape", [0])[0] for f in chain
        )
        self.scratch_rows, source = max(self.scratch_rows, 2 * room), (INPUT, 0)
        for number, factor in enumerate(chain, 1):
            target = (SCRATCH, room * (source == (SCRATCH, 0)), 1)
            target = (OUTPUT, first_row, stride) if number == len(chain) else target
            if isinstance(factor, Butterflies):
                self._butterflies(factor, source[1])
                continue
            (self._dense if isinstance(factor, np.ndarray) else self._sparse)(factor, *source, *target)
            source = target[:2]

    def table(self) -> np.ndarray:
        header = np.array(self._passes, np.int64).reshape(-1, len(_Pass._fields))
        header[:, -1] += 1 + header.size
        return np.concatenate([np.append(len(header), header).view(float), *self._data])


def _times(a: Complex, b: tuple[Value | float, Value | float]) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _plus_and_minus(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _small_transform(z: list[Complex]) -> list[Complex]:
    size = len(z)
    if size == 2:
        return list(_plus_and_minus(*z))
    if size == 4:
        (even, odd), (other, (real, imaginary)) = _plus_and_minus(z[0], z[2]), _plus_and_minus(z[1], z[3])
        (first, third), (second, fourth) = (
            _plus_and_minus(even, other),
            _plus_and_minus(odd, (-imaginary, real)),
        )
        return [first, second, third, fourth]
    pairs = [_plus_and_minus(z[j], z[-j]) for j in range(1, size // 2 + 1)]
    out = [(sum((p[0][0] for p in pairs), z[0][0]), sum((p[0][1] for p in pairs), z[0][1]))] * size
    for k in range(1, size // 2 + 1):
        turns = [cmath.exp(2j * cmath.pi * j * k / size) for j in range(1, size // 2 + 1)]
        even_parts = [
            sum((p[0][c] * w.real for p, w in zip(pairs, turns, strict=True)), z[0][c]) for c in (0, 1)
        ]
        sines = [[p[1][c] * w.imag for p, w in zip(pairs, turns, strict=True)] for c in (0, 1)]
        real, imaginary = (sum(parts[1:], parts[0]) for parts in sines)
        out[k], out[-k] = _plus_and_minus((even_parts[0], even_parts[1]), (-imaginary, real))
    return out


def _write_butterflies(rows: Memory, data: Memory, groups: Value, span: Value, radix: int) -> None:
    code = rows.code

    def butterfly(first: Value, turns: Value | None) -> None:
        points = [rows.from_row((first + span * j) * 2) for j in range(radix)]
        for k, value in enumerate(_small_transform([(point[0], point[1]) for point in points])):
            if k and turns is not None:
                value = _times(value, (data.number(turns + (2 * k - 2)), data.number(turns + (2 * k - 1))))
            points[k][0], points[k][1] = value

    with code.loop(groups) as group:
        butterfly(group * span * radix, None)
        with code.loop(span - 1) as index:
            butterfly(group * span * radix + index + 1, (index + 1) * (2 * radix - 2))


def _write_sparse(source: Memory, target: Memory, data: Memory, step: _Pass, together: int) -> None:
    code = source.code

    def terms(first: Value) -> Value:
        places = [first * 2 + 2 * k for k in range(together)]
        parts = [Memory(source.address + data.whole(at + 1))[0] * data.number(at) for at in places]
        return sum(parts[1:], parts[0])

    with code.loop(step.repeats) as row:
        total = Variable(terms(row * step.inner))
        if together == 4:
            with code.loop((step.inner >> 2) - 1) as group:
                total.value += terms(row * step.inner + group * 4 + 4)
        target[row * step.target_stride] = total.value


def _write_dense(source: Memory, target: Memory, data: Memory, step: _Pass) -> None:
    code = source.code
    with code.loop(step.repeats) as block:
        totals = [Variable(code.number(0)) for _ in range(_DENSE_ROWS)]
        with code.loop(step.inner) as column:
            value, weights = (
                source[column],
                Memory(data.address + (block * step.inner + column) * (8 * _DENSE_ROWS)),
            )
            for row, total in enumerate(totals):
                total.value += value * weights.number(row)
        for row, total in enumerate(totals):
            target[block * _DENSE_ROWS + row] = total.value


def write_passes(code: Code) -> None:
    """Takes a program's table, the input, the output and the scratch."""
    table, size = Memory(code.arguments[0]), len(_Pass._fields)

    def rows(which: Value, first: Value) -> Memory:
        given, out, scratch = code.arguments[1:4]
        return Memory(where(which < OUTPUT, given, where(which < SCRATCH, out, scratch))).from_row(first)

    with code.loop(table.whole(0)) as number:
        numbers: list = [table.whole(number * size + (1 + k)) for k in range(size)]
        step, (kind, *places, _, count, inner, start) = _Pass(*numbers), numbers
        source, target, data = rows(*places[:2]), rows(*places[2:]), Memory(table.address + start * 8)
        for known in (*RADICES, _ONE_TERM, _TWO_TERMS, _FOURS_OF_TERMS, _DENSE):
            with code.when((kind <= known) & ~(kind < known)):
                if known > 0:
                    _write_butterflies(source, data, count, inner, known)
                elif known == _DENSE:
                    _write_dense(source, target, data, step)
                else:
                    _write_sparse(source, target, data, step, 1 << (known - _ONE_TERM))
