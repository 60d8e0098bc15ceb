"""Routines that take whole arrays, numbers and named tuples of them, and work on them an entry at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from spdesweep.jit.lanes import Code, Memory, Value
from spdesweep.jit.listing import DOUBLE, INTEGER, Kind
from spdesweep.jit.native import Routine, build


class Array:
    """A contiguous array of floats or 64-bit integers, as a routine sees it."""

    def __init__(self, address: Value, shape: tuple[Value, ...], dtype: np.dtype) -> None:
        self.address = address
        self.shape = shape
        self.dtype = dtype

    @property
    def rows(self) -> Memory:
        """View the array as rows of one float a lane. Its last axis must be that of the lanes."""
        return Memory(self.address)

    def at(self, address: Value) -> Array:
        """Return an array of the same shape at another address."""
        return Array(address, self.shape, self.dtype)

    def flat(self) -> Array:
        size = self.shape[0]
        for length in self.shape[1:]:
            size *= length
        return Array(self.address, (size,), self.dtype)

    def _part(self, index: Any) -> Array:
        if isinstance(index, str):
            dtype, offset = self.dtype.fields[index]  # type: ignore[index, misc]
            return Array(self.address + offset, (), dtype)
        index = index if isinstance(index, tuple) else (index,)
        place = self.address.code.integer(0)
        for axis, length in enumerate(self.shape):
            place = place * length + (index[axis] if axis < len(index) else 0)
        return Array(self.address + place * 8, self.shape[len(index) :], self.dtype)

    @property
    def _kind(self) -> Kind:
        return DOUBLE if self.dtype.kind == "f" else INTEGER

    def __getitem__(self, index: Any) -> Any:
        """Read an entry, a field of the one record, or with fewer indices than axes a part."""
        part = self._part(index)
        return part if part.shape else part.rows.load(0, part._kind)

    def __setitem__(self, index: Any, value: Value | float) -> None:
        part = self._part(index)
        value = value if isinstance(value, Value) else self.address.code.constant(part._kind, value)
        assert value.kind == part._kind
        part.rows[0] = value


def _kinds(value: Any) -> Any:
    """Describe all of an argument that the machine code depends on."""
    if isinstance(value, np.ndarray):
        return np.ndarray, value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *map(_kinds, value)
    return (float if isinstance(value, float) else int,)


def _pack(value: Any, words: list[int]) -> None:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        words += value.ctypes.data, *value.shape
    elif isinstance(value, tuple):
        for part in value:
            _pack(part, words)
    else:
        words.append(int(np.float64(value).view(np.int64) if isinstance(value, float) else value))


def _unpacked(kinds: Any, words: Iterator[Value]) -> Any:
    kind, *parts = kinds
    if kind is np.ndarray:
        return Array(next(words), tuple(next(words) for _ in range(parts[1])), parts[0])
    if issubclass(kind, tuple):
        return getattr(kind, "_make", tuple)([_unpacked(part, words) for part in parts])
    return next(words).reinterpret() if kind is float else next(words)


def _write(code: Code, function: Callable[..., None], kinds: Any) -> None:
    given = Memory(code.arguments[0])
    function(code, *_unpacked(kinds, map(given.whole, range(2**16))))


@cache
def _routine(width: int, function: Callable[..., None], kinds: Any) -> Routine:
    return build(width, _write, function, kinds)


class BoundRoutine:
    """A routine with its arguments, which it keeps alive. Up to four integers may follow in each call."""

    def __init__(self, function: Callable[..., None], width: int, *arguments: Any) -> None:
        words: list[int] = []
        _pack(arguments, words)
        self._held = arguments, np.array(words, np.int64)
        self._routine = _routine(width, function, _kinds(arguments))
        self._address = self._held[1].ctypes.data

    @property
    def addresses(self) -> tuple[int, int]:
        """Another routine calls this one at the first address, with the second as its first argument."""
        return self._routine.address, self._address

    def __call__(self, *integers: int) -> int:
        return self._routine(self._address, *integers)
