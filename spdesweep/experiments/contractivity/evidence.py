"""The tests put together: what one curve, as far as it goes, says of the long run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spdesweep.experiments.contractivity import criteria
from spdesweep.experiments.contractivity.criteria import GapLevels
from spdesweep.experiments.contractivity.curve import Curve
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.recurrence import forcing_is_recurrent
from spdesweep.experiments.contractivity.steadiness import States, has_emerging_field, rate_is_steady
from spdesweep.model.cell import Cell, Failure, paths_that_fit
from spdesweep.model.jacobian_bounds import jacobian_bounds_of
from spdesweep.model.semidiscrete import system_of

# Before its limit, a run is not called a plateau in fewer steps: a slow decay would hide in it.
_FLAT_STEPS, FLUCTUATING_STEPS = 1024, 16384
# What a nonlinear gap must lose over the second half of a run; without its states, it must lose more.
_FALL, _FALL_WITHOUT_STATES = 0.5, 5.0
# What a nonlinear pair and its perturbation lose in ln E‖Z‖², at most, before they pass.
_TYPICAL_FALL = 20.0


def reason_of_failure(cell: Cell, failure: Failure, y: np.ndarray, was_resampled: bool) -> Reason:
    """Name the reason for a failed run.

    Resampling favours large paths. With bounded slopes these can overflow while the mean square falls.
    """
    if failure is Failure.BLEW_UP and was_resampled and not criteria.has_outgrown(y, cell.unknowns):
        has_bounded_slopes = jacobian_bounds_of(system_of(cell.stepped, cell.grid)).are_bounded
        return (
            Reason.RARE_PATHS_OVERFLOW
            if has_bounded_slopes and not cell.stepped.is_linear
            else Reason.BLEW_UP
        )
    return Reason[failure.name]


@dataclass(frozen=True)
class Evidence:
    cell: Cell
    whole: Curve
    gap: GapLevels
    # The run can go no further.
    is_last: bool
    states: Callable[[], States] | None = None
    # The step at which the curve begins.
    first: int = 0

    @cached_property
    def forcing_has_recurred(self) -> bool:
        return forcing_is_recurrent(self.cell, self.first, self.whole.length)

    @cached_property
    def curve(self) -> Curve:
        return self.whole.down_to(criteria.round_off_level(self.whole, self.gap))

    def finding(self, reason: Reason, needed: float = 1.0) -> Finding:
        curve, round_off = self.curve, self.cell.round_off
        rate = 0.0 if reason is Reason.PLATEAU else curve.rate
        return Finding(
            reason,
            self.whole.length,
            curve.paths,
            rate,
            max(curve.rate_se, curve.oscillation_se) + round_off,
            needed,
        )

    def has_passed_perturbation(self) -> bool:
        """Tell whether the gap is below its perturbation, and has run long enough to show its rate."""
        cell, curve, gap = self.cell, self.curve, self.gap
        if not criteria.is_below_perturbation(cell, curve, gap):
            return False
        is_over = self.is_last or curve.y[-1] <= criteria.round_off_level(curve, gap)
        return (
            is_over
            or criteria.is_below_perturbation(cell, curve, gap, 0.25)
            or criteria.has_constant_slope(curve)
        )

    def is_decaying(self) -> bool:
        """Tell whether a nonlinear gap is on its way to zero, and not to another well."""
        curve = self.curve
        if criteria.has_vanished(self.whole, self.gap, self.cell.unknowns):
            return curve.rate < 0
        if self.states is None:
            return (
                criteria.keeps_falling(curve, _FALL_WITHOUT_STATES)
                and curve.y[-1] < curve.y[0] - 2 * _FALL_WITHOUT_STATES
            )
        if not criteria.keeps_falling(curve, _FALL):
            return False
        return rate_is_steady(self.cell, self.states(), curve.rate)

    def is_plateau(self) -> bool:
        curve, steps = self.curve, math.inf if self.is_last else self.whole.length
        if steps < _FLAT_STEPS or curve.y[-1] <= self.gap.conserved_round_off + 5:
            return False
        if self.cell.stepped.is_linear:
            return criteria.is_flat(self.cell, curve, 0.0) and curve.y[-1] > self.gap.perturbation_level - 10
        is_level = criteria.is_flat(self.cell, curve) or (
            steps >= FLUCTUATING_STEPS
            and (criteria.is_stationary(curve) or criteria.has_small_fluctuations(curve))
            and criteria.has_outlasted_transient(curve)
        )
        return is_level and not (self.states and has_emerging_field(self.states()))

    def of_linear_gap(self, transient: float) -> Reason | None:
        if self.has_passed_perturbation():
            return Reason.BELOW_PERTURBATION
        if criteria.keeps_growing(self.cell, self.curve, self.gap, transient):
            return Reason.GROWS if self.is_last or self._has_shown_its_rate() else None
        return Reason.PLATEAU if self.is_plateau() else None

    def _has_shown_its_rate(self) -> bool:
        return criteria.has_constant_slope(self.curve) or self.curve.rate * self.curve.length > _TYPICAL_FALL

    def of_nonlinear_gap(self, is_perturbation: bool) -> Reason | None:
        """Judge a nonlinear gap.

        Ordinary growth decides nothing, as the two states may part and meet again.
        """
        if not self.forcing_has_recurred:
            return None
        if self.curve.y[-1] > self.curve.y[0] and criteria.has_outgrown(
            self.curve.y[[0, -1]], self.cell.unknowns
        ):
            return Reason.GROWS
        if (not is_perturbation or self.has_passed_perturbation()) and self.is_decaying():
            return Reason.PAIR_CONTRACTS
        return Reason.PLATEAU if self.is_plateau() else None

    def steps_to_decide(self, optimistic: bool) -> float:
        """Estimate the steps to a verdict if the gap keeps its rate.

        An `optimistic` count is a lower bound.
        """
        cell, curve = self.cell, self.curve
        speed = abs(curve.rate) + (10 * curve.rate_se if optimistic else 0) + 1e-300
        if not cell.stepped.is_linear:
            distance = 2 * _FALL if optimistic else _TYPICAL_FALL
        elif curve.rate > 0:
            distance = 2 * criteria.transient_growth(cell)
        else:
            distance = max(
                0.0,
                curve.y[-1]
                + criteria.upper_error(cell, curve, self.gap)
                - max(self.gap.perturbation_level, curve.y[0] - 20),
            )
        return curve.length + distance / speed

    def undecided_finding(self, most_steps: int) -> Finding:
        """Say why the gap is undecided, and what a verdict would take."""
        cell, curve = self.cell, self.curve
        if not self.forcing_has_recurred:
            return self.finding(Reason.CHANGING)
        if math.isnan(curve.variance[-1]) or criteria.is_dominated_by_bias(curve):
            if curve.paths >= paths_that_fit(cell.unknowns):
                return self.finding(Reason.OUT_OF_MEMORY)
            return self.finding(Reason.NEEDS_PATHS, min(16 * curve.paths, paths_that_fit(cell.unknowns)))
        if abs(curve.rate) < cell.round_off and cell.round_off * curve.length > 1e-6:
            return self.finding(Reason.ROUND_OFF)
        is_steady = abs(curve.rate) > 2 * curve.rate_se
        steps = 1.5 * self.steps_to_decide(optimistic=False) if is_steady else 10 * most_steps
        return self.finding(Reason.NEEDS_STEPS, max(steps, 2 * most_steps))
