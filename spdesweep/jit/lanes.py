"""Vector code that reads like scalar code.

A routine is a Python function that runs once, on `Value`s, and so writes LLVM IR. Each value holds one
number for each of `width` paths. Python loops unroll; `Code.loop` and `Code.when` run in the machine code.
An auto-vectoriser is three times slower on the banded solve, whose carry it keeps in memory.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from spdesweep.jit.listing import (
    ARGUMENTS,
    DOUBLE,
    INTEGER,
    TRUTH,
    Kind,
    Listing,
    intrinsic,
    literal,
)


class Value:
    """Floats or 64-bit integers across the lanes, a lane mask, or a single one of these."""

    __slots__ = ("code", "kind", "name")

    def __init__(self, code: Code, kind: Kind, name: str) -> None:
        self.code = code
        self.kind = kind
        self.name = name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def _like(self, other: Value | float) -> str:
        return other.name if isinstance(other, Value) else literal(self.kind, other)

    def _binary(self, name: str, left: Value | float, right: Value | float) -> Value:
        if self.kind.is_float:
            # Fused multiply-adds only: fuller fast-math would let LLVM delete the NaN checks.
            name = f"f{name} contract" if self.kind.lanes else f"f{name}"
        return self.code.value(self.kind, f"{name} {self.kind} {self._like(left)}, {self._like(right)}")

    def _compare(self, relation: str, other: Value | float) -> Value:
        test = "fcmp o" if self.kind.is_float else "icmp " if relation in ("eq", "ne") else "icmp s"
        return self.code.value(Kind("i1", self.kind.lanes), f"{test}{relation} {self}, {self._like(other)}")

    def _cast(self, how: str, kind: Kind) -> Value:
        return self.code.value(kind, f"{how} {self} to {kind}")

    def __add__(self, other: Value | float) -> Value:
        return self._binary("add", self, other)

    def __sub__(self, other: Value | float) -> Value:
        return self._binary("sub", self, other)

    def __rsub__(self, other: float) -> Value:
        return self._binary("sub", other, self)

    def __mul__(self, other: Value | float) -> Value:
        return self._binary("mul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Value | float) -> Value:
        return self._binary("div", self, other)

    def __rtruediv__(self, other: float) -> Value:
        return self._binary("div", other, self)

    def __floordiv__(self, other: Value | int) -> Value:
        return self._binary("udiv", self, other)

    def __pow__(self, exponent: Literal[2]) -> Value:
        return self * self

    def __neg__(self) -> Value:
        return self.code.value(self.kind, f"fneg {self}")

    def __and__(self, other: Value | int) -> Value:
        return self._binary("and", self, other)

    def __or__(self, other: Value | int) -> Value:
        return self._binary("or", self, other)

    def __xor__(self, other: Value | int) -> Value:
        return self._binary("xor", self, other)

    def __invert__(self) -> Value:
        return self ^ 1

    def __lshift__(self, other: Value | int) -> Value:
        return self._binary("shl", self, other)

    def __rshift__(self, other: Value | int) -> Value:
        return self._binary("lshr", self, other)

    def __lt__(self, other: Value | float) -> Value:
        return self._compare("lt", other)

    def __gt__(self, other: Value | float) -> Value:
        return self._compare("gt", other)

    def __le__(self, other: Value | float) -> Value:
        return self._compare("le", other)

    def equals(self, other: Value | float) -> Value:
        return self._compare("eq", other)

    def is_nan(self) -> Value:
        return ~self.equals(self)

    def as_integer(self) -> Value:
        """Convert a single float, towards zero, or a single truth to an integer."""
        return self._cast("fptosi" if self.kind.is_float else "zext", INTEGER)

    def as_float(self) -> Value:
        """Convert a single integer or truth to a float."""
        return self._cast("sitofp" if self.kind == INTEGER else "uitofp", DOUBLE)

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the routine runs: use Code.when or where")

    def _intrinsic(self, name: str) -> Value:
        function = intrinsic(name, self.kind)
        self.code.listing.declared[f"{function}({self.kind})"] = None
        return self.code.value(self.kind, f"call {function}({self})")

    def __abs__(self) -> Value:
        return self._intrinsic("fabs")

    def sqrt(self) -> Value:
        return self._intrinsic("sqrt")

    def exp(self) -> Value:
        """Call libm's exp on a single float."""
        return self._intrinsic("exp")

    def log(self) -> Value:
        return self._intrinsic("log")

    def reinterpret(self) -> Value:
        """Read the same bits as integers if they are floats, and as floats if not."""
        return self._cast("bitcast", Kind("i64" if self.kind.is_float else "double", self.kind.lanes))

    def within(self, code: Code) -> Value:
        """Carry the value into another view of the routine. Floats take that view's precision."""
        moved = Value(code, self.kind, self.name)
        if not self.kind.is_float or self.kind == code.floats:
            return moved
        return moved._cast("fptrunc" if code.is_single else "fpext", code.floats)

    def any(self) -> Value:
        return self._cast("bitcast", Kind(f"i{self.kind.lanes}"))._compare("ne", 0)

    def spread(self) -> Value:
        """Copy a single number into every lane."""
        kind = Kind(self.kind.element, self.code.width)
        first = self.code.value(kind, f"insertelement {kind} undef, {self}, i64 0")
        return self.code.value(
            kind, f"shufflevector {first}, {kind} undef, <{kind.lanes} x i32> zeroinitializer"
        )


def where(mask: Value, then: Value | float, otherwise: Value | float) -> Value:
    model = next(v for v in (then, otherwise, mask.code.number(0)) if isinstance(v, Value))
    kind = model.kind
    return mask.code.value(
        kind, f"select {mask}, {kind} {model._like(then)}, {kind} {model._like(otherwise)}"
    )


def maximum(a: Value, b: Value | float) -> Value:
    """Return the larger value. A NaN in `a` is kept."""
    return where(a < b, b, a)


def minimum(a: Value, b: Value | float) -> Value:
    return where(a > b, b, a)


class Mutable:
    """A value that changes from one round of a loop to the next. LLVM keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self.code = initial.code
        self.kind = initial.kind
        with self.code.listing.within(self.code.listing.entry):
            self.slot = self.code.listing.named(f"alloca {self.kind}")
        self.value = initial

    @property
    def value(self) -> Value:
        return self.code.value(self.kind, f"load {self.kind}, ptr {self.slot}")

    @value.setter
    def value(self, new: Value) -> None:
        assert new.kind == self.kind
        self.code.listing.add(f"store {new}, ptr {self.slot}")


class Memory:
    """An array at an address, indexed in rows of one float a lane."""

    def __init__(self, address: Value) -> None:
        self.code = address.code
        self.address = address

    def _pointer(self, index: Value | int, kind: Kind) -> str:
        start = self.code.listing.named(f"inttoptr {self.address} to ptr")
        return self.code.listing.named(f"getelementptr {kind}, ptr {start}, i64 {self.address._like(index)}")

    def load(self, index: Value | int, kind: Kind) -> Value:
        return self.code.value(kind, f"load {kind}, ptr {self._pointer(index, kind)}, align 8")

    def __getitem__(self, row: Value | int) -> Value:
        return self.load(row, self.code.floats)

    def __setitem__(self, row: Value | int, value: Value) -> None:
        self.code.listing.add(f"store {value}, ptr {self._pointer(row, value.kind)}, align 8")

    def from_row(self, row: Value | int) -> Memory:
        return Memory(self.address + row * ((4 if self.code.is_single else 8) * self.code.width))

    def number(self, index: Value | int) -> Value:
        """Load float number `index` into every lane. A single one takes as much room as a double."""
        return self.load(index * 2 if self.code.is_single else index, Kind(self.code.floats.element)).spread()

    def integer(self, index: Value | int) -> Value:
        """Load float number `index` as a single integer."""
        return self.load(index, DOUBLE).as_integer()

    def whole(self, index: Value | int) -> Value:
        """Load entry `index`, which holds the bits of an integer."""
        return self.load(index, INTEGER)


class Code:
    """One routine under construction. It takes ARGUMENTS integers or addresses, and returns an integer."""

    def __init__(self, width: int) -> None:
        self.listing = Listing()
        self.floats = Kind("double", width)
        self.arguments = [Value(self, INTEGER, f"%a{index}") for index in range(ARGUMENTS)]

    @property
    def width(self) -> int:
        return self.floats.lanes

    @property
    def is_single(self) -> bool:
        return self.floats.element == "float"

    def _with(self, floats: Kind) -> Code:
        other = copy.copy(self)
        other.floats, other.arguments = floats, [argument.within(other) for argument in self.arguments]
        return other

    def doubled(self) -> Code:
        """View the routine with values of two rows, whose independent halves hide each other's latency."""
        return self._with(self.floats._replace(lanes=2 * self.width))

    def narrowed(self, parts: int) -> Code:
        """View the routine with values of a part of a row, so that more of them fit into the registers."""
        return self._with(self.floats._replace(lanes=self.width // parts))

    def single(self) -> Code:
        """View the routine with floats of half the size."""
        return self._with(self.floats._replace(element="float"))

    def value(self, kind: Kind, instruction: str) -> Value:
        return Value(self, kind, self.listing.named(instruction))

    def constant(self, kind: Kind, value: float) -> Value:
        return Value(self, kind, literal(kind, value))

    def number(self, value: float) -> Value:
        return self.constant(self.floats, value)

    def integer(self, value: int) -> Value:
        return self.constant(INTEGER, value)

    def scalar(self, value: float) -> Value:
        return self.constant(DOUBLE, value)

    def truth(self, value: bool) -> Value:
        return self.constant(TRUTH, value)

    def lane_numbers(self) -> Value:
        return Value(self, Kind("i64", self.width), f"<{', '.join(f'i64 {k}' for k in range(self.width))}>")

    @contextmanager
    def loop(self, *ends: Value | int, backwards: bool = False) -> Iterator[Value]:
        """Loop over `range(*ends)`. Only a loop that starts at 0 can run backwards."""
        first, count = (0, *ends)[-2:]
        counter = Mutable(first if isinstance(first, Value) else self.integer(first))
        listing = self.listing
        listing.go_on(test := listing.new_block())
        index = counter.value
        after = listing.fork((index < count).name)
        yield (count - 1) - index if backwards else index
        counter.value = index + 1
        listing.jump(test)
        listing.block = after

    @contextmanager
    def section(self) -> Iterator[Callable[..., None]]:
        """Yield `leave(condition)`, which jumps past the section's end. It serves for break and continue."""
        after = self.listing.new_block()

        def leave(condition: Value | None = None) -> None:
            with self.when(self.truth(True) if condition is None else condition):
                self.listing.jump(after)

        yield leave
        self.listing.go_on(after)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        after = self.listing.fork(condition.name)
        yield
        self.listing.go_on(after)

    def call(self, routine: Value, *arguments: Value) -> Value:
        """Call another routine by its address."""
        given = ", ".join([*map(str, arguments), *["i64 0"] * (ARGUMENTS - len(arguments))])
        return self.value(INTEGER, f"call i64 {self.listing.named(f'inttoptr {routine} to ptr')}({given})")

    def outlined(self, name: str, function: Callable[..., Value], *arguments: Value) -> Value:
        """Return `function(*arguments)` by a call, so that its code is written once for the whole routine."""
        label = f"@{name}.{self.floats.element}{self.width}"
        if label not in self.listing.helpers:
            inner = copy.copy(self)
            inner.listing = Listing()
            inner.listing.declared = self.listing.declared
            parameters = [Value(inner, self.floats, f"%a{index}") for index in range(len(arguments))]
            inner.finish(function(*parameters))
            signature = f"internal fastcc {self.floats} {label}({', '.join(map(str, parameters))})"
            self.listing.helpers[label] = inner.listing.definition(signature)
        return self.value(self.floats, f"call fastcc {self.floats} {label}({', '.join(map(str, arguments))})")

    def finish(self, result: Value | int = 0) -> None:
        self.listing.end(f"ret {result if isinstance(result, Value) else self.integer(result)}")
