"""Whether a nonlinear gap's rate can still change much, judged from where its states are going."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import Cell
from spdesweep.problem.expressions import Expr, T, nodes, symbols
from spdesweep.problem.intervals import Interval, enclose, point
from spdesweep.problem.semidiscrete import System, system_of
from spdesweep.problem.terms import Row, column, entries

# The slopes are bounded on this many pairs, spread over the population.
_MOST_PAIRS = 64


class States(NamedTuple):
    """Arrays [U or Y, pair, node, field], now and `steps` earlier, which is half the time or more."""

    now: np.ndarray
    earlier: np.ndarray
    steps: int
    time: float


def _hull(states: States, fall: float) -> Interval:
    """Of U, Y and twice the way that they have left, if they settle as fast as the gap has fallen."""
    every = math.ceil(states.now.shape[1] / _MOST_PAIRS)
    now, way = states.now[:, ::every], (states.now - states.earlier)[:, ::every]
    left, drift = 2 / math.expm1(min(fall, 100) / 2), way.mean(axis=1, keepdims=True)
    ahead, wander = now + left * drift, min(left, 2) / 3 * way.std(axis=1, keepdims=True)
    return Interval(np.minimum(now, ahead - wander).min(axis=0), np.maximum(now, ahead + wander).max(axis=0))


def _ranges(system: System, expressions: list[Expr], hull: Interval, time: float) -> list[Interval]:
    def leaf(symbol: Expr) -> Interval:
        if symbol == T:
            return Interval(time, np.inf)
        kind, index, shift = symbol.value
        at = system.numbering.neighbours(shift)
        if kind == "u":
            return Interval(hull.low[:, at, index], hull.high[:, at, index])
        return point(system.leaves[column(*index)][at])

    return enclose(expressions, leaf, is_proof=False)


def _slopes(system: System, rows: list[Row], hull: Interval, time: float) -> list[list[Interval]]:
    flat = iter(_ranges(system, entries(rows), hull, time))
    return [[next(flat) for _ in row] for row in rows]


@np.errstate(all="ignore")
def rate_is_steady(cell: Cell, states: States, rate: float) -> bool:
    """Whether R′ and g′ vary too little over the states ahead to turn a decay at `rate` a step round."""
    if cell.stepped.has_jumps:
        return False
    system, hull = system_of(cell.stepped, cell.grid), _hull(states, -rate * states.steps)
    rows = _slopes(system, system.terms.reaction_jacobian, hull, states.time)
    change = 2 * np.max([np.max(sum(slope.high - slope.low for slope in row)) for row in rows])
    if cell.stepped.is_tamed:
        # Taming changes R′ by up to 2h‖R‖ of its size.
        values = _ranges(system, system.terms.reaction, hull, states.time)
        size = math.sqrt(cell.grid.size * cell.grid.volume * sum(np.max(value.size) ** 2 for value in values))
        change += 4 * min(0.5, cell.dt * size) * np.max([np.max(sum(s.size for s in row)) for row in rows])
    if cell.sigma and {T, *symbols(system.terms.g, "u")} & set(nodes(entries(system.terms.g_jacobian))):
        rows = _slopes(system, system.terms.g_jacobian, hull, states.time)
        kicks = np.max([np.max(sum(2 * s.size * (s.high - s.low) for s in row)) for row in rows])
        change += cell.sigma**2 * cell.problem.noise.largest_variance(cell.grid) * kicks
    return bool(change * cell.dt < -0.8 * rate)


@np.errstate(all="ignore")
def is_stirring(states: States) -> bool:
    """Some field is growing out of nothing, which the gap will show only later."""
    now, earlier = (np.mean(part**2, axis=(1, 2)) for part in (states.now, states.earlier))
    return bool(((now > 1.5 * earlier) & (now < 1e-4 * now.max())).any())
