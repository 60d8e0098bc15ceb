"""Derivatives in space as they are nested: linear ones are expanded, and the others put into flux form."""

from collections.abc import Callable, Iterable

from spdesweep.symbolic.expressions import DIFFERENCES, POSITIONS, Expr, T, apply, nodes

MOST_ORDER = 4
_DEEPEST = 150
# By axis.
FIRSTS = ("diff", "diff y")
SECONDS = ("diff xx", "diff yy")
FLUXES = ("flux", "flux y")


def has_derivatives(roots: Iterable[Expr]) -> bool:
    return any(node.op in DIFFERENCES for node in nodes(roots))


def order_of(root: Expr) -> int:
    """Return the highest order of a derivative."""
    order: dict[Expr, int] = {}
    for node in nodes([root]):
        order[node] = max((order[arg] for arg in node.args), default=0) + DIFFERENCES.get(node.op, (0,))[0]
    return order[root]


def outside_derivatives(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Pass each derivative and each leaf that lies inside no derivative through `rule`."""
    reached = {root}
    rebuilt = dict[Expr, Expr]()
    for node in reversed(nodes([root])):
        if node in reached and node.op not in DIFFERENCES:
            reached.update(node.args)
    for node in filter(reached.__contains__, nodes([root])):
        is_whole = node.op in DIFFERENCES or not node.args
        rebuilt[node] = rule(node) if is_whole else apply(node.op, *map(rebuilt.__getitem__, node.args))
    return rebuilt[root]


def outermost_derivatives(root: Expr) -> list[Expr]:
    found = list[Expr]()

    def noted(node: Expr) -> Expr:
        found.extend([node] if node.op in DIFFERENCES else [])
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
