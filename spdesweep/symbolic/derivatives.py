"""Derivatives in space as they are nested: linear ones are expanded, and the others put into flux form."""

from collections.abc import Callable, Iterable

from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    POSITIONS,
    Expr,
    T,
    apply,
    nodes,
    reads_other_nodes,
    substitute,
    symbol,
)

MOST_ORDER = 4
_DEEPEST = 150
# By axis.
FIRSTS = ("diff", "diff y")
SECONDS = ("diff xx", "diff yy")
FLUXES = ("flux", "flux y")


def has_derivatives(roots: Iterable[Expr]) -> bool:
    """Tell whether any part is a derivative or a nonlocal term."""
    return any(map(reads_other_nodes, nodes(roots)))


def order_of(root: Expr) -> int:
    """Return the highest order of a derivative."""
    order: dict[Expr, int] = {}
    for node in nodes([root]):
        order[node] = max((order[arg] for arg in node.args), default=0) + DIFFERENCES.get(node.op, (0,))[0]
    return order[root]


def outside_derivatives(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Pass each derivative, nonlocal term and leaf that lies inside no other through `rule`."""
    reached = {root}
    rebuilt = dict[Expr, Expr]()
    for node in reversed(nodes([root])):
        if node in reached and not reads_other_nodes(node):
            reached.update(node.args)
    for node in filter(reached.__contains__, nodes([root])):
        is_whole = reads_other_nodes(node) or not node.args
        rebuilt[node] = rule(node) if is_whole else apply(node.op, *map(rebuilt.__getitem__, node.args))
    return rebuilt[root]


def outermost_derivatives(root: Expr) -> list[Expr]:
    found = list[Expr]()

    def noted(node: Expr) -> Expr:
        found.extend([node] if reads_other_nodes(node) else [])
        return node

    outside_derivatives(root, noted)
    return found


def _is_constant(root: Expr) -> bool:
    return not any(n in (*POSITIONS, T) or (n.op == "symbol" and n.value[0] == "u") for n in nodes([root]))


def differentiated(op: str, inner: Expr) -> Expr:
    """Apply a derivative. Even ones go inside odd ones, and two first ones along an axis make a second."""
    if not has_derivatives([inner]) or inner.depth > _DEEPEST:
        return apply(op, inner)
    first = inner.args[0]
    last = inner.args[-1]
    if inner.op in ("add", "sub", "neg"):
        return apply(inner.op, *(differentiated(op, arg) for arg in inner.args))
    if inner.op in ("mul", "div") and _is_constant(last):
        return apply(inner.op, differentiated(op, first), last)
    if inner.op == "mul" and _is_constant(first):
        return first * differentiated(op, last)
    if inner.op == op and op in FIRSTS:
        return differentiated(SECONDS[FIRSTS.index(op)], first)
    if inner.op in FIRSTS and (op not in FIRSTS or inner.op == FIRSTS[0]):
        return apply(inner.op, differentiated(op, first))
    if op in FIRSTS and any(node.op == op for node in outermost_derivatives(inner)):
        return apply(FLUXES[FIRSTS.index(op)], inner)
    return apply(op, inner)


def in_summands(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Pass each term of a sum through `rule`, without its factors that are the same at all nodes."""
    reached = {root}
    parts = dict[Expr, list[Expr]]()
    for node in reversed(nodes([root])):
        if node in reached:
            parts[node] = _summed_parts(node)
            reached.update(parts[node])
    rebuilt = dict[Expr, Expr]()
    for node in reversed(parts):
        args = (rebuilt[arg] if arg in parts[node] else arg for arg in node.args)
        rebuilt[node] = apply(node.op, *args) if parts[node] else rule(node)
    return rebuilt[root]


def _summed_parts(node: Expr) -> list[Expr]:
    if node.op in ("add", "sub", "neg"):
        return list(node.args)
    if node.op in ("mul", "div") and _is_uniform(node.args[1]):
        return [node.args[0]] if not _is_uniform(node.args[0]) else []
    return [node.args[1]] if node.op == "mul" and _is_uniform(node.args[0]) else []


def _is_uniform(root: Expr) -> bool:
    return _is_constant(substitute(root, {T: symbol("any time")})) and not has_derivatives([root])
