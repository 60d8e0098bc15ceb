"""A follow-up as it runs, in two legs: the user's own pair, then a white perturbation of its states.

A linear problem's gap does not depend on its states, so it needs the second leg alone. Where the noise may
carry pairs from well to well, the second leg is a test of stability: it follows typical pairs, not the mean.
"""

import math
from bisect import bisect
from functools import cache, lru_cache

import numpy as np

from spdesweep.experiments.contractivity import criteria
from spdesweep.experiments.contractivity.criteria import GapLevels
from spdesweep.experiments.contractivity.curve import Curve
from spdesweep.experiments.contractivity.drift import StateAverages, next_sample
from spdesweep.experiments.contractivity.evidence import FLUCTUATING_STEPS, Evidence, reason_of_failure
from spdesweep.experiments.contractivity.findings import Finding, Reason, Unmet
from spdesweep.experiments.contractivity.follow_up import (
    ENOUGH_PATHS,
    FollowUp,
    Resampling,
    can_be_exact,
    cell_to_follow,
    is_deterministic,
)
from spdesweep.experiments.contractivity.outcome import PAIR, PERTURBATION, POINTS, Outcome
from spdesweep.experiments.contractivity.recurrence import forcing_is_recurrent, period_of
from spdesweep.experiments.contractivity.steadiness import States
from spdesweep.experiments.protocol import Record, Run
from spdesweep.model.cell import Cell
from spdesweep.solver.ensemble.initial import initial_pairs_of, pairs_in
from spdesweep.solver.ensemble.pair_run import PairRun
from spdesweep.solver.ensemble.perturbation import conserved_in, perturbed
from spdesweep.solver.ensemble.population import ESS, LOG_SQUARES, VARIANCE
from spdesweep.solver.step.kernel_layout import EXPONENT, GAP_SQUARES
from spdesweep.solver.step.stepper import stepper_for

_LEAST_STEPS_TO_GIVE_UP = 1024
# A curve is judged on 2⁸ to 2⁹ points.
_POINTS_BITS = 9
# A typical state is unstable if ln‖Z‖² of its perturbation gains this much, out of 28 to the state's size.
_UNSTABLE_GROWTH = 16.0
# It is stable if that falls this far below the perturbation of one unknown, as chaos hardly does by chance.
_STABLE_FALL = 8.0
_STABLE_SHARE = 0.75
# A round without resampling ends when ln E‖Z‖² has lost this much.
_PLAIN_FALL = 10.0


def _stride(steps: int) -> int:
    return 1 << max(0, steps.bit_length() - _POINTS_BITS)


@lru_cache(maxsize=64)
def _recorded_steps(most: int) -> np.ndarray:
    """Return the steps that are recorded, ever further apart."""
    last = most - most % _stride(most)
    octaves = [1 << k for k in range(most.bit_length())]
    return np.concatenate([[0], *(np.arange(k, min(2 * k, last + 1), _stride(k)) for k in octaves)])


@lru_cache(maxsize=64)
def _checks(last: int, first: int, dense_from: int) -> list[int]:
    """List the steps at which the gap is judged: one in each doubling, and later four."""
    octaves = [1 << k for k in range(last.bit_length())]
    checks = [k + j * k // 4 for k in octaves for j in range(4 if k >= dense_from else 1)]
    return [*(check for check in checks if first <= check < last), last]


@lru_cache(maxsize=1024)
def _evenly_spaced(most: int, count: int) -> np.ndarray:
    """Pick evenly spaced steps among the first `count` recorded ones."""
    steps = _recorded_steps(most)[:count]
    return np.flatnonzero(steps % _stride(int(steps[-1])) == 0)


class FollowUpRun(Run):
    first_check = 128
    dense_checks_from = 1024

    def __init__(self, cell: Cell, follow_up: FollowUp) -> None:
        self.cell = cell_to_follow(cell, follow_up.paths)
        self.follow_up = follow_up
        self.paths = range(follow_up.paths)
        self.is_exact = can_be_exact(cell) and follow_up.paths == cell.unknowns
        self.curves = np.full((2, 2, POINTS), np.nan, np.float32)
        self.cpu_seconds = 0.0
        self.outcome: Outcome | None = None
        # What the last leg found, which the test of stability may have to confirm.
        self.earlier = Finding(Reason.PENDING)
        self.conserves = conserved_in(self.cell).in_the_mean.any()
        self.start = initial_pairs_of(self.cell, self.paths)
        self.stepper = stepper_for(self.cell, self.paths, self.start.typical_size)
        if cell.stepped.is_linear:
            self._perturb(self.start.blocks, 0)
        else:
            self._begin(PAIR, 0, -math.inf)

    @property
    def _tests_stability(self) -> bool:
        return self.earlier.reason in (Reason.PLATEAU, Reason.PAIRS_MERGE)

    def _begin(self, leg: int, first: int, perturbation_level: float) -> None:
        self.leg = leg
        self.first = first
        self.perturbation_level = perturbation_level
        self.most_steps = self.follow_up.most_steps - first
        if self._tests_stability:
            # Chaos that has led to a plateau shows again within the same time.
            is_plateau = self.earlier.reason is Reason.PLATEAU
            self.most_steps = self.earlier.steps if is_plateau else self.follow_up.most_steps
        self.steps = _recorded_steps(self.most_steps)
        self.checks = _checks(int(self.steps[-1]), self.first_check, self.dense_checks_from)
        self.run = PairRun(self.cell, self.paths, self.start, first + self.steps, self.stepper)
        if self._tests_stability or self.follow_up.resampling is Resampling.OFF:
            self.run.schedule = self.run.schedule._replace(resample_below=0.0)
        elif self._resamples_seldom():
            self.run.schedule = self.run.schedule._replace(
                resample_below=self.run.schedule.resample_below / 3
            )
        self.averages = StateAverages.blank(self.cell.grid.size, self.stepper.fields)
        self.watches_states = False
        # The pairs at the last two powers of two.
        self.snapshots = np.array([self.start.blocks] * 2)

    def _perturb(self, blocks: np.ndarray, first: int) -> None:
        perturbation = perturbed(self.cell, self.paths, self.start._replace(blocks=blocks), self.is_exact)
        self.start = perturbation.start
        self._begin(
            PERTURBATION,
            first,
            math.log(perturbation.variance) + criteria.REFLECTED_NORMAL * perturbation.was_reflected,
        )
        if not perturbation.keeps_sums:
            self._end(Finding(Reason.NO_PERTURBATION), met_limit=False)

    def _curve(self) -> Curve:
        steps = self.steps
        paths = len(self.paths)
        even = _evenly_spaced(self.most_steps, int(self.run.progress["sample"]))
        y, variance, ess = (self.run.population.curves[row, even] for row in (LOG_SQUARES, VARIANCE, ESS))
        if is_deterministic(self.cell) or (paths == 1 and not self.cell.gap_feels_noise):
            return Curve(steps[even], y, np.zeros(len(even)), ess, paths)
        return Curve(steps[even], y, variance * (paths / (paths - 1) if paths > 1 else np.nan), ess, paths)

    def _pairs(self, blocks: np.ndarray) -> np.ndarray:
        state, _, partner = pairs_in(self.cell, blocks)
        return np.array([state, partner]).reshape(2, -1, *state.shape[2:])[:, : len(self.paths)]

    def _states(self) -> States:
        steps = int(self.run.progress["step"]) - self.first
        earlier = 1 << (steps.bit_length() - 2) if steps >= 2 * self.first_check else 0
        pairs = self._pairs(self.run.population.pairs), self._pairs(self.snapshots[0])
        return States(*pairs, steps - earlier, (self.first + steps) * self.cell.dt)

    def _keep_curve(self) -> None:
        count = int(self.run.progress["sample"])
        kept = np.searchsorted(self.steps, np.linspace(0, self.steps[count - 1], POINTS))
        kept = np.unique(kept)
        y = self.run.population.curves[LOG_SQUARES, kept] + math.log(
            self.cell.grid.volume * max(self.cell.scales.units) ** 2
        )
        self.curves[self.leg] = np.nan
        self.curves[self.leg, :, : len(kept)] = (self.first + self.steps[kept]) * self.cell.dt, y
        self.cpu_seconds += self.run.cpu_seconds

    def _end(self, finding: Finding, met_limit: bool) -> None:
        self._keep_curve()
        needed = finding.needed
        if finding.reason in (Reason.NEEDS_STEPS, Reason.LONG_PERIOD):
            needed += self.first
        finding = finding._replace(steps=self.first + finding.steps, paths=len(self.paths), needed=needed)
        self.outcome = Outcome(finding, self.follow_up.most_steps, met_limit, self.curves, self.cpu_seconds)

    def _pairs_differ(self, curve: Curve) -> bool:
        """Tell whether the pairs differ too much for these few to show whether some of them end apart."""
        return curve.paths < max(ENOUGH_PATHS, self.follow_up.window_paths) and criteria.paths_differ(curve)

    def _smooth_pairs_differ(self, curve: Curve) -> bool:
        is_smooth = self.start.perturbation_variance * self.cell.unknowns < 0.2 * math.exp(curve.y[0])
        return curve.paths < ENOUGH_PATHS and is_smooth and criteria.paths_differ(curve, 0.5)

    def _resamples_seldom(self) -> bool:
        """Tell whether the scatter that resampling adds could be taken for pairs that differ."""
        return self.leg == PAIR

    def _wants_paths(self, curve: Curve) -> bool:
        are_few = self.leg == PAIR and (self._pairs_differ(curve) or self._smooth_pairs_differ(curve))
        # The next round costs four times as much, so a rate that is low by chance must not start it.
        return self.follow_up.may_add_paths and (are_few or criteria.is_dominated_by_bias(curve, errors=2))

    def _cannot_decide_in_time(self, evidence: Evidence) -> bool:
        most = self.checks[-1]
        curve = evidence.curve
        if curve.length < max(_LEAST_STEPS_TO_GIVE_UP, most / 16):
            return False
        if not evidence.forcing_has_recurred:
            return not forcing_is_recurrent(self.cell, self.first, most)
        if evidence.is_carried_along or period_of(self.cell) > curve.length:
            return False
        is_linear = self.cell.stepped.is_linear
        if not is_linear and curve.length > FLUCTUATING_STEPS and criteria.drifts_too_slowly(curve, most):
            return True
        is_moving = is_linear or abs(curve.rate) > 10 * curve.rate_se
        return is_moving and evidence.steps_to_decide(optimistic=True) > 2 * most

    def _give_up(self, evidence: Evidence) -> None:
        could_be_exact = can_be_exact(self.cell) and not self.is_exact
        could_be_exact &= len(self.paths) < self.cell.unknowns <= self.follow_up.most_paths
        finding = evidence.undecided_finding(self.follow_up.most_steps)
        self._end(
            evidence.finding(Reason.NEEDS_PATHS) if could_be_exact and finding.rate < 0 else finding, True
        )

    def _judge(self) -> None:
        cell = self.cell
        curve = self._curve()
        conserved_round_off = -math.inf
        if self.conserves:
            size = float(np.mean(self._pairs(self.start.blocks)[0] ** 2)) * cell.unknowns * (self.leg == PAIR)
            conserved_round_off = criteria.conserved_round_off_level(
                cell, max(curve.y[0], math.log(size + 1e-300))
            )
        is_last = curve.length == self.checks[-1]
        evidence = Evidence(
            cell,
            curve,
            GapLevels(self.perturbation_level, conserved_round_off, self.is_exact),
            is_last,
            cache(self._states),
            self.first,
            self.averages,
            bool(self.run.progress["resamplings"]),
            self.most_steps,
        )
        # Watching costs time, and only a gap that may be level needs it.
        is_falling = curve.has_blocks and (curve.slopes < 0).all() and np.ptp(curve.blocks[2:]) > 1e-3
        self.watches_states = not (is_falling or cell.stepped.is_affine)
        if self.follow_up.resampling is Resampling.OFF:
            self._judge_plain_mean(evidence)
        elif self._wants_paths(evidence.curve):
            self._end(evidence.lacking_paths(), is_last)
        elif cell.stepped.is_linear:
            self._act_on(evidence.of_linear_gap(criteria.transient_growth(cell)), evidence)
        elif self.leg == PERTURBATION or is_last or curve.length >= self.follow_up.least_steps:
            self._act_on(evidence.of_nonlinear_gap(is_perturbation=self.leg == PERTURBATION), evidence)

    def _judge_plain_mean(self, evidence: Evidence) -> None:
        """Accept a plateau. A plain mean can miss rare wide gaps, so it cannot show contraction."""
        curve = evidence.curve
        if curve.y[-1] < curve.y[0] - _PLAIN_FALL or criteria.keeps_falling(curve, 1.0):
            self._end(evidence.finding(Reason.NEEDS_PATHS), evidence.is_last)
        else:
            is_plateau = evidence.forcing_has_recurred and evidence.is_plateau()
            self._act_on(Reason.PLATEAU if is_plateau else None, evidence)

    def _judge_stability(self) -> None:
        """Confirm a plateau if typical states are unstable, and a merging of pairs if they are stable."""
        blocks = self.run.population.pairs
        length = int(self.run.progress["step"]) - self.first
        gaps = (np.log(blocks[:, GAP_SQUARES]) + blocks[:, EXPONENT] * math.log(4)).ravel()[: len(self.paths)]
        fallen = np.mean(gaps < self.perturbation_level - _STABLE_FALL)
        is_stable = fallen >= _STABLE_SHARE
        is_unstable = np.median(gaps) > self.run.population.curves[LOG_SQUARES, 0] + _UNSTABLE_GROWTH
        if is_stable or is_unstable or length == self.checks[-1]:
            found = self.earlier._replace(steps=0)
            needed = 10 * self.follow_up.most_steps
            if found.reason is Reason.PLATEAU and not is_unstable:
                found = found._replace(reason=Reason.NOISE_MAY_JOIN, needed=needed)
            elif found.reason is Reason.PAIRS_MERGE and not is_stable:
                found = found._replace(reason=Reason.NEEDS_STEPS, needed=needed)
                found = found.short_of(Unmet.MERGED_STATES_NOT_STABLE, fallen, _STABLE_SHARE)
            # How long a plateau is awaited depends on the limit.
            self._end(found, met_limit=True)

    def _must_repeat(self, curve: Curve) -> bool:
        """Tell whether what made the perturbation grow might have parted the user's own pair again."""
        return not self.follow_up.least_steps and criteria.has_rebounded(curve)

    def _next_leg(self, finding: Finding) -> None:
        self._keep_curve()
        self.earlier = finding
        self._perturb(self.run.population.pairs, self.first + finding.steps)

    def _allowing_for_pair(self, finding: Finding) -> Finding:
        """Let a perturbation's interval reach up to the rate of the user's pair, if that fell more slowly."""
        if finding.reason is not Reason.PAIR_CONTRACTS:
            return finding
        return finding._replace(rate_ceiling=max(finding.rate_ceiling, self.earlier.rate))

    def _act_on(self, reason: Reason | None, evidence: Evidence) -> None:
        if reason is Reason.PAIRS_MERGE or (reason is Reason.PLATEAU and evidence.noise_can_join):
            self._next_leg(evidence.finding(reason))
        elif reason is Reason.PAIR_CONTRACTS and self.leg == PAIR:
            if evidence.is_last:
                found = evidence.finding(Reason.NEEDS_STEPS, 2 * self.follow_up.most_steps + self.first_check)
                self._end(found.short_of(Unmet.PERTURBATION_NOT_FOLLOWED), True)
            else:
                self._next_leg(evidence.finding(reason))
        elif reason is Reason.PAIR_CONTRACTS and self._must_repeat(evidence.curve):
            peak = evidence.curve.steps[np.argmax(evidence.curve.y - np.minimum.accumulate(evidence.curve.y))]
            self._end(evidence.finding(Reason.UNSETTLED, 2 * (self.first + int(peak))), evidence.is_last)
        elif reason:
            self._end(self._allowing_for_pair(evidence.finding(reason)), evidence.is_last)
        elif evidence.is_last or self._cannot_decide_in_time(evidence):
            self._give_up(evidence)

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance to the next check, or by one slice of work."""
        run = self.run
        reached = int(self.run.progress["step"]) - self.first
        check = self.checks[bisect(self.checks, reached)]
        sample = next_sample(reached, _stride(reached)) if self.watches_states else None
        run.advance_to(self.first + min(check, sample or check, reached + run.slice_steps))
        if sample and not run.failure and run.progress["step"] - self.first == sample:
            self.averages.add(self.cell, sample, self._pairs(run.population.pairs))
        if run.failure:
            y = run.population.curves[LOG_SQUARES, : run.progress["sample"]]
            reason = reason_of_failure(self.cell, run.failure, y, run.progress["resamplings"] > 0)
            self._end(Finding(reason, int(run.progress["failed_step"]) - self.first), False)
        elif run.progress["step"] == self.first + check:
            if check.bit_count() == 1:
                self.snapshots = np.array([self.snapshots[1], run.population.pairs])
            (self._judge_stability if self._tests_stability else self._judge)()

    @property
    def position(self) -> str:
        return f"followed up to step {self.run.progress['step']:,} of at most {self.follow_up.most_steps:,}"

    @property
    def is_over(self) -> bool:
        return self.outcome is not None

    def records(self) -> list[Record]:
        assert self.outcome is not None
        return [self.outcome.as_record()]

    def checkpoint(self) -> dict[str, np.ndarray]:
        numbers = {
            "place": [self.leg, self.first, self.watches_states],
            "earlier_reason": self.earlier.reason.name,
            "earlier": self.earlier[1:],
            "perturbation_level": self.perturbation_level,
            "earlier_seconds": self.cpu_seconds,
        }
        arrays = {"start": self.start.blocks, "snapshots": self.snapshots, "kept_curves": self.curves}
        arrays |= {name: np.array(value) for name, value in numbers.items()}
        return self.run.checkpoint() | arrays | self.averages._asdict()

    def rebuild(self, checkpoint: Record) -> None:
        self.start = self.start._replace(blocks=checkpoint["start"])
        leg, first, watches_states = map(int, checkpoint["place"])
        steps, paths, *rest = checkpoint["earlier"]
        self.earlier = Finding(Reason[str(checkpoint["earlier_reason"])], int(steps), int(paths), *rest)
        self._begin(leg, first, float(checkpoint["perturbation_level"]))
        self.watches_states = bool(watches_states)
        self.cpu_seconds = float(checkpoint["earlier_seconds"])
