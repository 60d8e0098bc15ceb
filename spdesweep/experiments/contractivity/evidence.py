"""The tests put together: what one curve, as far as it goes, says of the long run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spdesweep.experiments.contractivity import criteria
from spdesweep.experiments.contractivity.barriers import noise_can_join, noise_joins_all_wells
from spdesweep.experiments.contractivity.criteria import GapLevels
from spdesweep.experiments.contractivity.curve import Curve
from spdesweep.experiments.contractivity.drift import StateAverages
from spdesweep.experiments.contractivity.findings import Finding, Reason, Unmet
from spdesweep.experiments.contractivity.recurrence import (
    PERIODS_TO_JUDGE,
    forcing_has_settled,
    forcing_is_recurrent,
    period_of,
)
from spdesweep.experiments.contractivity.steadiness import (
    States,
    has_emerging_field,
    pairs_differ_in_rate,
    rate_is_steady,
)
from spdesweep.experiments.linear_means import noise_lipschitz
from spdesweep.model.cell import Cell, Failure, paths_that_fit
from spdesweep.model.jacobian_bounds import jacobian_bounds_of
from spdesweep.model.semidiscrete import system_of

# Before its limit, a run is not called a plateau in fewer steps: a slow decay would hide in it.
_FLAT_STEPS = 1024
FLUCTUATING_STEPS = 16384
# What a nonlinear gap must lose over the second half of a run; without its states, it must lose more.
_FALL = 0.5
_FALL_WITHOUT_STATES = 5.0
# What a nonlinear pair and its perturbation lose in ln E‖Z‖², at most, before they pass.
_TYPICAL_FALL = 20.0
# With fewer periods of the forcing, a curve is judged by its moving average over one.
_PERIODS_THAT_AVERAGE_OUT = 32
# An undecided run that holds fewer periods blames their length.
_FEW_PERIODS = 4
_TINY_CHANGE = 1e-13
# A gap is nearly level if its rate is below this share of the problem's fastest.
_NEARLY_LEVEL = 0.02
# Pairs merge if at most e to minus this power of them are still apart.
_MERGED = 2.5
# Where the noise may join the states, a plateau must last for this share of max_steps.
_SHARE_TO_WAIT = 0.16
# Up to this variance in its exponent, the pairs that are followed sample a lognormal factor's square.
_SAMPLED_VARIANCE = 1.0


def _has_bounded_slopes(cell: Cell) -> bool:
    return jacobian_bounds_of(system_of(cell.scaled, cell.grid)).are_bounded


def swings_slowly(curve: Curve, period: float) -> bool:
    """Tell whether a curve has so few periods of the forcing that their swing would hide its trend."""
    return curve.has_blocks and period * PERIODS_TO_JUDGE <= curve.length < period * _PERIODS_THAT_AVERAGE_OUT


def has_waited_for_noise(steps: float, most_steps: int) -> bool:
    return steps >= _SHARE_TO_WAIT * most_steps


def reason_of_failure(cell: Cell, failure: Failure, y: np.ndarray, was_resampled: bool) -> Reason:
    """Name the reason for a failed run.

    Resampling favours large paths. With bounded slopes these can overflow while the mean square falls.
    """
    if failure is Failure.BLEW_UP and was_resampled and not criteria.has_outgrown(y, cell.unknowns):
        return (
            Reason.RARE_PATHS_OVERFLOW
            if _has_bounded_slopes(cell) and not cell.stepped.is_linear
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
    averages: StateAverages | None = None
    was_resampled: bool = False
    most_steps: int = 0

    @cached_property
    def forcing_has_recurred(self) -> bool:
        return forcing_is_recurrent(self.cell, self.first, self.whole.length)

    @cached_property
    def curve(self) -> Curve:
        curve = self.whole.down_to(criteria.round_off_level(self.whole, self.gap))
        period = period_of(self.cell)
        return curve.averaged_over(period) if swings_slowly(curve, period) else curve

    @cached_property
    def noise_can_join(self) -> bool:
        return self.states is not None and noise_can_join(self.cell, self.states().now)

    @property
    def has_watched_states(self) -> bool:
        return self.averages is not None and self.averages.cover(self.whole.length)

    @property
    def states_drift(self) -> bool:
        return self.averages is not None and self.has_watched_states and self.averages.drift()

    @property
    def is_carried_along(self) -> bool:
        """Tell whether the states drift while their gap is nearly level, as two fronts do."""
        is_level = abs(self.curve.rate) < _NEARLY_LEVEL * self.cell.scales.fastest_rate * self.cell.dt
        return is_level and self.states_drift

    @property
    def step_is_tiny(self) -> bool:
        """Tell whether the slowest term's change in a step could be lost in round-off."""
        return self.cell.dt * self.cell.scales.slowest_rate < _TINY_CHANGE

    @property
    def rare_increments_could_decide(self) -> bool:
        """Tell whether a lognormal factor's unseen tail could outweigh the measured fall.

        With the variance s in its exponent, it adds s to ln E‖Z‖², and takes as much from a typical path.
        """
        if not self.cell.method.is_steep_in_noise:
            return False
        variance = noise_lipschitz(self.cell) * self.cell.dt
        return variance > _SAMPLED_VARIANCE and self.curve.rate + 2 * variance >= 0

    def finding(self, reason: Reason, needed: float = 1.0) -> Finding:
        if reason.verdict == "contractive" and self.rare_increments_could_decide:
            reason = Reason.RARE_INCREMENTS
        curve = self.curve
        rate = 0.0 if reason is Reason.PLATEAU else curve.rate
        error = max(curve.rate_se, curve.oscillation_se, curve.rate_bias / 2) + self.cell.round_off
        found = Finding(reason, self.whole.length, curve.paths, rate, error, needed)
        states = self.states if reason is Reason.PAIR_CONTRACTS and self.was_resampled else None
        if states and not self.cell.stepped.is_affine and pairs_differ_in_rate(self.cell, states(), rate):
            # Resampling drops pairs whose gap is small now, and whose states would widen it later.
            return found._replace(rate_ceiling=0.0)
        return found

    def has_passed_perturbation(self) -> bool:
        """Tell whether the gap is below its perturbation, and has run long enough to show its rate."""
        cell = self.cell
        curve = self.curve
        gap = self.gap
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
        if criteria.has_vanished(
            curve if self.cell.stepped.changing else self.whole, self.gap, self.cell.unknowns
        ):
            return curve.rate < 0
        if self.states is None:
            return (
                criteria.keeps_falling(curve, _FALL_WITHOUT_STATES)
                and curve.y[-1] < curve.y[0] - 2 * _FALL_WITHOUT_STATES
            )
        if not criteria.keeps_falling(curve, _FALL):
            return False
        return self.cell.stepped.is_affine or rate_is_steady(self.cell, self.states(), curve.rate)

    def pairs_merge(self) -> bool:
        """Tell whether the mean square falls steadily because ever fewer pairs are apart."""
        cell, curve = self.cell, self.curve
        if self.states is None or not cell.sigma or not criteria.keeps_falling(curve, 2 * _FALL):
            return False
        first, second = self.states().now
        widest = np.sum((first - second) ** 2, axis=(1, 2)).max()
        # Pairs in different wells are about as far apart as their fields are large.
        is_wide = (
            widest > 0.01 * cell.grid.size * np.min(np.divide(cell.scales.sizes, cell.scales.units)) ** 2
        )
        if (
            not is_wide
            or curve.y[-1] + criteria.upper_error(cell, curve, self.gap) > np.log(widest) - _MERGED
        ):
            return False
        # Without a drift that confines them, rare large paths would look the same.
        is_confined = cell.problem.noise.is_additive or not _has_bounded_slopes(cell)
        return is_confined and self.noise_can_join and noise_joins_all_wells(cell)

    def is_plateau(self) -> bool:
        """Tell whether the gap keeps its level, and nothing that is under way could change it."""
        cell = self.cell
        steps = math.inf if self.is_last else self.whole.length
        curve = self.whole if cell.stepped.changing else self.curve
        if steps < _FLAT_STEPS or curve.y[-1] <= self.gap.conserved_round_off + 5 or self.step_is_tiny:
            return False
        if cell.stepped.is_linear:
            return criteria.is_flat(cell, curve, 0.0) and curve.y[-1] > self.gap.perturbation_level - 10
        fluctuates = criteria.repeats_itself, criteria.is_stationary, criteria.has_small_fluctuations
        is_level = criteria.is_flat(cell, curve) or (
            steps >= FLUCTUATING_STEPS and any(test(curve) for test in fluctuates)
        )
        if not is_level or cell.stepped.is_affine:
            return is_level
        if self.states is None or not self.has_watched_states or self.states_drift:
            return False
        is_too_early = self.noise_can_join and not has_waited_for_noise(steps, self.most_steps)
        return not (has_emerging_field(self.states()) or is_too_early)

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
        if self.pairs_merge():
            return Reason.PAIRS_MERGE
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

    def _unmet_test(self) -> tuple[Unmet, float, float]:
        """Return the test that the gap is heading for, with what was found and what the test asks."""
        cell, curve = self.cell, self.curve
        above = curve.y[-1] + criteria.upper_error(cell, curve, self.gap) - self.gap.perturbation_level
        if cell.stepped.is_linear and curve.rate > 0:
            return Unmet.GROWTH_MAY_BE_TRANSIENT, *criteria.late_growth(
                cell, curve, criteria.transient_growth(cell)
            )
        fall, asked = criteria.late_fall(curve, _FALL_WITHOUT_STATES if self.states is None else _FALL)
        if curve.rate < 0 < above < math.inf and (cell.stepped.is_linear or fall > asked):
            return Unmet.ABOVE_PERTURBATION, above, 0
        if fall > asked:
            return Unmet.FALL_NOT_STEADY, fall, criteria.way_to_vanish(curve, self.gap, cell.unknowns)
        if fall > 0 and curve.rate < -2 * curve.rate_se:
            return Unmet.FALL_TOO_SMALL, fall, asked
        return Unmet.NOT_LEVEL, float(np.ptp(curve.y[curve.part(0.5, 1)])), 0

    def undecided_finding(self, most_steps: int) -> Finding:
        """Say why the gap is undecided, and what a verdict would take."""
        cell, curve = self.cell, self.curve
        if self.step_is_tiny:
            return self.finding(Reason.TINY_STEP)
        if not forcing_has_settled(cell, self.first, max(self.whole.length, most_steps - self.first)):
            return self.finding(Reason.CHANGING)
        if (period := period_of(cell)) * _FEW_PERIODS > most_steps - self.first:
            return self.finding(Reason.LONG_PERIOD, 2 * _FEW_PERIODS * period)._replace(period=period)
        if math.isnan(curve.variance[-1]) or criteria.is_dominated_by_bias(curve):
            if curve.paths >= paths_that_fit(cell.unknowns):
                return self.finding(Reason.OUT_OF_MEMORY)
            return self.lacking_paths(min(16 * curve.paths, paths_that_fit(cell.unknowns)))
        if abs(curve.rate) < cell.round_off and cell.round_off * curve.length > 1e-6:
            return self.finding(Reason.ROUND_OFF)
        is_steady = abs(curve.rate) > 2 * curve.rate_se
        if self.is_carried_along:
            return self.finding(Reason.DRIFTING, 10 * most_steps)
        steps = 1.5 * self.steps_to_decide(optimistic=False) if is_steady else 10 * most_steps
        found = self.finding(Reason.NEEDS_STEPS, max(steps, 2 * most_steps))
        return found.short_of(*self._unmet_test()) if curve.has_blocks else found

    def lacking_paths(self, needed: float = 1.0) -> Finding:
        found = self.finding(Reason.NEEDS_PATHS, needed)
        if not criteria.is_dominated_by_bias(self.curve):
            return found
        errors = np.sqrt([self.curve.variance[-1], criteria.MOST_VARIANCE])
        return found.short_of(Unmet.SAMPLING_ERROR_TOO_LARGE, *errors)
