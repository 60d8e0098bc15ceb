"""Whether a nonlinear gap's rate can still change much, judged from where its states are going."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.model.terms import JacobianRow, entries
from spdesweep.schemes.formulas import is_linear, without_tamed_terms
from spdesweep.space.shifts import column
from spdesweep.symbolic.expressions import Expr, T, nodes, symbols
from spdesweep.symbolic.intervals import Interval, enclose, point

# The slopes are bounded on this many pairs, spread over the population.
_MOST_PAIRS = 64
_VALUES_AT_ONCE = 2**16
# R′ is that of stencils. A derivative with a filter is up to this many times as large.
_MOST_FILTER_GAIN = math.pi


class States(NamedTuple):
    """Arrays [U or Y, pair, node, field], now and `steps` earlier, which is half the time or more."""

    now: np.ndarray
    earlier: np.ndarray
    steps: int
    time: float


def _hull(states: States, fall: float) -> Interval:
    """Enclose U, Y and twice the way that they have left, if they settle as fast as the gap has fallen."""
    every = math.ceil(states.now.shape[1] / _MOST_PAIRS)
    now = states.now[:, ::every]
    distance = (states.now - states.earlier)[:, ::every]
    left = 2 / math.expm1(min(fall, 100) / 2)
    drift = distance.mean(axis=1, keepdims=True)
    ahead = now + left * drift
    wander = min(left, 2) / 3 * distance.std(axis=1, keepdims=True)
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


def _slopes(system: System, rows: list[JacobianRow], hull: Interval, time: float) -> list[list[Interval]]:
    flat = iter(_ranges(system, entries(rows), hull, time))
    return [[next(flat) for _ in row] for row in rows]


def _sizes(cell: Cell, hull: Interval, time: float) -> list[float]:
    """Bound the variation of R′, R′ itself, R, and the variation of g′².

    Each is 0 where it does not count.
    """
    system = system_of(cell.scaled, cell.grid)
    terms = system.terms
    rows = _slopes(system, system.terms.reaction_jacobian, hull, time)
    sizes = [np.max([np.max(sum(slope.high - slope.low for slope in row)) for row in rows]), 0.0, 0.0, 0.0]
    if cell.stepped.has_nonlinear_step:
        sizes[1] = np.max([np.max(sum(slope.size for slope in row)) for row in rows])
        sizes[2] = math.hypot(
            *(np.max(value.size) for value in _ranges(system, terms.stencil_reaction, hull, time))
        )
    if cell.sigma and {T, *symbols(terms.g, "u")} & set(nodes(entries(terms.g_jacobian))):
        rows = _slopes(system, terms.g_jacobian, hull, time)
        sizes[3] = np.max([np.max(sum(2 * s.size * (s.high - s.low) for s in row)) for row in rows])
    return sizes


def _variation_of_rate(cell: Cell, hull: Interval, time: float) -> float:
    """Bound how much the gap's rate for one step can vary within each of these boxes of states."""
    together = 1 + _VALUES_AT_ONCE // cell.unknowns
    pieces = (
        Interval(*(end[first : first + together] for end in hull))
        for first in range(0, len(hull.low), together)
    )
    variation, slope, reaction, noise_variation = np.max(
        [_sizes(cell, piece, time) for piece in pieces], axis=0
    )
    # Taming changes R′ by up to 2h‖R‖ of its size.
    norm = math.sqrt(cell.grid.size * cell.grid.volume) * reaction * max(cell.scales.units)
    share = cell.dt * norm
    if cell.stepped.has_nonlinear_step and not all(map(is_linear, without_tamed_terms(cell.method).formulas)):
        # Any other formula may change by its whole size over a field's own scale.
        widths = (hull.high - hull.low) * np.divide(cell.scales.units, cell.scales.sizes)
        share = max(share, widths.max())
        slope = slope + cell.scales.fastest_rate
    taming = 4 * min(0.5, share) * slope
    noise = cell.sigma**2 * cell.problem.noise.largest_variance(cell.grid) * noise_variation
    gain = 1 if cell.problem.model.has_measured_slopes else _MOST_FILTER_GAIN
    return float(((2 * variation + taming) * gain + noise) * cell.dt)


@np.errstate(all="ignore")
def rate_is_steady(cell: Cell, states: States, rate: float) -> bool:
    """Tell whether R′ and g′ vary too little over the states ahead to turn a decay at `rate` a step round."""
    if cell.stepped.has_jumps or cell.stepped.has_curved_maps:
        return False
    return _variation_of_rate(cell, _hull(states, -rate * states.steps), states.time) < -0.8 * rate


@np.errstate(all="ignore")
def pairs_differ_in_rate(cell: Cell, states: States, rate: float) -> bool:
    """Tell whether R′ and g′ differ so much between the pairs that some gaps need not decay at all."""
    every_pair = Interval(states.now.min(axis=(0, 1))[None], states.now.max(axis=(0, 1))[None])
    return not _variation_of_rate(cell, every_pair, states.time) < -rate


@np.errstate(all="ignore")
def has_emerging_field(states: States) -> bool:
    """Tell whether some field is growing out of nothing, which the gap will show only later."""
    now, earlier = (np.mean(part**2, axis=(1, 2)) for part in (states.now, states.earlier))
    return bool(((now > 1.5 * earlier) & (now < 1e-4 * now.max())).any())
