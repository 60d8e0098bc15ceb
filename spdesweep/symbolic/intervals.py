"""Interval arithmetic on arrays. A result holds every value that the operation takes where defined."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from spdesweep.symbolic.expressions import NUMPY, RESTRICTED, Expr, nodes

# Ends are kept between these sizes, or are 0 or infinite, so that no product of two under- or overflows.
_TINY = 1e-150
_HUGE = 1e150
_ROUNDING = 4 * np.finfo(float).eps


class Interval(NamedTuple):
    low: Any
    high: Any

    @property
    def size(self) -> Any:
        return np.maximum(-self.low, self.high)

    def meet(self, other: "Interval") -> "Interval":
        return Interval(np.fmax(self.low, other.low), np.fmin(self.high, other.high))


EVERYTHING = Interval(-math.inf, math.inf)


def point(value: Any) -> Interval:
    return Interval(value, value)


def _rounded_up(value: Any) -> Any:
    value = np.where(value < -_HUGE, -_HUGE, value + _ROUNDING * abs(value))
    value = np.where(abs(value) < _TINY, _TINY * (value > 0), value)
    return np.where(value <= _HUGE, value, np.inf)


def _product(a: Interval, b: Interval) -> Interval:
    for factor, other in ((a, b), (b, a)):
        if isinstance(factor.low, float) and factor.low is factor.high and 0 < abs(factor.low) < math.inf:
            ends = factor.low * other.low, factor.low * other.high
            return Interval(*ends) if factor.low > 0 else Interval(*ends[::-1])
    corners: Sequence[Any] = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
    if np.isnan(low := reduce(np.minimum, corners)).any():
        # An infinite end is never reached, so zero times it is zero.
        corners = tuple(np.where(np.isnan(corner), 0.0, corner) for corner in corners)
        low = reduce(np.minimum, corners)
    return Interval(low, reduce(np.maximum, corners))


def _reciprocal(a: Interval) -> Interval:
    has_pole = (a.low <= 0) & (a.high >= 0)
    low = np.where(has_pole & ((a.low < 0) | (a.high == 0)), -np.inf, np.divide(1.0, a.high))
    high = np.where(has_pole & ((a.high > 0) | (a.low == 0)), np.inf, np.divide(1.0, a.low))
    is_split = has_pole & ((a.low < 0) == (a.high > 0))
    return Interval(np.where(is_split, -np.inf, low), np.where(is_split, np.inf, high))


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(0.0, np.maximum(a.low, -a.high)), a.size)


def _wave(op: str, a: Interval) -> Interval:
    """Enclose a sine or cosine, which stays within the interval's half-width of its value in the middle."""
    middle = NUMPY[op]((a.low + a.high) / 2)
    reach = (a.high - a.low) / 2 + _ROUNDING * (1 + a.size)
    return Interval(np.fmax(middle - reach, -1.0), np.fmin(middle + reach, 1.0))


def _choice(a: Interval, b: Interval, then: Interval, otherwise: Interval) -> Interval:
    may = a.low < b.high
    may_not = a.high >= b.low
    return Interval(
        np.minimum(np.where(may, then.low, np.inf), np.where(may_not, otherwise.low, np.inf)),
        np.maximum(np.where(may, then.high, -np.inf), np.where(may_not, otherwise.high, -np.inf)),
    )


def _unrounded(op: str, args: Sequence[Interval]) -> Interval:
    a = args[0]
    b = args[-1]
    if op in ("neg", "sub"):
        return Interval(-b.high, -b.low) if op == "neg" else Interval(a.low - b.high, a.high - b.low)
    if op in ("mul", "div"):
        return _product(a, b if op == "mul" else _reciprocal(b))
    if op == "square":
        return Interval(*(end * end for end in _magnitude(a)))
    if op == "abs":
        return _magnitude(a)
    if op in ("sin", "cos"):
        return _wave(op, a)
    if op == "if_less":
        return _choice(*args)
    if op == "log1p":
        args = [a, Interval(np.maximum(b.low, -1.0), np.maximum(b.high, -1.0))]
    elif op in RESTRICTED:
        args = [Interval(np.maximum(a.low, 0.0) + 0.0, np.maximum(a.high, 0.0) + 0.0), *args[1:]]
    # What is left is monotone.
    first, last = (NUMPY[op](*(arg[side] for arg in args)) for side in (0, 1))
    if op == "exprel":
        # Its recurrence loses a few digits.
        first = first * (1 - 1e-12)
        last = np.maximum(last * (1 + 1e-12), _TINY)
    high = np.maximum(first, last)
    return Interval(np.minimum(first, last), np.maximum(high, _TINY) if op in ("exp", "pow") else high)


@np.errstate(all="ignore")
def combine(op: str, *args: Interval) -> Interval:
    """Apply an operation to intervals.

    >>> [round(float(end), 9) for end in combine("pow", Interval(-1, 4), point(1.5))]
    [0.0, 8.0]
    """
    low, high = _unrounded(op, args)
    return Interval(-_rounded_up(-np.asarray(low, float)) + 0.0, _rounded_up(np.asarray(high, float)))


def operation_of(node: Expr) -> str:
    return "square" if node.op == "mul" and node.args[0] == node.args[1] else node.op


def enclose(roots: Iterable[Expr], leaf: Callable[[Expr], Interval], is_proof: bool = True) -> list[Interval]:
    """Enclose expressions. Only a proof has its ends rounded outwards, which takes most of the time."""
    roots = list(roots)
    found: dict[Expr, Interval] = {}
    for node in nodes(roots):
        if node.args:
            op = operation_of(node)
            args = [found[arg] for arg in node.args]
            found[node] = combine(op, *args) if is_proof else _unrounded(op, args)
        else:
            found[node] = leaf(node) if node.op == "symbol" else point(node.value)
    return [found[root] for root in roots]
