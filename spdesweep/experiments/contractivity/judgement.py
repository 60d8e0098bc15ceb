"""From all that is known of a cell to its verdict."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.outcome import PAIR, Outcome
from spdesweep.experiments.contractivity.verdicts import FAILED, NOT_COMPUTED

# Two gaps are at one level if their ln E‖Z‖² differ by less.
_SAME_LEVEL = 1.0
_UNDECIDED = Reason.NEEDS_STEPS, Reason.NEEDS_PATHS, Reason.ROUND_OFF, Reason.OUT_OF_MEMORY


class CellEvidence(NamedTuple):
    """What is dear to find out is given as a function, and asked only where it could matter."""

    dt: float
    # What the window or the last follow-up has found.
    followed: Finding
    # The paths that failed in studies.
    failures: Sequence[Finding]
    # The cell's last follow-up, and those of the cells of its system of SDEs whose pairs drew together.
    follow_up: Callable[[], Outcome | None]
    contracting: Callable[[], Sequence[Outcome]]
    # Whether the step has the exact rate 0, for a gap that is no conserved sum.
    conserves_gap: Callable[[], bool]


def _pair_curve(outcome: Outcome | None) -> np.ndarray:
    curve = outcome.curves[PAIR] if outcome else np.empty((2, 0))
    return curve[:, np.isfinite(curve[0])]


def _later_contraction(evidence: CellEvidence) -> float:
    """Return the latest time at which a cell contracted that was at this plateau when it ended, or 0."""
    own = _pair_curve(evidence.follow_up())
    ends = [0.0]
    for time, y in map(_pair_curve, evidence.contracting() if own.size else ()):
        if time.size and abs(np.interp(own[0, -1], time, y, right=-np.inf) - own[1, -1]) < _SAME_LEVEL:
            ends.append(time[-1])
    return max(ends)


def finding_of(evidence: CellEvidence) -> Finding:
    """Return the finding on which a cell's verdict rests."""
    found = evidence.followed
    if found.reason.verdict in (*FAILED, *NOT_COMPUTED):
        return found
    if evidence.failures:
        return min(evidence.failures, key=lambda failure: (failure.steps, failure.paths))
    if found.reason is Reason.PLATEAU and (time := _later_contraction(evidence)):
        return found._replace(reason=Reason.FOLLOWED_TOO_BRIEFLY, needed=2 * time / evidence.dt)
    # No run, however long, can tell a rate of exactly zero from a small one.
    if found.reason in _UNDECIDED and evidence.conserves_gap():
        return found._replace(reason=Reason.NEUTRAL)
    return found
