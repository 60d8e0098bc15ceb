"""A complex expression as its real and imaginary parts."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    NUMPY,
    ONE,
    REDUCTIONS,
    ZERO,
    Expr,
    apply,
    evaluate,
    field_maps,
    is_nonlocal,
    nodes,
    symbol,
)
from spdesweep.symbolic.vocabulary import ExpressionError, atan2

IMAGINARY_UNIT = symbol("imaginary unit")


def _called(name: str, *args: Expr) -> Expr:
    if args[1:]:
        raise ExpressionError(f"{name} takes one argument. Remove the rest.")
    return apply(name, *args)


FUNCTIONS = {name: partial(_called, name) for name in ("conj", "real", "imag", "angle", "abs2")}
_LINEAR = (*DIFFERENCES, "add", "sub", "neg")
_ON_PROBES: dict[str, Any] = {
    **NUMPY,
    **{op: partial(np.multiply, 1.3 + k) for k, op in enumerate(DIFFERENCES)},
}
_ON_PROBES |= dict.fromkeys(REDUCTIONS, lambda value, *_: value)


class Parts(NamedTuple):
    real: Expr
    imag: Expr = ZERO

    def times(self, other: "Parts") -> "Parts":
        a, b = self
        c, d = other
        return Parts(a * c - b * d, a * b * 2 if self == other else a * d + b * c)

    @property
    def squared_modulus(self) -> Expr:
        return self.real * self.real + self.imag * self.imag

    @property
    def is_real(self) -> bool:
        """Tell whether the imaginary part vanishes, if only by cancellation, as that of u·conj(u) does."""
        if self.imag == ZERO:
            return True
        generator = np.random.default_rng(0)
        maps: dict[str, Any] = {op: partial(np.multiply, 0.3 + k) for k, op in enumerate(field_maps(self))}
        real, imag = evaluate(self, lambda _: generator.uniform(0.1, 1, 8), {**_ON_PROBES, **maps})
        return bool(np.all(abs(imag) <= 1e-13 * abs(real)))


def _hyperbolic(x: Expr) -> tuple[Expr, Expr]:
    cosh = (apply("exp", x) + apply("exp", -x)) * 0.5
    return cosh, apply("tanh", x) * cosh


def _quotient(a: Parts, b: Parts) -> Parts:
    if b.imag == ZERO:
        return Parts(a.real / b.real, a.imag / b.real)
    return Parts(*(part / b.squared_modulus for part in a.times(Parts(b.real, -b.imag))))


def _turned(size: Expr, angle: Expr) -> Parts:
    return Parts(size * apply("cos", angle), size * apply("sin", angle))


_OF_ONE: Mapping[str, Callable[[Parts], Parts]] = {
    "conj": lambda z: Parts(z.real, -z.imag),
    "real": lambda z: Parts(z.real),
    "imag": lambda z: Parts(z.imag),
    "angle": lambda z: Parts(atan2(z.imag, z.real)),
    "abs2": lambda z: Parts(z.squared_modulus),
    "abs": lambda z: Parts(apply("abs", z.real) if z.imag == ZERO else apply("sqrt", z.squared_modulus)),
}
_ANALYTIC: Mapping[str, Callable[[Expr, Expr], Parts]] = {
    "exp": lambda a, b: _turned(apply("exp", a), b),
    "expm1": lambda a, b: (z := _turned(apply("exp", a), b))._replace(real=z.real - ONE),
    "sin": lambda a, b: Parts(apply("sin", a) * _hyperbolic(b)[0], apply("cos", a) * _hyperbolic(b)[1]),
    "cos": lambda a, b: Parts(apply("cos", a) * _hyperbolic(b)[0], -apply("sin", a) * _hyperbolic(b)[1]),
}


def _combined(node: Expr, args: list[Parts], known: Mapping[Expr, Parts]) -> Parts:
    first = args[0]
    op = node.op
    if op in _OF_ONE:
        return _OF_ONE[op](first)
    is_squared_modulus = op == "mul" and node.args[0] == node.args[1] and node.args[0].op == "abs"
    if is_squared_modulus and (inner := known[node.args[0].args[0]]).imag != ZERO:
        # Without the root, it is smooth at 0.
        return Parts(inner.squared_modulus)
    if op in ("mul", "div"):
        return first.times(args[1]) if op == "mul" else _quotient(*args)
    if op in _LINEAR or is_nonlocal(node):
        return Parts(*(apply(op, *own) if set(own) != {ZERO} else ZERO for own in zip(*args, strict=True)))
    if op in ("integral", "mean", "at", "time_integral"):
        return Parts(*(ZERO if part == ZERO else apply(op, part, *node.args[1:]) for part in first))
    if op == "if_less" and first.is_real and args[1].is_real:
        return Parts(*(apply(op, first.real, args[1].real, *own) for own in zip(*args[2:], strict=True)))
    if all(arg.is_real for arg in args):
        return Parts(apply(op, *(arg.real for arg in args)))
    if op in _ANALYTIC:
        return _ANALYTIC[op](*first)
    name = {"if_less": "a comparison", "pow": "a fractional power"}.get(op, op)
    raise ExpressionError(f"{name} takes no complex value. Use abs, real or imag inside it.")


def parts_of(root: Expr, fields: Mapping[Expr, Parts]) -> Parts:
    """Split an expression, given the parts of each field."""
    known = {IMAGINARY_UNIT: Parts(ZERO, ONE), **fields}
    for node in (node for node in nodes([root]) if node not in known):
        known[node] = _combined(node, [known[arg] for arg in node.args], known) if node.args else Parts(node)
    return known[root]
