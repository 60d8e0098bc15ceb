"""A routine's LLVM IR, as lines of text. llvmlite's own builder takes longer over them than the compiler."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

ARGUMENTS = 5
ENTRY = "routine"


class Kind(NamedTuple):
    """A type: a vector of this many `lanes`, or with 0 a single element."""

    element: str
    lanes: int = 0

    @property
    def is_float(self) -> bool:
        return self.element in ("double", "float")

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element


DOUBLE = Kind("double")
INTEGER = Kind("i64")
TRUTH = Kind("i1")


def literal(kind: Kind, number: float) -> str:
    """Write a constant in LLVM's notation.

    >>> literal(Kind("i64", 4), 3), literal(DOUBLE, 1)
    ('splat (i64 3)', '0x3ff0000000000000')
    """
    if kind.element == "float":
        (number,) = struct.unpack("f", struct.pack("f", number))
    text = "0x" + struct.pack(">d", number).hex() if kind.is_float else str(int(number))
    return f"splat ({kind.element} {text})" if kind.lanes else text


@lru_cache(maxsize=64)
def intrinsic(name: str, kind: Kind) -> str:
    return f"{kind} @llvm.{name}.{f'v{kind.lanes}' if kind.lanes else ''}f64"


class Block:
    def __init__(self, label: str) -> None:
        self.label = label
        self.lines = list[str]()
        self.end = ""
        self.known: dict[str, str] = {}


class Listing:
    """Lines go to the current `block`."""

    def __init__(self) -> None:
        self.blocks = list[Block]()
        self.declared = dict[str, None]()
        self._count = 0
        # The functions that this routine calls, by name.
        self.helpers: dict[str, str] = {}
        self.entry = self.block = self.new_block()
        self.go_on(self.new_block())

    def new_block(self) -> Block:
        self.blocks.append(Block(f"b{len(self.blocks)}"))
        return self.blocks[-1]

    def add(self, line: str) -> None:
        self.block.lines.append(line)

    def named(self, instruction: str) -> str:
        """Name an instruction's result. Within a block, an equal instruction is not written again."""
        if name := self.block.known.get(instruction):
            return name
        self._count += 1
        if not instruction.startswith(("load", "call i64", "alloca")):
            self.block.known[instruction] = f"%v{self._count}"
        self.block.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def end(self, instruction: str) -> None:
        """End the block, unless it has returned or jumped already."""
        self.block.end = self.block.end or instruction

    def jump(self, target: Block) -> None:
        self.end(f"br label %{target.label}")

    def go_on(self, target: Block) -> None:
        self.jump(target)
        self.block = target

    def fork(self, condition: str) -> Block:
        """Go on where the condition holds. Returns the block for where it does not."""
        then, otherwise = self.new_block(), self.new_block()
        self.end(f"br i1 {condition}, label %{then.label}, label %{otherwise.label}")
        self.block = then
        return otherwise

    @contextmanager
    def within(self, block: Block) -> Iterator[None]:
        """Add lines to an earlier block."""
        current = self.block
        self.block = block
        yield
        self.block = current

    def definition(self, signature: str) -> str:
        lines = [f"define {signature} {{"]
        for block in self.blocks:
            lines += f"{block.label}:", *block.lines, block.end or "ret i64 0"
        return "\n".join([*lines, "}"])

    def __str__(self) -> str:
        arguments = ", ".join(f"i64 %a{k}" for k in range(ARGUMENTS))
        declarations = (f"declare {declared}" for declared in self.declared)
        return "\n".join(
            [*declarations, *self.helpers.values(), self.definition(f"i64 @{ENTRY}({arguments})")]
        )
