"""Names for nearby nodes, and for coefficients that differ from node to node."""

from collections.abc import Iterable
from functools import lru_cache

from spdesweep.symbolic.expressions import ZERO, Expr, T, rewrite, symbol

# A shift to a nearby node is a number: its steps along each axis, times these.
UNIT_SHIFTS = (1, 32)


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
    def moved(node: Expr) -> Expr:
        return symbol(node.value[0], node.value[1], shift) if node.op == "symbol" and node != T else node

    return rewrite(expression, moved)


def weighted_sum(name: tuple[object, ...], inner: Expr, shifts: Iterable[int]) -> Expr:
    """Apply the matrix whose bands are the columns with this name to `inner`."""
    return sum((column(*name, shift) * shifted(inner, shift) for shift in shifts), ZERO)
