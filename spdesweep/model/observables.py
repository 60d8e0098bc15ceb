"""What the form of an observable tells of it: its degree in the state, its bounds and its natural size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.space.domain import Domain
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    MEMORIES,
    NUMPY,
    ONE,
    POSITIONS,
    REDUCTIONS,
    ZERO,
    Expr,
    T,
    evaluate,
    nodes,
    state,
    substitute,
    symbols,
)
from spdesweep.symbolic.vocabulary import varies_in_space

_LINEAR = ("neg", "integral", "mean", "at", *DIFFERENCES)
_BOUNDED = ("ever", "first", "sin", "cos", "tanh", "atan", "erf")
_UNBOUNDED = ("div", "log", "log1p", "pow")


def degree_in_state(observable: Expr) -> float:
    """Return the degree of a polynomial in the present state, and infinity for anything else."""
    degree: dict[Expr, float] = {}
    for node in nodes([observable]):
        parts = [degree[arg] for arg in node.args]
        if node.op in MEMORIES:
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
    return any(node.op in MEMORIES for node in nodes([observable]))


def _outcomes(event: Expr) -> tuple[Expr, ...]:
    return (ONE, ZERO) if event.op == "ever" else event.args[2:]


@np.errstate(all="ignore")
def event_jump(observable: Expr, cell: Cell, have_agreed: bool) -> float:
    """Estimate the most that one event changes an observable, for fields of their typical sizes.

    An event is a comparison of the state. One that is taken at each node counts only if all paths
    `have_agreed`, as otherwise their spread shows what it does.
    """
    lengths = [length for _, length in cell.problem.model.domain.extent]
    operations: dict[str, Any] = {**NUMPY, **dict.fromkeys(REDUCTIONS, lambda value, *_: value)}
    operations["integral"] = lambda value: value * math.prod(lengths)
    end = np.float64(cell.steps * cell.dt)
    operations["first"] = lambda _: end
    operations["time_integral"] = lambda value: value * end
    # Any other event may hold or not.
    operations["ever"] = lambda _: np.array([[0.0], [1.0]])
    for op, (degree, _) in DIFFERENCES.items():
        operations[op] = lambda value, degree=degree: value / max(lengths) ** degree
    leaves: dict[Expr, Any] = {state(f): np.float64(size) for f, size in enumerate(cell.scales.sizes)}
    leaves |= {T: end, **cell.grid.positions}
    jump = 0.0
    for node in nodes([observable]):
        is_event = node.op == "ever" or (node.op == "if_less" and symbols(node.args[:2], "u"))
        if is_event and (have_agreed or not varies_in_space(node)):
            met, missed = (substitute(observable, {node: outcome}) for outcome in _outcomes(node))
            sizes = abs(evaluate([met - missed], leaves.__getitem__, operations)[0])
            jump = max(jump, float(np.max(sizes, where=np.isfinite(sizes), initial=0)))
    return jump


def natural_size(observable: Expr, sizes: Sequence[float], domain: Domain) -> float:
    """Estimate the size of a polynomial observable if nothing in it cancelled, for fields of these sizes.

    Round-off is relative to this, as in a conserved mass of zero. It is 0 for any other observable.
    """
    lengths = [length for _, length in domain.extent]
    size = dict[Expr, float]()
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


def cancelling_factors(observable: Expr) -> int:
    """Count the sums of the state that an observable multiplies together, as (u − 1)⁴ does four.

    Each may cancel down to round-off, so their product can be that much smaller and still mean something.
    """
    count: dict[Expr, int] = {}
    for node in nodes([observable]):
        parts = [count[arg] for arg in node.args]
        if node.op in ("add", "sub") and degree_in_state(node):
            count[node] = max(1, min(parts))
        elif node.op == "mul":
            count[node] = sum(parts)
        else:
            count[node] = parts[0] if node.op in (*_LINEAR, "div", "abs", "minimum", "maximum") else 0
    return max(1, count[observable])
