"""The range of an expression over all states: exact for polynomials in one field, and enclosed otherwise."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from spdesweep.problem.expressions import ARITHMETIC, NUMPY, Expr, Operations, evaluate, nodes

Range = tuple[float, float]
EVERYTHING: Range = (-math.inf, math.inf)
_MAX_DEGREE = 24


@lru_cache(maxsize=1024)
def _polynomial_range(expression: Expr) -> Range:
    import sympy  # Slow to import, and most linear sweeps never get here.

    u = sympy.Poly(sympy.Symbol("u"), domain="QQ")
    exact: Operations = {
        **ARITHMETIC,
        "constant": lambda c: u * 0 + sympy.Rational(c),
        "div": lambda a, b: a.quo(b),
    }
    (polynomial,) = evaluate([expression], lambda _: u, exact)
    if polynomial.degree() < 1:
        return (float(polynomial.LC()),) * 2
    if polynomial.degree() % 2:
        return EVERYTHING
    brackets = polynomial.diff().intervals(eps=sympy.Rational(1, 10**20))
    extremes = [float(polynomial.eval(left)) for (left, _), _ in brackets]
    return (min(extremes), math.inf) if polynomial.LC() > 0 else (-math.inf, max(extremes))


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _magnitude(a: Range) -> Range:
    return max(0.0, a[0], -a[1]), max(-a[0], a[1])


def _enclose(node: Expr, args: list[Range]) -> Range:
    op, a, b = node.op, args[0], args[-1]
    if op in ("neg", "sub"):
        return (-b[1], -b[0]) if op == "neg" else (a[0] - b[1], a[1] - b[0])
    if op == "mul":
        return _product(_magnitude(a), _magnitude(a)) if node.args[0] == node.args[1] else _product(a, b)
    if op == "div":
        return EVERYTHING if b[0] <= 0 <= b[1] else _product(a, (1 / b[1], 1 / b[0]))
    if op == "abs":
        return _magnitude(a)
    if op in ("sin", "cos"):
        return -1.0, 1.0
    if op == "if_less":
        return min(args[2][0], b[0]), max(args[2][1], b[1])
    # What is left is monotone in each argument.
    ends = [NUMPY[op](*(np.float64(arg[side]) for arg in args)) for side in (0, 1)]
    return EVERYTHING if np.isnan(ends).any() else (float(min(ends)), float(max(ends)))


@np.errstate(all="ignore")
def value_range(root: Expr, column_range: Callable[[Expr], Range]) -> Range:
    """`column_range` gives the range of a coefficient that depends on x."""
    ordered = nodes([root])
    degree: dict[Expr, float] = {}
    leaves: dict[Expr, frozenset[Expr]] = {}
    ranges: dict[Expr, Range] = {}

    def tightest(node: Expr) -> Range:
        is_exact = 1 < degree[node] <= _MAX_DEGREE and len(leaves[node]) == 1
        return _polynomial_range(node) if is_exact else ranges[node]

    for node in ordered:
        parts = [degree[arg] for arg in node.args]
        leaves[node] = frozenset({node} if node.op == "symbol" else ()).union(
            *map(leaves.__getitem__, node.args)
        )
        if node.op == "constant":
            degree[node], ranges[node] = 0, (node.value, node.value)
        elif node.op == "symbol":
            degree[node], ranges[node] = (
                (1, EVERYTHING) if node.value[0] == "u" else (math.inf, column_range(node))
            )
        else:
            is_polynomial = node.op in ARITHMETIC and (node.op != "div" or parts[1] == 0)
            degree[node] = (sum(parts) if node.op == "mul" else max(parts)) if is_polynomial else math.inf
            stays_exact = degree[node] <= _MAX_DEGREE and len(leaves[node]) == 1
            ranges[node] = _enclose(node, [ranges[a] if stays_exact else tightest(a) for a in node.args])
    return tightest(root)
