"""Keeping the cells of one problem from disagreeing only because they were followed to different times."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from spdesweep.experiments.contractivity.findings import DRAWN_TOGETHER, Finding, Reason
from spdesweep.experiments.contractivity.outcome import PAIR, Outcome
from spdesweep.sweep.dimensions import DT, Index
from spdesweep.sweep.sweep import Sweep

# Two gaps are at one level if their ln E‖Z‖² differ by less.
_SAME_LEVEL = 1.0


def _pair_curve(outcome: Outcome | None) -> np.ndarray:
    curve = outcome.curves[PAIR] if outcome else np.empty((2, 0))
    return curve[:, np.isfinite(curve[0])]


def with_brief_plateaus_withdrawn(
    sweep: Sweep, findings: dict[Index, Finding], outcome_at: Callable[[Index], Outcome | None]
) -> dict[Index, Finding]:
    """Withdraw a plateau if a contractive cell of its system was still at that level when it ended."""
    plateaus, contracting = defaultdict(list), defaultdict(list)
    for place, finding in findings.items():
        if finding.reason is Reason.PLATEAU:
            plateaus[sweep.system_place(place)].append(place)
        elif finding.reason in (*DRAWN_TOGETHER, Reason.PAIRS_MERGE):
            contracting[sweep.system_place(place)].append(place)
    withdrawn = {}
    for system, places in plateaus.items():
        others = [curve for place in contracting[system] if (curve := _pair_curve(outcome_at(place))).size]
        for place in places if others else ():
            dt, own = sweep.dts[place[DT:]], _pair_curve(outcome_at(place))
            ends = [
                time[-1]
                for time, y in others
                if own.size and abs(np.interp(own[0, -1], time, y, right=-np.inf) - own[1, -1]) < _SAME_LEVEL
            ]
            if ends:
                withdrawn[place] = findings[place]._replace(
                    reason=Reason.FOLLOWED_TOO_BRIEFLY, needed=2 * max(ends) / dt
                )
    return findings | withdrawn
