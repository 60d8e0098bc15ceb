"""Symbolic derivatives, and differences that are free of cancellation."""

import math
from collections.abc import Callable, Mapping, Sequence

from spdesweep.symbolic.expressions import (
    MAP,
    ONE,
    RESTRICTED,
    ZERO,
    Expr,
    apply,
    nodes,
    power,
    substitute,
    symbols,
)

# Below this relative gap the Hermite rule (error gap⁴/720) beats subtraction (error ε/gap).
_SMALL_GAP = 2e-3
# The partner is known to this share of the state, and not at all below the size at which the kernel flushes.
_EDGE_ROUND_OFF = 1e-9
_VANISHED = 1e-40


def _if_positive(a: Expr, value: Expr) -> Expr:
    # An infinite slope at 0 would turn the zero slope of sqrt(max(u, 0)) into NaN.
    return apply("if_less", 0, a, value, 0)


def _lowered_power(a: Expr, exponent: Expr) -> Expr:
    return power(a, exponent - 1) if exponent.op == "constant" else apply("pow", a, exponent - 1)


# f′ from the argument a and the node f = f(a).
_SLOPE: Mapping[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda a, f: f,
    "expm1": lambda a, f: apply("exp", a),
    "exprel": lambda a, f: apply("exprel", a, f.args[1] + 1),
    "erf": lambda a, f: apply("exp", -(a * a)) * (2 / math.sqrt(math.pi)),
    "log": lambda a, f: ONE / a,
    "log1p": lambda a, f: ONE / a,
    "sqrt": lambda a, f: _if_positive(a, ONE / (f * 2)),
    "pow": lambda a, f: _if_positive(a, _lowered_power(a, f.args[1]) * f.args[1]),
    "atan": lambda a, f: ONE / (a * a + 1),
    "rint": lambda a, f: ZERO,
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tanh": lambda a, f: ONE - f * f,
}


def _slope_and_curvature(node: Expr) -> tuple[Expr, Expr]:
    slope = _SLOPE[node.op](node.args[0], node)
    return slope, derivative(slope, node.args[0])


def _as_choice(node: Expr) -> tuple[Expr, Expr]:
    """Return (a, b) such that the node takes its first branch where a < b."""
    first = node.args[0]
    last = node.args[-1]
    return {"abs": (ZERO, first), "min": (first, last), "max": (last, first)}.get(node.op, (first, last))


def _is_linear(node: Expr) -> bool:
    return node.op in ("add", "sub", "neg") or node.op.startswith(MAP)


def _slope_of_table(node: Expr, place: int) -> Expr:
    step = 1e-7 * float(
        node.args[0].value.positions[place - 1][-1] - node.args[0].value.positions[place - 1][0]
    )
    ahead, behind = (
        apply("table", *(arg + way if k == place else arg for k, arg in enumerate(node.args)))
        for way in (step, -step)
    )
    return (ahead - behind) / (2 * step)


def derivative(root: Expr, variable: Expr) -> Expr:
    """Return ∂root/∂variable, where the variable is any node."""
    return tangent(root, {variable: ONE})


def tangent(root: Expr, directions: Mapping[Expr, Expr]) -> Expr:
    """Return the derivative of `root` when each of these nodes moves in its direction."""
    slopes: dict[Expr, Expr] = {}
    for node in nodes([root]):
        a = node.args
        d = [slopes[arg] for arg in node.args]
        if node in directions:
            slope = directions[node]
        elif all(part == ZERO for part in d):
            slope = ZERO
        elif _is_linear(node):
            slope = apply(node.op, *d)
        elif node.op == "mul":
            slope = a[0] * d[0] * 2 if a[0] == a[1] else d[0] * a[1] + a[0] * d[1]
        elif node.op == "div":
            slope = (d[0] - node * d[1]) / a[1]
        elif node.op == "if_less":
            slope = apply("if_less", a[0], a[1], d[2], d[3])
        elif node.op == "table":
            slope = sum((_slope_of_table(node, k) * d[k] for k in range(1, len(a))), ZERO)
        elif node.op in ("abs", "min", "max"):
            slope = apply("if_less", *_as_choice(node), d[0], -d[0] if node.op == "abs" else d[1])
        else:
            slope = _SLOPE[node.op](a[0], node) * d[0]
        slopes[node] = slope
    return slopes[root]


def without_linear_part(root: Expr, point: Mapping[Expr, Expr]) -> Expr:
    """Return f(u) − f′(point)·u.

    Sums are taken apart, so that their linear terms drop out and cost nothing.
    """
    ordered = nodes([root])
    varying = set(point)
    for node in ordered:
        if varying.intersection(node.args):
            varying.add(node)

    def is_linear(node: Expr) -> bool:
        fixed = [arg not in varying for arg in node.args]
        return (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and any(fixed))
            or (node.op == "div" and fixed[1])
        )

    summands = {root}
    for node in reversed(ordered):
        if node in summands and is_linear(node):
            summands.update(node.args)
    rest: dict[Expr, Expr] = {}
    for node in ordered:
        if node not in summands or node not in varying:
            rest[node] = node
        elif node in point and node.value[0] == "u":
            rest[node] = ZERO
        elif is_linear(node):
            rest[node] = apply(node.op, *(rest[arg] for arg in node.args))
        else:
            slopes = [substitute(derivative(node, u), point) * u for u in symbols([node], "u")]
            rest[node] = node - sum(slopes, ZERO)
    return rest[root]


def _at_partner(node: Expr, args: Sequence[Expr]) -> Expr:
    """Rebuild the node with the partner's `args`. As u − scale·z, one at a domain's edge can seem past it."""
    if node.op in ("sqrt", "pow") and args[0] != node.args[0]:
        slack = -(node.args[0] * _EDGE_ROUND_OFF + _VANISHED)
        args = [apply("if_less", args[0], slack, args[0], apply("max", args[0], 0)), *args[1:]]
    return apply(node.op, *args) if args else node


def shifted_by_gaps(root: Expr, gaps: Mapping[Expr, Expr], scale: Expr) -> Expr:
    """Return f(u − scale·z)."""
    at_y: dict[Expr, Expr] = {}
    for node in nodes([root]):
        at_y[node] = (
            node - scale * gaps[node] if node in gaps else _at_partner(node, [at_y[a] for a in node.args])
        )
    return at_y[root]


def difference(root: Expr, gaps: Mapping[Expr, Expr], scale: Expr) -> Expr:
    """Return (f(u) − f(u − scale·z)) / scale, accurate at any scale. `gaps` maps each u to its z."""
    at_y: dict[Expr, Expr] = {}
    gap: dict[Expr, Expr] = {}
    for node in nodes([root]):
        a = node.args
        y = [at_y[arg] for arg in node.args]
        d = [gap[arg] for arg in node.args]
        if node in gaps:
            at_y[node], gap[node] = node - scale * gaps[node], gaps[node]
            continue
        at_y[node] = other = _at_partner(node, y)
        subtracted = (node - other) * (ONE / scale)
        if all(part == ZERO for part in d):
            gap[node] = ZERO
        elif node.op == "if_less" and d[0] == d[1] == ZERO:
            gap[node] = apply("if_less", a[0], a[1], d[2], d[3])
        elif node.op == "if_less":
            if_first = apply("if_less", y[0], y[1], d[2], subtracted)
            if_second = apply("if_less", y[0], y[1], subtracted, d[3])
            gap[node] = apply("if_less", a[0], a[1], if_first, if_second)
        elif _is_linear(node):
            gap[node] = apply(node.op, *d)
            if node.op.startswith(MAP):
                at_y[node] = node - scale * gap[node]
        elif node.op == "mul":
            gap[node] = (a[0] + y[0]) * d[0] if a[0] == a[1] else d[0] * a[1] + y[0] * d[1]
        elif node.op == "div":
            gap[node] = (d[0] - other * d[1]) / a[1]
        elif node.op in ("abs", "min", "max"):
            second = -d[0] if node.op == "abs" else d[1]
            if_first = apply("if_less", *_as_choice(other), d[0], subtracted)
            if_second = apply("if_less", *_as_choice(other), subtracted, second)
            gap[node] = apply("if_less", *_as_choice(node), if_first, if_second)
        else:
            step = scale * d[0]
            slope_u, curve_u = _slope_and_curvature(node)
            slope_y, curve_y = _slope_and_curvature(other)
            mean_slope = (slope_u + slope_y) * 0.5 + step * (curve_y - curve_u) * (1 / 12)
            reach = a[0] * _SMALL_GAP if node.op in RESTRICTED else _SMALL_GAP
            gap[node] = apply("if_less", apply("abs", step), reach, mean_slope * d[0], subtracted)
    return gap[root]
