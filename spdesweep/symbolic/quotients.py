"""f(u)/u for an f that vanishes at 0, in a form that keeps its limit there."""

from spdesweep.symbolic.calculus import difference
from spdesweep.symbolic.expressions import (
    MAP,
    ONE,
    RESTRICTED,
    ZERO,
    Expr,
    apply,
    nodes,
    substitute,
    symbol,
)


def quotient(root: Expr, u: Expr) -> Expr:
    """Return (f(u) − f(0))/u. A map of whole fields counts as a coefficient."""
    maps = {node: symbol("map", node.digest.hex()) for node in nodes([root]) if node.op.startswith(MAP)}
    plain: dict[Expr, Expr] = {}
    for node in nodes([root]):
        plain[node] = maps.get(node) or (
            apply(node.op, *map(plain.__getitem__, node.args)) if node.args else node
        )
    at_zero, found = {u: ZERO}, {u: ONE}
    for node in (node for node in nodes([plain[root]]) if node != u):
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        at_zero[node] = apply(node.op, *map(at_zero.__getitem__, node.args)) if node.args else node
        vanishing = [arg for arg in node.args if at_zero[arg] == ZERO]
        if all(found[arg] == ZERO for arg in node.args):
            found[node] = ZERO
        elif node.op in ("add", "sub", "neg"):
            found[node] = apply(node.op, *map(found.__getitem__, node.args))
        elif node.op == "mul" and vanishing:
            # Of u·√u, the factor u is divided.
            own = min(vanishing, key=lambda arg: any(part.op in RESTRICTED for part in nodes([arg])))
            found[node] = found[own] * (last if own == first else first)
        elif node.op == "div" and first in vanishing:
            found[node] = found[first] / last
        elif node.op == "pow" and first in vanishing:
            at_zero[node], found[node] = ZERO, found[first] * apply("pow", first, last - 1)
        else:
            found[node] = difference(node, {u: ONE}, u)
    return substitute(found[plain[root]], {name: node for node, name in maps.items()})
