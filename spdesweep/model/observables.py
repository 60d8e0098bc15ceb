"""What the form of an observable tells of it: its degree in the state, its bounds and its natural size."""

import math
from collections.abc import Sequence

from spdesweep.space.discretisation import Discretisation
from spdesweep.space.domain import Domain
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import DIFFERENCES, POSITIONS, Expr, nodes

_MOST_DENSE_ENTRIES = 2**22
_LINEAR = ("neg", "integral", "mean", "at", *DIFFERENCES)
_BOUNDED = ("ever", "sin", "cos", "tanh", "atan", "erf")
_UNBOUNDED = ("div", "log", "log1p", "pow")


def degree_in_state(observable: Expr) -> float:
    """Return the degree of a polynomial in the present state, and infinity for anything else."""
    degree: dict[Expr, float] = {}
    for node in nodes([observable]):
        parts = [degree[arg] for arg in node.args]
        if node.op == "ever":
            degree[node] = math.inf
        elif not any(parts):
            degree[node] = node.op == "symbol" and node.value[0] == "u"
        elif node.op in ("add", "sub", *_LINEAR) or (node.op == "div" and not parts[1]):
            degree[node] = max(parts)
        else:
            degree[node] = sum(parts) if node.op == "mul" else math.inf
    return degree[observable]


def is_bounded(observable: Expr) -> bool:
    """Tell whether no state can make the observable large, so that its law has no heavy tail."""
    of_state, unbounded = set[Expr](), set[Expr]()
    for node in nodes([observable]):
        if is_state := node.op == "symbol" and node.value[0] == "u":
            unbounded.add(node)
        if is_state or of_state.intersection(node.args):
            of_state.add(node)
        values = node.args[2:] if node.op == "if_less" else node.args
        may_be_singular = node.op in _UNBOUNDED and node.args[node.op == "div"] in of_state
        if may_be_singular or (node.op not in _BOUNDED and unbounded.intersection(values)):
            unbounded.add(node)
    return observable not in unbounded


def looks_at_every_step(observable: Expr) -> bool:
    return any(node.op == "ever" for node in nodes([observable]))


def natural_size(observable: Expr, sizes: Sequence[float], domain: Domain) -> float:
    """Estimate the size of a polynomial observable if nothing in it cancelled, for fields of these sizes.

    Round-off is relative to this, as in a conserved mass of zero. It is 0 for any other observable.
    """
    lengths, size = [length for _, length in domain.extent], dict[Expr, float]()
    for node in nodes([observable]):
        parts = [size[arg] for arg in node.args]
        if node.op == "constant":
            size[node] = abs(node.value)
        elif node.op == "symbol":
            size[node] = (
                sizes[node.value[1]] if node.value[0] == "u" else max(lengths) if node in POSITIONS else 0
            )
        elif node.op in ("add", "sub", "mul"):
            size[node] = math.prod(parts) if node.op == "mul" else max(parts)
        elif node.op in DIFFERENCES:
            size[node] = parts[0] / max(lengths) ** DIFFERENCES[node.op][0]
        elif node.op in (*_LINEAR, "abs", "minimum", "maximum"):
            size[node] = parts[0] * (math.prod(lengths) if node.op == "integral" else 1)
        elif node.op == "div" and node.args[1].op == "constant":
            size[node] = parts[0] / parts[1]
        else:
            size[node] = node.op in ("sin", "cos") and not degree_in_state(node)
    return float(size[observable])


def has_room_for(observable: Expr, space: Discretisation, grid: Grid) -> bool:
    """Tell whether the observable's derivatives fit in memory. With filters, their matrices are dense."""
    is_dense = space.has_filters and any(node.op in DIFFERENCES for node in nodes([observable]))
    return not is_dense or grid.size * max(grid.shape) <= _MOST_DENSE_ENTRIES
