"""Whether a run has shown what an equation that changes with time will do after it."""

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.symbolic.expressions import DIFFERENCES, Expr, T, evaluate, nodes
from spdesweep.symbolic.intervals import Interval, enclose, point

_TIMES, _MOST_NODES = 512, 64
# This is a share of a term's range over the whole run.
_TOLERANCE = 0.01


@np.errstate(all="ignore")
def forcing_is_recurrent(cell: Cell, first: int, length: int) -> bool:
    """Tell whether each term in t takes all its future values in the last eighth of these steps.

    So a pulse is over, and the second half holds several periods of a swing.
    """
    if not cell.stepped.changing:
        return True
    leaves, end = system_of(cell.stepped, cell.grid).leaves, (first + length) * cell.dt
    at = slice(None, None, 1 + cell.grid.size // _MOST_NODES)
    # Irregular, so that no period hides between them.
    shares = np.append(np.random.default_rng(0).uniform(size=_TIMES), 1)[:, None]

    def sampled(term: Expr, start: float) -> np.ndarray:
        times = start + shares * (end - start)
        return np.asarray(evaluate([term], lambda leaf: times if leaf == T else leaves[leaf][at])[0])

    def is_covered(term: Expr) -> bool:
        (ahead,) = enclose(
            [term], lambda leaf: Interval(end, np.inf) if leaf == T else point(leaves[leaf][at])
        )
        late = sampled(term, end - length * cell.dt / 8)
        slack = _TOLERANCE * np.ptp(np.append(sampled(term, 0.0), late)) + 1e-12 * abs(late).max() + 1e-300
        return bool(
            np.all((ahead.low >= late.min(axis=0) - slack) & (ahead.high <= late.max(axis=0) + slack))
        )

    of_states, unseen = set[Expr](), set[Expr]()
    for node in nodes(cell.stepped.changing):
        if (
            node.op in DIFFERENCES
            or of_states.intersection(node.args)
            or (node.op == "symbol" and node.value[0] == "u")
        ):
            of_states.add(node)
        if node == T or (unseen.intersection(node.args) and (node in of_states or not is_covered(node))):
            unseen.add(node)
    return not unseen.intersection(cell.stepped.changing)
