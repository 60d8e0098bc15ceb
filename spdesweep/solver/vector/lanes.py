"""Vector code that reads like scalar code.

A routine is a Python function that runs once, on `Value`s, and so writes LLVM IR. Each value holds one
number for each of `width` paths. Python loops unroll; `Code.loop` and `Code.when` run in the machine code.
An auto-vectoriser is three times slower on the banded solve, whose carry it keeps in memory.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

DOUBLE, SINGLE, INTEGER = ir.DoubleType(), ir.FloatType(), ir.IntType(64)
ARGUMENTS = 5
SIGNATURE = ir.FunctionType(INTEGER, [INTEGER] * ARGUMENTS)
ENTRY = "routine"


class Value:
    """Floats or 64-bit integers across the lanes, a lane mask, or a single integer."""

    def __init__(self, code: Code, raw: Any) -> None:
        self.code, self.raw = code, raw
        self.is_float = getattr(raw.type, "element", None) in (DOUBLE, SINGLE)

    def _like(self, other: Value | float) -> Any:
        if isinstance(other, Value):
            return other.raw
        kind = self.raw.type
        number = float(other) if self.is_float else other
        return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)

    def _binary(self, name: str, left: Value | float, right: Value | float) -> Value:
        operands = self._like(left), self._like(right)
        if self.is_float:
            # Fused multiply-adds only: fuller fast-math would let LLVM delete the NaN checks.
            return Value(self.code, getattr(self.code.builder, "f" + name)(*operands, flags=["contract"]))
        return Value(self.code, getattr(self.code.builder, name)(*operands))

    def _compare(self, relation: str, other: Value | float) -> Value:
        builder = self.code.builder
        compare = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return Value(self.code, compare(relation, self.raw, self._like(other)))

    def __add__(self, other: Value | float) -> Value:
        return self._binary("add", self, other)

    def __sub__(self, other: Value | float) -> Value:
        return self._binary("sub", self, other)

    def __rsub__(self, other: float) -> Value:
        return self._binary("sub", other, self)

    def __mul__(self, other: Value | float) -> Value:
        return self._binary("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Value | float) -> Value:
        return self._binary("div", self, other)

    def __rtruediv__(self, other: float) -> Value:
        return self._binary("div", other, self)

    def __neg__(self) -> Value:
        return Value(self.code, self.code.builder.fneg(self.raw))

    def __and__(self, other: Value | int) -> Value:
        return self._binary("and_", self, other)

    def __or__(self, other: Value | int) -> Value:
        return self._binary("or_", self, other)

    def __xor__(self, other: Value | int) -> Value:
        return self._binary("xor", self, other)

    def __invert__(self) -> Value:
        return self ^ 1

    def __lshift__(self, other: Value | int) -> Value:
        return self._binary("shl", self, other)

    def __rshift__(self, other: Value | int) -> Value:
        return self._binary("lshr", self, other)

    def __lt__(self, other: Value | float) -> Value:
        return self._compare("<", other)

    def __gt__(self, other: Value | float) -> Value:
        return self._compare(">", other)

    def __le__(self, other: Value | float) -> Value:
        return self._compare("<=", other)

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the routine runs: use Code.when or where")

    def _intrinsic(self, name: str) -> Value:
        module, kind = self.code.module, self.raw.type
        full_name = f"llvm.{name}.v{self.code.width}f64"
        function = module.globals.get(full_name) or ir.Function(
            module, ir.FunctionType(kind, [kind]), full_name
        )
        return Value(self.code, self.code.builder.call(function, [self.raw]))

    def __abs__(self) -> Value:
        return self._intrinsic("fabs")

    def sqrt(self) -> Value:
        return self._intrinsic("sqrt")

    def reinterpret(self) -> Value:
        """The same bits as integers if they are floats, and as floats if not."""
        kind = ir.VectorType(INTEGER if self.is_float else DOUBLE, self.code.width)
        return Value(self.code, self.code.builder.bitcast(self.raw, kind))

    def within(self, code: Code) -> Value:
        """The same address or integer, or the same floats in that code's precision."""
        if not self.is_float:
            return Value(code, self.raw)
        convert = code.builder.fptrunc if code.is_single else code.builder.fpext
        return Value(code, convert(self.raw, code.floats))

    def any(self) -> Value:
        packed = Value(self.code, self.code.builder.bitcast(self.raw, ir.IntType(self.code.width)))
        return packed._compare("!=", 0)

    def spread(self) -> Value:
        """A single number, in every lane."""
        builder, width = self.code.builder, self.code.width
        empty = ir.Constant(ir.VectorType(self.raw.type, width), ir.Undefined)
        first = builder.insert_element(empty, self.raw, INTEGER(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
        return Value(self.code, builder.shuffle_vector(first, empty, zeros))


def where(mask: Value, then: Value | float, otherwise: Value | float) -> Value:
    model = next((v for v in (then, otherwise) if isinstance(v, Value)), mask.code.number(0))
    return Value(mask.code, mask.code.builder.select(mask.raw, model._like(then), model._like(otherwise)))


def maximum(a: Value, b: Value | float) -> Value:
    """The larger; a NaN in `a` is kept."""
    return where(a < b, b, a)


def minimum(a: Value, b: Value | float) -> Value:
    return where(a > b, b, a)


class Variable:
    """A value that changes from one round of a loop to the next. LLVM keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self.code = initial.code
        with self.code.builder.goto_entry_block():
            self.slot = self.code.builder.alloca(initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self.code, self.code.builder.load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        self.code.builder.store(new.raw, self.slot)


class Memory:
    """An array at an address, indexed in rows of one float a lane."""

    def __init__(self, address: Value) -> None:
        self.code, self.address = address.code, address

    def _pointer(self, index: Value | int, kind: Any) -> Any:
        builder = self.code.builder
        start = builder.inttoptr(self.address.raw, kind.as_pointer())
        return builder.gep(start, [self.address._like(index)])

    def _load(self, index: Value | int, kind: Any) -> Value:
        return Value(self.code, self.code.builder.load(self._pointer(index, kind), align=8))

    def __getitem__(self, row: Value | int) -> Value:
        return self._load(row, self.code.floats)

    def __setitem__(self, row: Value | int, value: Value) -> None:
        self.code.builder.store(value.raw, self._pointer(row, value.raw.type), align=8)

    def from_row(self, row: Value | int) -> Memory:
        return Memory(self.address + row * ((4 if self.code.is_single else 8) * self.code.width))

    def number(self, index: Value | int) -> Value:
        """Float number `index`, in every lane. A single one takes as much room as a double."""
        return (self._load(index * 2, SINGLE) if self.code.is_single else self._load(index, DOUBLE)).spread()

    def integer(self, index: Value | int) -> Value:
        """Float number `index`, as a single integer."""
        return Value(self.code, self.code.builder.fptosi(self._load(index, DOUBLE).raw, INTEGER))

    def whole(self, index: Value | int) -> Value:
        """Entry `index`, which holds the bits of an integer."""
        return self._load(index, INTEGER)


class Code:
    """One routine under construction. It takes ARGUMENTS integers or addresses, and returns an integer."""

    def __init__(self, width: int) -> None:
        self.width, self.floats = width, ir.VectorType(DOUBLE, width)
        self.module, self.is_single = ir.Module(), False
        function = ir.Function(self.module, SIGNATURE, ENTRY)
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.arguments = [Value(self, argument) for argument in function.args]

    def doubled(self) -> Code:
        """The same routine with values of two rows, whose independent halves hide each other's latency."""
        wide = copy.copy(self)
        wide.width, wide.floats = 2 * self.width, ir.VectorType(DOUBLE, 2 * self.width)
        return wide

    def single(self) -> Code:
        """The same routine with floats of half the size."""
        narrow = copy.copy(self)
        narrow.is_single, narrow.floats = True, ir.VectorType(SINGLE, self.width)
        narrow.arguments = [argument.within(narrow) for argument in self.arguments]
        return narrow

    def number(self, value: float) -> Value:
        return Value(self, ir.Constant(self.floats, [float(value)] * self.width))

    def integer(self, value: int) -> Value:
        return Value(self, INTEGER(value))

    def lane_numbers(self) -> Value:
        return Value(self, ir.Constant(ir.VectorType(INTEGER, self.width), list(range(self.width))))

    @contextmanager
    def loop(self, count: Value | int, backwards: bool = False) -> Iterator[Value]:
        counter = Variable(self.integer(0))
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        index = counter.value
        self.builder.cbranch((index < count).raw, body, after)
        self.builder.position_at_end(body)
        yield (count - 1) - index if backwards else index
        counter.value = index + 1
        self.builder.branch(test)
        self.builder.position_at_end(after)

    def when(self, condition: Value) -> Any:
        return self.builder.if_then(condition.raw)

    def call(self, routine: Value, *arguments: Value) -> Value:
        """Another routine, by its address."""
        pointer = self.builder.inttoptr(routine.raw, SIGNATURE.as_pointer())
        given = [argument.raw for argument in arguments]
        return Value(self, self.builder.call(pointer, given + [INTEGER(0)] * (ARGUMENTS - len(given))))

    def finish(self, result: Value | int = 0) -> None:
        self.builder.ret(result.raw if isinstance(result, Value) else INTEGER(result))
