"""Rewriting an expression so that it keeps its digits, and its limit where a quotient becomes 0/0."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import mul

import numpy as np

from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    NUMPY,
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    evaluate,
    nodes,
    rewrite,
)

# f(a)/a, for the functions that vanish at 0 and whose quotient has a form without cancellation.
_OVER_ARGUMENT: Mapping[str, Callable[[Expr], Expr]] = {
    "expm1": lambda a: apply("exprel", a, 0),
    "tanh": lambda a: apply("exprel", a * 2, 0) * 2 / (apply("exp", a * 2) + 1),
}


def _with_expm1(node: Expr) -> Expr:
    first, last = node.args
    if last.op == "exp" and first == constant(1 if node.op == "sub" else -1):
        return apply("expm1", *last.args) * (-1 if node.op == "sub" else 1)
    if first.op == "exp" and last == constant(1 if node.op == "sub" else -1):
        return apply("expm1", *first.args)
    return node


def _factors(node: Expr) -> tuple[list[Expr], list[Expr]]:
    """Split a product into the factors of its numerator and of its denominator. Squares stay whole."""
    if node.op == "neg":
        above, below = _factors(node.args[0])
        return [constant(-1), *above], below
    if node.op not in ("mul", "div") or node.args[0] == node.args[1]:
        return [node], []
    first, last = map(_factors, node.args)
    last = last[::-1] if node.op == "div" else last
    return first[0] + last[0], first[1] + last[1]


def _fixed_ratio(factor: Expr, argument: Expr) -> Expr | None:
    """Return factor/argument, if that depends on parameters at most."""
    if factor == argument:
        return ONE
    parts = nodes([factor, argument])
    varying = [node for node in parts if node.op == "symbol" and node.value[0] != "parameter"]
    if not varying or any(node.args and (node.op not in NUMPY or node.op == "if_less") for node in parts):
        return None
    above, below = (derivative(part, varying[0]) for part in (factor, argument))
    if ZERO in (above, below) or set(varying) & set(nodes([above, below])):
        return None
    generator = np.random.default_rng(0)
    ratio = above / below
    given, scaled = evaluate([factor, ratio * argument], lambda _: generator.uniform(0.1, 100, 8))
    return ratio if abs(given - scaled).max() <= 1e-14 * abs(given).max() else None


def _cancelled(node: Expr) -> Expr:
    """Cancel the common zero of f(a) and a multiple of a, on either side of a fraction."""
    above, below = _factors(node)
    for own, other in ((above, below), (below, above)):
        for i, function in enumerate(own):
            for j, factor in enumerate(other if function.op in _OVER_ARGUMENT else ()):
                if ratio := _fixed_ratio(factor, function.args[0]):
                    own[i] = _OVER_ARGUMENT[function.op](function.args[0])
                    other[j] = ratio
                    return reduce(mul, above) / reduce(mul, below)
    return node


def well_conditioned(root: Expr) -> Expr:
    """Write eᵃ − 1 as expm1(a), and a rate such as v/(1 − e⁻ᵛ) as 1/exprel(−v)."""
    if not any(node.op in ("exp", *_OVER_ARGUMENT) for node in nodes([root])):
        return root
    rules = {"add": _with_expm1, "sub": _with_expm1, "mul": _cancelled, "div": _cancelled}
    return rewrite(root, lambda node: rules[node.op](node) if node.op in rules else node)
