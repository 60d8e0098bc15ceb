"""The routine that runs every program of programs.py, so that a new size or a new map compiles nothing."""

import cmath
from collections.abc import Callable, Sequence
from typing import Any

from spdesweep.jit.chains import DENSE_ROWS, LAST_RADIX, RADICES
from spdesweep.jit.lanes import Code, Memory, Mutable, Value, minimum, where
from spdesweep.jit.native import register_width
from spdesweep.jit.programs import (
    BANDED,
    BLOCKS_OF_FOUR,
    BLOCKS_OF_TWO,
    DENSE,
    GATHERING,
    ONE_LINE_BACK,
    ONE_TERM,
    OUTPUT,
    RUNNING_SUM,
    SCATTERING,
    SCRATCH,
    TWO_LINES_BACK,
    Pass,
)

Complex = tuple[Value, Value]


def _times(a: Complex, b: tuple[Value | float, Value | float]) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _plus_and_minus(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _small_transform(z: list[Complex]) -> list[Complex]:
    size = len(z)
    if size == 2:
        return list(_plus_and_minus(*z))
    if size == 4:
        even, odd = _plus_and_minus(z[0], z[2])
        (other, (real, imaginary)) = _plus_and_minus(z[1], z[3])
        first, third = _plus_and_minus(even, other)
        second, fourth = _plus_and_minus(odd, (-imaginary, real))
        return [first, second, third, fourth]
    if size == 8:
        evens, odds = _small_transform(z[::2]), _small_transform(z[1::2])
        (a, b), (c, d), (e, f) = odds[1:]
        root = 0.5**0.5
        odds[1:] = ((a - b) * root, (a + b) * root), (-d, c), ((e + f) * -root, (e - f) * root)
        sums, differences = zip(*map(_plus_and_minus, evens, odds), strict=True)
        return [*sums, *differences]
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


def _write_butterfly(reads: Sequence[Memory], writes: Sequence[Memory], turns: Memory | None) -> None:
    """Write a butterfly a register at a time, as its whole rows would not fit into the registers.

    Real and imaginary parts alternate.
    """
    whole = reads[0].code
    parts = max(1, whole.width // (register_width() * (1 + whole.is_single)))
    code = whole.narrowed(parts)
    reads, writes = ([Memory(row.address.within(code)) for row in own] for own in (reads, writes))
    for part in range(parts):
        given = [
            (real[part], imaginary[part]) for real, imaginary in zip(reads[::2], reads[1::2], strict=True)
        ]
        for k, value in enumerate(_small_transform(given)):
            if k and turns is not None:
                own = Memory(turns.address.within(code))
                value = _times(value, (own.number(2 * k - 2), own.number(2 * k - 1)))
            writes[2 * k][part], writes[2 * k + 1][part] = value


def _write_butterflies(source: Memory, target: Memory, data: Memory, step: Pass, kind: int) -> None:
    code = source.code
    radix = kind % GATHERING
    groups: Any = step.repeats
    span: Any = step.inner

    def spaced(first: Memory, distance: Value | int) -> list[Memory]:
        points = [first.from_row(distance * (2 * j)) for j in range(radix)]
        return [row for point in points for row in (point, point.from_row(1))]

    def tabled(array: Memory, places: Memory) -> list[Memory]:
        return [Memory(array.address + places.whole(k)) for k in range(2 * radix)]

    if kind > SCATTERING:
        with code.loop(groups) as group:
            places = Memory(data.address + group * (16 * radix))
            _write_butterfly(spaced(source.from_row(group * (2 * radix)), 1), tabled(target, places), None)
    elif kind > GATHERING:
        with code.loop(span) as index:
            places = Memory(data.address + index * (32 * radix - 16))
            turns = Memory(places.address + 16 * radix)
            _write_butterfly(tabled(source, places), spaced(target.from_row(index * 2), span), turns)
    else:
        with code.when(span.equals(1)), code.loop(groups) as group:
            rows = spaced(source.from_row(group * (2 * radix)), 1)
            _write_butterfly(rows, rows, None)
        if radix == LAST_RADIX:
            return
        with code.when(span > 1), code.loop(groups) as group:
            start = source.from_row(group * span * (2 * radix))
            rows = spaced(start, span)
            _write_butterfly(rows, rows, None)
            with code.loop(1, span) as index:
                rows = spaced(start.from_row(index * 2), span)
                _write_butterfly(rows, rows, Memory(data.address + index * (16 * radix - 16)))


def _write_sparse(source: Memory, target: Memory, data: Memory, step: Pass, together: int) -> None:
    code = source.code

    def terms(first: Value) -> Value:
        places = [first * 2 + 2 * k for k in range(together)]
        parts = [Memory(source.address + data.whole(at + 1))[0] * data.number(at) for at in places]
        return sum(parts[1:], parts[0])

    with code.loop(step.repeats) as row:
        total = Mutable(terms(row * step.inner))
        if together == 4:
            with code.loop((step.inner >> 2) - 1) as group:
                total.value += terms(row * step.inner + group * 4 + 4)
        target[row * step.target_stride] = total.value


def _write_blocks(source: Memory, target: Memory, data: Memory, step: Pass, size: int) -> None:
    with source.code.loop(step.repeats) as block:
        own = Memory(data.address + block * (8 * size * (size + 2)))
        given = [Memory(source.address + own.whole(k))[0] for k in range(size)]
        for row in range(size):
            parts = [value * own.number(size * (row + 2) + k) for k, value in enumerate(given)]
            Memory(target.address + own.whole(size + row))[0] = sum(parts[1:], parts[0])


def _write_dense(source: Memory, target: Memory, data: Memory, step: Pass) -> None:
    code = source.code
    with code.loop(step.repeats) as block:
        totals = [Mutable(code.number(0)) for _ in range(DENSE_ROWS)]
        with code.loop(step.inner) as column:
            value = source[column]
            weights = Memory(data.address + (block * step.inner + column) * (8 * DENSE_ROWS))
            for row, total in enumerate(totals):
                total.value += value * weights.number(row)
        for row, total in enumerate(totals):
            target[block * DENSE_ROWS + row] = total.value


def _write_substitution(rows: Memory, data: Memory, step: Pass, line: Value, terms: int) -> None:
    """Write a pass of forward or back substitution.

    On the first lines, a term without weight reads the first.
    """
    earlier = [rows.from_row(minimum(line, back) * step.target_line_stride * -1) for back in range(terms)]
    with rows.code.loop(step.repeats) as row:
        parts = [own[row] * data.number(row * terms + back) for back, own in enumerate(earlier)]
        rows[row] = sum(parts[1:], parts[0])


def _write_running_sum(rows: Memory, step: Pass) -> None:
    total = Mutable(rows.code.number(0))
    with rows.code.loop(step.repeats) as index:
        row = index * step.target_stride * 2
        rows[row] = total.value = total.value + rows[row]


def _write_banded(source: Memory, target: Memory, data: Memory, step: Pass, reach: int) -> None:
    """Multiply and substitute forwards, and then substitute backwards. The last rows stay in registers."""
    code = source.code
    terms = 2 * reach + 1
    for is_back in (False, True):
        history = [Mutable(code.number(0)) for _ in range(reach)]
        with code.loop(step.repeats, backwards=is_back) as row:
            own = Memory(data.address + row * (8 * (3 * terms)))
            out = Memory(target.address + own.whole(terms))
            past = [entry.value for entry in history]
            if is_back:
                value = out[0]
            else:
                parts = [
                    Memory(source.address + own.whole(k))[0] * own.number(terms + 1 + k) for k in range(terms)
                ]
                value = sum(parts[1:], parts[0])
            for k in reversed(range(reach)):
                value = value - past[k] * own.number(2 * terms + 1 + reach * is_back + k)
            out[0] = value
            for entry, newer in zip(history, [value, *past], strict=False):
                entry.value = newer


def _write_choice(kind: Value, kinds: list[int], write: Callable[[int], None]) -> None:
    """Find which of the sorted `kinds` it is by halving, and write the code of each."""
    if len(kinds) == 1:
        return write(kinds[0])
    half = len(kinds) // 2
    with kind.code.section() as leave:
        with kind.code.when(kind < kinds[half]):
            _write_choice(kind, kinds[:half], write)
            leave()
        _write_choice(kind, kinds[half:], write)


def _write_pass(code: Code, numbers: list, line: Value) -> None:
    step = Pass(*numbers)

    def rows(array: Value, first: Value, *strides: Value) -> Memory:
        given, out, scratch = code.arguments[1:4]
        start = Memory(where(array < OUTPUT, given, where(array < SCRATCH, out, scratch)))
        return start.from_row(first + line * strides[-1])

    source, target = rows(*numbers[1:4]), rows(*numbers[4:8])
    data = Memory(code.arguments[0] + (line * step.data_line_stride + step.data) * 8)
    reaches = {own: reach for reach, own in BANDED.items()}

    def write(known: int) -> None:
        if known > 0:
            _write_butterflies(source, target, data, step, known)
        elif known in reaches:
            _write_banded(source, target, data, step, reaches[known])
        elif known == RUNNING_SUM:
            _write_running_sum(target, step)
        elif known in (BLOCKS_OF_TWO, BLOCKS_OF_FOUR):
            _write_blocks(source, target, data, step, 2 if known == BLOCKS_OF_TWO else 4)
        elif known in (ONE_LINE_BACK, TWO_LINES_BACK):
            _write_substitution(target, data, step, line, 2 if known == ONE_LINE_BACK else 3)
        elif known == DENSE:
            _write_dense(source, target, data, step)
        else:
            _write_sparse(source, target, data, step, 1 << (known - ONE_TERM))

    butterflies = [how + radix for how in (0, GATHERING, SCATTERING) for radix in RADICES]
    kinds = [*range(min(reaches), 0), *butterflies, LAST_RADIX, SCATTERING + LAST_RADIX]
    _write_choice(numbers[0], sorted(kinds), write)


def write_passes(code: Code, is_single: bool = False) -> None:
    """Write the routine that takes a program's table, the input, the output and the scratch."""
    code = code.single() if is_single else code
    table = Memory(code.arguments[0])
    size = len(Pass._fields)
    with code.loop(table.whole(0)) as chain:
        first, passes, lines = (table.whole(chain * 3 + k) for k in (1, 2, 3))
        with code.loop(lines) as line, code.loop(passes) as number:
            _write_pass(code, [table.whole(first + number * size + k) for k in range(size)], line)
