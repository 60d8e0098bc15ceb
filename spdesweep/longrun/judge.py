"""The tests put together: what one curve, as far as it goes, says of the long run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spdesweep.longrun import criteria
from spdesweep.longrun.criteria import Gap
from spdesweep.longrun.curve import Curve
from spdesweep.longrun.findings import Finding, Reason
from spdesweep.longrun.future import shows_what_is_to_come
from spdesweep.longrun.steadiness import States, is_stirring, rate_is_steady
from spdesweep.problem.cell import Cell, Failure, paths_that_fit
from spdesweep.problem.semidiscrete import system_of
from spdesweep.problem.slopes import slopes_of

# Before its limit, a run is not called a plateau in fewer steps: a slow decay would hide in it.
_FLAT_STEPS, FLUCTUATING_STEPS = 1024, 16384
# What a nonlinear gap must lose over the second half of a run; without its states, it must lose more.
_FALL, _BLIND_FALL = 0.5, 5.0
# What a nonlinear pair and its seed lose, at most, before they pass.
_TYPICAL_FALL = 20.0


def reason_of_failure(cell: Cell, failure: Failure, y: np.ndarray, was_chosen: bool) -> Reason:
    """Resampling favours large paths. With bounded slopes these can overflow while the mean square falls."""
    if failure is Failure.BLEW_UP and was_chosen and not criteria.has_outgrown(y, cell.unknowns):
        is_tame = slopes_of(system_of(cell.stepped, cell.grid)).are_bounded
        return Reason.TOO_RARE if is_tame and not cell.stepped.is_linear else Reason.BLEW_UP
    return Reason[failure.name]


@dataclass(frozen=True)
class Evidence:
    cell: Cell
    whole: Curve
    gap: Gap
    # The run can go no further.
    is_last: bool
    states: Callable[[], States] | None = None
    # The step at which the curve begins.
    first: int = 0

    @cached_property
    def has_seen_what_is_to_come(self) -> bool:
        return shows_what_is_to_come(self.cell, self.first, self.whole.length)

    @cached_property
    def curve(self) -> Curve:
        return self.whole.down_to(criteria.last_telling_level(self.whole, self.gap))

    def finding(self, reason: Reason, needed: float = 1.0) -> Finding:
        curve, round_off = self.curve, self.cell.round_off
        rate = 0.0 if reason is Reason.PLATEAU else curve.rate
        return Finding(
            reason,
            self.whole.length,
            curve.paths,
            rate,
            max(curve.rate_se, curve.swing_se) + round_off,
            needed,
        )

    def passes_floor(self) -> bool:
        """And has gone on long enough to show its last rate."""
        cell, curve, gap = self.cell, self.curve, self.gap
        if not criteria.is_under_floor(cell, curve, gap):
            return False
        is_over = self.is_last or curve.y[-1] <= criteria.last_telling_level(curve, gap)
        return is_over or criteria.is_under_floor(cell, curve, gap, 0.25) or criteria.is_straight(curve)

    def is_closing(self) -> bool:
        """A nonlinear gap is on its way to zero, and not to another well."""
        curve = self.curve
        if criteria.has_vanished(self.whole, self.gap, self.cell.unknowns):
            return curve.rate < 0
        if self.states is None:
            return criteria.keeps_falling(curve, _BLIND_FALL) and curve.y[-1] < curve.y[0] - 2 * _BLIND_FALL
        if not criteria.keeps_falling(curve, _FALL):
            return False
        return rate_is_steady(self.cell, self.states(), curve.rate)

    def is_plateau(self) -> bool:
        curve, steps = self.curve, math.inf if self.is_last else self.whole.length
        if steps < _FLAT_STEPS or curve.y[-1] <= self.gap.leak + 5:
            return False
        if self.cell.stepped.is_linear:
            return criteria.is_flat(self.cell, curve, 0.0) and curve.y[-1] > self.gap.floor - 10
        is_level = criteria.is_flat(self.cell, curve) or (
            steps >= FLUCTUATING_STEPS
            and (criteria.fluctuates(curve) or criteria.jitters(curve))
            and criteria.has_outlasted_its_start(curve)
        )
        return is_level and not (self.states and is_stirring(self.states()))

    def of_linear_gap(self, transient: float) -> Reason | None:
        if self.passes_floor():
            return Reason.UNDER_FLOOR
        if criteria.keeps_growing(self.cell, self.curve, self.gap, transient):
            return Reason.GROWS if self.is_last or self._has_shown_its_rate() else None
        return Reason.PLATEAU if self.is_plateau() else None

    def _has_shown_its_rate(self) -> bool:
        return criteria.is_straight(self.curve) or self.curve.rate * self.curve.length > _TYPICAL_FALL

    def of_nonlinear_gap(self, is_seed: bool) -> Reason | None:
        """Ordinary growth decides nothing here: the two states may part and yet meet again."""
        if not self.has_seen_what_is_to_come:
            return None
        if self.curve.y[-1] > self.curve.y[0] and criteria.has_outgrown(
            self.curve.y[[0, -1]], self.cell.unknowns
        ):
            return Reason.GROWS
        if (not is_seed or self.passes_floor()) and self.is_closing():
            return Reason.DRAWN_TOGETHER
        return Reason.PLATEAU if self.is_plateau() else None

    def steps_to_decide(self, hopeful: bool) -> float:
        """If the gap keeps its rate. A `hopeful` count is one that the truth will hardly undercut."""
        cell, curve = self.cell, self.curve
        speed = abs(curve.rate) + (10 * curve.rate_se if hopeful else 0) + 1e-300
        if not cell.stepped.is_linear:
            way = 2 * _FALL if hopeful else _TYPICAL_FALL
        elif curve.rate > 0:
            way = 2 * criteria.transient_growth(cell)
        else:
            way = max(
                0.0,
                curve.y[-1] + criteria.error_of(cell, curve, self.gap) - max(self.gap.floor, curve.y[0] - 20),
            )
        return curve.length + way / speed

    def doubt(self, most_steps: int) -> Finding:
        """Why the gap is undecided, with what it would take."""
        cell, curve = self.cell, self.curve
        if not self.has_seen_what_is_to_come:
            return self.finding(Reason.CHANGING)
        if math.isnan(curve.variance[-1]) or criteria.is_blurred(curve):
            if curve.paths >= paths_that_fit(cell.unknowns):
                return self.finding(Reason.CROWDED)
            return self.finding(Reason.NEEDS_PATHS, min(16 * curve.paths, paths_that_fit(cell.unknowns)))
        if abs(curve.rate) < cell.round_off and cell.round_off * curve.length > 1e-6:
            return self.finding(Reason.ROUND_OFF)
        is_steady = abs(curve.rate) > 2 * curve.rate_se
        steps = 1.5 * self.steps_to_decide(hopeful=False) if is_steady else 10 * most_steps
        return self.finding(Reason.NEEDS_STEPS, max(steps, 2 * most_steps))
