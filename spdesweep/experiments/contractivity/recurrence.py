"""Whether a run has shown what an equation that changes with time will do after it."""

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.forcing import WAVES, at_some_nodes, frequency_of, slowest_period, terms_in_time
from spdesweep.model.semidiscrete import system_of
from spdesweep.symbolic.expressions import Expr, T, evaluate, nodes
from spdesweep.symbolic.intervals import Interval, enclose, point

_TIMES = 512
# This is a share of a term's range over the whole run.
_TOLERANCE = 0.01
# One period to average over, and half of one in which to see where that average goes.
PERIODS_TO_JUDGE = 1.5


def period_of(cell: Cell) -> float:
    """Return the steps in which the terms of the gap's equation repeat together, or 0 if none swings."""
    return slowest_period(system_of(cell.stepped, cell.grid), cell.dt) if cell.stepped.changing else 0.0


@np.errstate(all="ignore")
def forcing_has_settled(cell: Cell, first: int, length: int) -> bool:
    """Tell whether only sines are left to change after these steps.

    Any other term in t must have taken, in their last eighth, all the values that it will take again.
    """
    if not cell.stepped.changing:
        return True
    leaf = at_some_nodes(system_of(cell.stepped, cell.grid))
    end = (first + length) * cell.dt
    # Irregular, so that no period hides between them.
    shares = np.append(np.random.default_rng(0).uniform(size=_TIMES), 1)[:, None]

    def sampled(term: Expr, start: float) -> np.ndarray:
        times = start + shares * (end - start)
        return np.asarray(evaluate([term], lambda name: times if name == T else leaf(name))[0])

    def is_covered(term: Expr) -> bool:
        (ahead,) = enclose([term], lambda name: Interval(end, np.inf) if name == T else point(leaf(name)))
        late = sampled(term, end - length * cell.dt / 8)
        slack = _TOLERANCE * np.ptp(np.append(sampled(term, 0.0), late)) + 1e-12 * abs(late).max() + 1e-300
        return bool(
            np.all((ahead.low >= late.min(axis=0) - slack) & (ahead.high <= late.max(axis=0) + slack))
        )

    of_time = set(terms_in_time(cell.stepped.changing))
    unseen = {T}
    for node in nodes(cell.stepped.changing):
        if unseen.intersection(node.args) and not (
            node in of_time and (frequency_of(node) is not None if node.op in WAVES else is_covered(node))
        ):
            unseen.add(node)
    return not unseen.intersection(cell.stepped.changing)


def forcing_is_recurrent(cell: Cell, first: int, length: int) -> bool:
    return length >= PERIODS_TO_JUDGE * period_of(cell) and forcing_has_settled(cell, first, length)
