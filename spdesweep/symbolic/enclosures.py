"""Enclosures of an expression's values: exact for polynomials in one field, and by intervals otherwise."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from spdesweep.symbolic.expressions import ARITHMETIC, Expr, Operations, evaluate, nodes, symbols
from spdesweep.symbolic.intervals import EVERYTHING, Interval, combine, enclose, operation_of, point
from spdesweep.symbolic.polynomials import extreme_values

Leaves = Callable[[Expr], Interval]

_MAX_DEGREE = 24
_TAIL = 1e6
_POSITIVE = np.union1d(np.geomspace(1e-9, _TAIL, 3000), np.linspace(0, 8, 1025))
_EDGES = np.union1d(-_POSITIVE, _POSITIVE)
_PIECES_OF_A_BOX = 64
_REFINEMENTS = 2
_PIECES_CUT = 400


@lru_cache(maxsize=1024)
def _polynomial_range(expression: Expr) -> Interval:
    exact: Operations = {
        **ARITHMETIC,
        "constant": lambda c: Polynomial([Fraction(c)]),
        "div": lambda a, b: a * (1 / b.coef[0]),
    }
    (polynomial,) = evaluate([expression], lambda _: Polynomial([Fraction(0), Fraction(1)]), exact)
    *lower, leading = coefficients = list(polynomial.trim().coef)
    if not lower:
        return point(float(leading))
    if len(lower) % 2:
        return EVERYTHING
    extremes = list(map(float, extreme_values(coefficients)))
    return Interval(min(extremes), math.inf) if leading > 0 else Interval(-math.inf, max(extremes))


def _degree(root: Expr) -> float:
    """Return the degree in the fields, which is infinite unless `root` is a polynomial in them alone."""
    degree: dict[Expr, float] = {}
    for node in nodes([root]):
        parts = [degree[arg] for arg in node.args]
        if not parts:
            degree[node] = 0 if node.op == "constant" else 1 if node.value[0] == "u" else math.inf
        elif node.op in ARITHMETIC and (node.op != "div" or parts[1] == 0):
            degree[node] = sum(parts) if node.op == "mul" else max(parts)
        else:
            degree[node] = math.inf
    return degree[root]


class _Tail(NamedTuple):
    """factor·|u|^power, for all |u| past _TAIL. Plain intervals would lose u/(1 + u) there."""

    factor: Interval
    power: float

    def over(self, power: float) -> Interval:
        """Enclose the tail's values divided by |u|^power."""
        if power == self.power:
            return self.factor
        return combine(
            "mul", self.factor, combine("pow", Interval(_TAIL, math.inf), point(self.power - power))
        )


def _tail_of(node: Expr, args: Sequence[_Tail]) -> _Tail:
    op = operation_of(node)
    a = args[0]
    b = args[-1]
    if op in ("mul", "square", "div"):
        return _Tail(combine(op, a.factor, b.factor), a.power + (-b.power if op == "div" else b.power))
    if op in ("sqrt", "pow"):
        exponent = 0.5 if op == "sqrt" else node.args[1].value
        return _Tail(combine("pow", a.factor, point(exponent)), a.power * exponent)
    if op in ("add", "sub", "neg", "abs", "min", "max", "if_less"):
        tests, parts = (args[:2], args[2:]) if op == "if_less" else ([], args)
        power = max((part.power for part in parts if part.factor.size > 0), default=0.0)
        return _Tail(combine(op, *(t.over(0) for t in tests), *(part.over(power) for part in parts)), power)
    return _Tail(combine(op, *(arg.over(0) for arg in args)), 0.0)


def _far_out(root: Expr, u: Expr, sign: float, leaf: Leaves) -> Interval:
    tails: dict[Expr, _Tail] = {u: _Tail(point(sign), 1.0)}
    for node in nodes([root]):
        if node.args:
            tails[node] = _tail_of(node, [tails[arg] for arg in node.args])
        elif node != u:
            tails[node] = _Tail(leaf(node) if node.op == "symbol" else point(node.value), 0.0)
    return tails[root].over(0)


def _over_pieces(root: Expr, u: Expr, leaf: Leaves, pieces: Interval) -> list[Interval]:
    """Enclose over pieces of the line, cutting those that give the extremes finer to shrink their excess."""

    def on(pieces: Interval, symbol: Expr) -> Interval:
        return pieces if symbol == u else leaf(symbol)

    settled = []
    for round_ in range(_REFINEMENTS + 1):
        (found,) = enclose([root], partial(on, pieces))
        low, high = (np.broadcast_to(end, pieces.low.shape) for end in found)
        is_cut = np.zeros(len(low), bool)
        if round_ < _REFINEMENTS:
            is_cut[np.argsort(low)[:_PIECES_CUT]] = is_cut[np.argsort(high)[-_PIECES_CUT:]] = True
        settled += [Interval(low[~is_cut], high[~is_cut])] if (~is_cut).any() else []
        edges = np.linspace(pieces.low[is_cut], pieces.high[is_cut], 17, axis=1)
        pieces = Interval(edges[:, :-1].ravel(), edges[:, 1:].ravel())
    return settled


@lru_cache(maxsize=4096)
def _over_one_field(root: Expr, u: Expr, leaves: tuple[tuple[Expr, Interval], ...]) -> Interval:
    """Enclose a function of one field. The noises and meshes of a sweep ask for the same ones again."""
    leaf = dict(leaves).__getitem__
    low, high = leaf(u)
    edges = np.unique(np.clip(_EDGES, low, high))
    parts = _over_pieces(root, u, leaf, Interval(edges[:-1], edges[1:]) if len(edges) > 1 else point(edges))
    parts += [_far_out(root, u, sign, leaf) for sign, end in ((-1, -low), (1, high)) if end > _TAIL]
    found = Interval(min(np.min(p.low) for p in parts), max(np.max(p.high) for p in parts))
    return found.meet(_polynomial_range(root)) if 1 < _degree(root) <= _MAX_DEGREE else found


def value_range(root: Expr, leaf: Leaves) -> Interval:
    """Enclose an expression over all values that `leaf` allows each symbol, infinite ones included."""
    states: dict[Expr, frozenset[Expr]] = {}
    for node in nodes([root]):
        is_state = node.op == "symbol" and node.value[0] == "u"
        states[node] = frozenset({node} if is_state else ()).union(*(states[arg] for arg in node.args))
    found: dict[Expr, Interval] = {}

    def range_of(node: Expr) -> Interval:
        if node in found:
            return found[node]
        if not node.args or not states[node]:
            return enclose([node], leaf)[0]
        leaves = [(part, Interval(*map(float, leaf(part)))) for part in nodes([node]) if part.op == "symbol"]
        return _over_one_field(node, next(iter(states[node])), tuple(leaves))

    for node, depends_on in states.items():
        if len(depends_on) > 1:
            found[node] = combine(operation_of(node), *map(range_of, node.args))
    return Interval(*map(float, range_of(root)))


def box_ranges(roots: Sequence[Expr], leaf: Leaves) -> list[Interval]:
    """Enclose expressions over many finite boxes at once. `leaf` gives each field's ends as arrays."""
    fields = symbols(roots, "u")
    if not fields:
        return enclose(roots, leaf)
    cuts = max(2, round(_PIECES_OF_A_BOX ** (1 / len(fields))))
    corners = dict(zip(fields, np.indices([cuts] * len(fields)).reshape(len(fields), -1), strict=True))

    def piece(symbol: Expr) -> Interval:
        if symbol not in corners:
            return leaf(symbol)
        edges = np.linspace(*leaf(symbol), cuts + 1, axis=-1)
        return Interval(edges[..., corners[symbol]], edges[..., corners[symbol] + 1])

    found = enclose(roots, piece)
    return [Interval(np.min(r.low, axis=-1), np.max(r.high, axis=-1)) if np.ndim(r.low) else r for r in found]
