"""Names for nearby nodes, and for coefficients that differ from node to node."""

from collections.abc import Iterable
from functools import lru_cache

from spdesweep.symbolic.expressions import MAP, ZERO, Expr, T, apply, nodes, symbol

# A shift to a nearby node is a number: its steps along each axis, times these.
UNIT_SHIFTS = (1, 32)
SHIFTED = f"{MAP}shifted "


def steps_of(shift: int) -> tuple[int, int]:
    """Split a shift into its steps along each axis.

    >>> steps_of(-1), steps_of(2 - UNIT_SHIFTS[1])
    ((-1, 0), (2, -1))
    """
    up = round(shift / UNIT_SHIFTS[1])
    return shift - up * UNIT_SHIFTS[1], up


def shifts_within(reach: int, along: Iterable[int]) -> list[int]:
    """List the shifts of up to `reach` nodes along one of these axes.

    >>> shifts_within(1, [0, 1])
    [-32, -1, 0, 1, 32]
    """
    return sorted({steps * UNIT_SHIFTS[axis] for axis in along for steps in range(-reach, reach + 1)})


@lru_cache(maxsize=4096)
def column(*name: object) -> Expr:
    """Name a coefficient that may differ from node to node, but not between paths or steps."""
    return symbol("column", name)


def shifted(expression: Expr, shift: int) -> Expr:
    """Take an expression at a nearby node. A map of whole fields is applied first, and then read there."""
    reached = {expression}
    moved = dict[Expr, Expr]()
    for node in reversed(nodes([expression])):
        if node in reached and not node.op.startswith(MAP):
            reached.update(node.args)
    for node in filter(reached.__contains__, nodes([expression])) if shift else ():
        if node.op.startswith(MAP):
            moved[node] = apply(f"{SHIFTED}{shift}", node)
        elif node.op == "symbol" and node != T:
            moved[node] = symbol(node.value[0], node.value[1], node.value[2] + shift)
        else:
            moved[node] = apply(node.op, *map(moved.__getitem__, node.args)) if node.args else node
    return moved.get(expression, expression)


def shift_by(op: str) -> int | None:
    """Return the shift of an operation that reads a map's result at a nearby node."""
    return int(op.removeprefix(SHIFTED)) if op.startswith(SHIFTED) else None


def weighted_sum(name: tuple[object, ...], inner: Expr, shifts: Iterable[int]) -> Expr:
    """Apply the matrix whose bands are the columns with this name to `inner`."""
    return sum((column(*name, shift) * shifted(inner, shift) for shift in shifts), ZERO)
