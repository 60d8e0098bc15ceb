"""Arithmetic on numbers m·eˣ, in which an exponential neither overflows nor underflows.

It is built on any plain arithmetic, so NumPy and the kernel share it. Only the result has to fit in a float.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

# The operations whose values can leave the range of a float while their arguments are of ordinary size.
EXPONENTIALS = ("exp", "expm1", "exprel")
# Past this argument, 1 is nothing beside the exponential.
_LARGE = 50.0
_INFINITE = 1e300


class Extended(NamedTuple):
    """mantissa·e^exponent. An exponent of None is zero, and costs nothing."""

    mantissa: Any
    exponent: Any = None


class ExtendedRange:
    def __init__(self, plain: Mapping[str, Callable[..., Any]]) -> None:
        self.plain = plain
        self.number = plain["constant"]
        self.if_less = plain["if_less"]

    def _clipped(self, x: Any, size: float) -> Any:
        return self.plain["min"](self.plain["max"](x, self.number(-size)), self.number(size))

    def _exponent(self, a: Extended) -> Any:
        return self.number(0) if a.exponent is None else a.exponent

    def as_float(self, a: Extended) -> Any:
        if a.exponent is None:
            return a.mantissa
        half = self.plain["exp"](self._clipped(a.exponent * 0.5, 700))
        return a.mantissa * half * half

    def _sum(self, a: Extended, b: Extended, sign: float = 1.0) -> Extended:
        # The exponent of a zero must not swamp the other term.
        zero = self.number(0)
        none = self.number(-_INFINITE)
        x, y = (self.if_less(zero, abs(term.mantissa), self._exponent(term), none) for term in (a, b))
        top = self.plain["max"](x, y)
        exp = self.plain["exp"]
        return Extended(a.mantissa * exp(x - top) + b.mantissa * exp(y - top) * sign, top)

    def _product(self, op: str, a: Extended, b: Extended) -> Extended:
        exponent = self.plain["add" if op == "mul" else "sub"](self._exponent(a), self._exponent(b))
        return Extended(self.plain[op](a.mantissa, b.mantissa), exponent)

    def _choice(self, a: Extended, b: Extended, then: Extended, otherwise: Extended) -> Extended:
        choose = partial(self.if_less, self._sum(a, b, -1).mantissa, self.number(0))
        return Extended(
            choose(then.mantissa, otherwise.mantissa), choose(self._exponent(then), self._exponent(otherwise))
        )

    def _log(self, a: Extended) -> Any:
        return self.plain["log"](a.mantissa) + self._exponent(a)

    def _exponential(self, op: str, a: Extended, degree: int) -> Extended:
        x = self._clipped(self.as_float(a), _INFINITE)
        large = self.number(_LARGE)
        if op == "exp":
            return Extended(self.number(1), x)
        far = self.number(op == "expm1")
        for k in range(degree, -1, -1) if op == "exprel" else ():
            far = (far + (-1) ** k * math.perm(degree, k)) / x
        near = self.plain[op](self.plain["min"](x, large), *([degree] if op == "exprel" else []))
        return Extended(self.if_less(x, large, near, far), self.if_less(x, large, self.number(0), x))

    def apply(self, op: str, args: Iterable[Extended], degree: int = 0) -> Extended:
        """Apply an operation. `degree` is that of the derivative which "exprel" stands for."""
        a, *rest = args = list(args)
        if op in EXPONENTIALS:
            return self._exponential(op, a, degree)
        if all(arg.exponent is None for arg in args):
            return Extended(self.plain[op](*(arg.mantissa for arg in args)))
        if op in ("add", "sub"):
            return self._sum(a, rest[0], 1 if op == "add" else -1)
        if op in ("mul", "div"):
            return self._product(op, a, rest[0])
        if op in ("neg", "abs"):
            return Extended(self.plain[op](a.mantissa), a.exponent)
        if op in ("min", "max", "if_less"):
            return self._choice(*args, *{"min": args, "max": args[::-1]}.get(op, []))
        if op in ("sqrt", "pow"):
            powers = list(map(self.as_float, rest))
            return Extended(self.plain[op](a.mantissa, *powers), self._exponent(a) * (powers or [0.5])[0])
        if op == "log":
            return Extended(self._log(a))
        value = self.plain[op](*map(self.as_float, args))
        if op == "log1p":
            value = self.if_less(self.as_float(a), self.number(2), value, self._log(a))
        return Extended(value)
