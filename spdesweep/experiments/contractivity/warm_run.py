"""A follow-up that starts where a pilot run has ended, and stops as soon as the sign of its rate is sure.

With the cell's own step, the pilot's slowest gap must fall at about the pilot's rate, and the fast modes of a
new white perturbation must die out. Anything else leaves the cell to a follow-up from the start.
"""

import math
from collections import OrderedDict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from spdesweep.experiments.contractivity import criteria
from spdesweep.experiments.contractivity.curve import LEVEL
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import FollowUp, can_be_exact, cell_to_follow
from spdesweep.experiments.contractivity.follow_up_run import FollowUpRun
from spdesweep.experiments.contractivity.outcome import PAIR, PERTURBATION, POINTS, Outcome
from spdesweep.experiments.contractivity.warm_start import FAST_MODES_FROM, doubt_of_slow_rates, pilot_of
from spdesweep.experiments.protocol import Record, Run
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.solver.ensemble.initial import InitialPairs, blocks_of, pairs_in
from spdesweep.solver.ensemble.pair_run import PairRun
from spdesweep.solver.ensemble.perturbation import perturbed
from spdesweep.solver.ensemble.population import LOG_SQUARES, VARIANCE
from spdesweep.solver.step.stepper import stepper_for

_MOST_PILOT_STEPS = 2**14
# The cell's own steps at which its slowest gap, and its fast modes, are judged.
_SLOW_CHECKS = 2 ** np.arange(6, 13)
_FAST_CHECKS = 2 ** np.arange(7, 11)
# The run goes on until the rate's standard error is this share of it.
_PRECISION = 0.05
# The cell's rate may differ from the pilot's by this share, beside their errors.
_AGREEMENT = 0.2
# In each quarter of its leg the user's pair must fall at this share of its last rate. One that lingers may be
# near the border between two wells, where the pilot's error could choose the side.
_STEADY_SHARE = 0.25
_KEPT_PILOTS = 8


class _PilotRun(FollowUpRun):
    first_check = dense_checks_from = 32


class Pilot(NamedTuple):
    outcome: Outcome
    # The last states, with the perturbation that has become the slowest gap.
    reached: InitialPairs


# Finished pilots. Each depends on its key alone, so keeping it changes no result.
_pilots: OrderedDict[object, Pilot] = OrderedDict()


def _falls_steadily(pilot: Outcome, dt: float) -> bool:
    if pilot.finding.reason not in (Reason.BELOW_PERTURBATION, Reason.PAIR_CONTRACTS):
        return False
    time, y = pilot.curves[PAIR][:, np.isfinite(pilot.curves[PAIR, 0])]
    if not len(time):
        return True
    quarters = np.linspace(time[0], time[-1], 5)
    slopes = np.diff(np.interp(quarters, time, y)) / np.diff(quarters)
    return bool(slopes.max() < _STEADY_SHARE * pilot.finding.rate / dt)


class WarmFollowUpRun(Run):
    def __init__(self, cell: Cell, follow_up: FollowUp) -> None:
        # An empty window keeps the run from sharing its increments, of which it needs few.
        self.cell = replace(cell_to_follow(cell, follow_up.paths), steps=0)
        self.follow_up = follow_up
        self.pilot_cell = pilot_of(cell)
        self.paths = range(follow_up.paths)
        limit = min(_MOST_PILOT_STEPS, max(follow_up.most_steps // 4, 1))
        self.pilot_plan = FollowUp(follow_up.paths, limit, follow_up.most_paths)
        self.pilot_key = self.pilot_plan.checkpoint_key(self.pilot_cell)
        self.pilot = _pilots.get(self.pilot_key)
        self.outcome: Outcome | None = None
        self.pilot_run = None if self.pilot else _PilotRun(self.pilot_cell, self.pilot_plan)
        # The slowest gap, and then the white one.
        self.runs: list[PairRun] = []

    def _start(self, pilot: Pilot) -> None:
        cell = self.cell
        finding = pilot.outcome.finding
        self.first = math.ceil(finding.steps * self.pilot_cell.dt / cell.dt)
        if (
            self.first >= self.follow_up.most_steps
            or not _falls_steadily(pilot.outcome, self.pilot_cell.dt)
            or 2 * doubt_of_slow_rates(cell) > -finding.rate / self.pilot_cell.dt
        ):
            return self._end(Finding(Reason.NEEDS_WHOLE_RUN))
        state, gap, _ = pairs_in(self.pilot_cell, pilot.reached.blocks)
        if cell.gap_feels_noise:
            # Gaps of one size give the least error.
            sizes = np.sqrt(np.sum(gap**2, axis=(2, 3), keepdims=True))
            gap = gap / sizes * sizes[0, 0]
        self.stepper = stepper_for(cell, self.paths, pilot.reached.typical_size)
        return self._add_run(pilot.reached._replace(blocks=blocks_of(cell, state, gap)), _SLOW_CHECKS)

    def _add_run(self, start: InitialPairs, checks: np.ndarray) -> None:
        run = PairRun(self.cell, self.paths, start, self.first + np.append(0, checks), self.stepper)
        run.schedule = run.schedule._replace(resample_below=0.0)
        self.runs.append(run)

    def _slow_rate(self) -> tuple[float, float]:
        """Return the slowest gap's rate for one of the cell's steps, and its standard error."""
        run = self.runs[0]
        count = len(self.paths)
        last = run.progress["sample"] - 1
        curves = run.population.curves
        variance = curves[VARIANCE, last] * count / max(count - 1, 1) if self.cell.gap_feels_noise else 0.0
        fall = curves[LOG_SQUARES, last] - curves[LOG_SQUARES, 0]
        steps = run.progress["step"] - self.first
        return float((fall + variance / 2) / steps), math.sqrt(variance) / float(steps)

    def _judge_slowest_gap(self, pilot: Pilot, is_last: bool) -> None:
        rate, se = self._slow_rate()
        ratio = self.cell.dt / self.pilot_cell.dt
        expected = pilot.outcome.finding.rate * ratio
        expected_se = pilot.outcome.finding.rate_se * ratio
        if se > _PRECISION * -expected and not is_last:
            return
        is_sure = rate + stdtrit(max(len(self.paths) - 1, 1), LEVEL) * se + 2 * self.cell.round_off < 0
        if not (is_sure and abs(rate - expected) < _AGREEMENT * -expected + 3 * math.hypot(se, expected_se)):
            self._end(Finding(Reason.NEEDS_WHOLE_RUN))
            return
        # So short a run cannot tell how the slope would still change.
        self.rate_se = max(se, abs(rate - expected), expected_se) + self.cell.round_off
        self.rate = rate
        self.rate_ceiling = pilot.outcome.finding.rate_ceiling * ratio
        if self.cell.spectrum.max() < FAST_MODES_FROM:
            self._end_contractive()
            return
        self.is_exact = can_be_exact(self.cell) and len(self.paths) == self.cell.unknowns
        self.white = perturbed(self.cell, self.paths, pilot.reached, self.is_exact)
        self._add_run(self.white.start, _FAST_CHECKS)

    def _fast_modes_have_died(self) -> bool:
        """Tell whether all fast modes together are below the perturbation of a single unknown."""
        cell = self.cell
        grid = self.cell.grid
        gap = pairs_in(cell, self.runs[1].population.pairs)[1]
        by_field = gap.reshape(-1, *gap.shape[2:])[: len(self.paths)].transpose(2, 0, 1)
        weights = grid.weights_of_modes(by_field[..., np.argsort(system_of(cell.scaled, grid).order)])
        is_fast = grid.from_the_smoothest(cell.spectrum) >= FAST_MODES_FROM
        squares = np.sum(np.mean(weights**2, axis=1), where=is_fast) / grid.volume
        allowance = 0.0 if self.is_exact else criteria.allowance_for_sampling(len(self.paths))
        level = math.log(self.white.variance) + criteria.REFLECTED_NORMAL * self.white.was_reflected
        return bool(self.white.keeps_sums and squares < math.exp(level - allowance))

    def _judge_fast_modes(self, is_last: bool) -> None:
        if self._fast_modes_have_died():
            self._end_contractive()
        elif is_last:
            self._end(Finding(Reason.NEEDS_WHOLE_RUN))

    def _end_contractive(self) -> None:
        """Accept the verdict within `max_steps`, which counts the pilot's time in the cell's own steps."""
        steps = int(self.runs[0].progress["step"])
        reason = Reason.FALLS_AFTER_PILOT if self.cell.stepped.is_linear else Reason.CONTRACTS_AFTER_PILOT
        found = Finding(
            reason, steps, len(self.paths), self.rate, self.rate_se, rate_ceiling=self.rate_ceiling
        )
        self._end(found if steps <= self.follow_up.most_steps else Finding(Reason.NEEDS_WHOLE_RUN))

    def _curves(self) -> np.ndarray:
        """Return the pilot's curves, of which the perturbation's ends with the cell's own steps."""
        assert self.pilot is not None
        curves = self.pilot.outcome.curves.copy()
        run = self.runs[0]
        last = min(np.isfinite(curves[PERTURBATION, 0]).sum(), POINTS - 1)
        steps = run.progress["step"]
        level = curves[PERTURBATION, 1, np.nanargmax(curves[PERTURBATION, 0])]
        curves[PERTURBATION, :, last] = steps * self.cell.dt, level + self.rate * (steps - self.first)
        return curves

    def _end(self, finding: Finding) -> None:
        is_decided = finding.reason is not Reason.NEEDS_WHOLE_RUN
        curves = self._curves() if is_decided else np.full((2, 2, POINTS), np.nan, np.float32)
        seconds = sum(run.cpu_seconds for run in self.runs)
        met_limit = not (is_decided and self.pilot and not self.pilot.outcome.met_limit)
        self.outcome = Outcome(finding, self.follow_up.most_steps, met_limit, curves, seconds)

    def _advance_pilot(self, run: FollowUpRun) -> None:
        run.advance()
        if run.outcome:
            self.pilot = Pilot(run.outcome, run.start._replace(blocks=run.run.population.pairs))
            _pilots[self.pilot_key] = self.pilot
            self.pilot_run = None
            if len(_pilots) > _KEPT_PILOTS:
                _pilots.popitem(last=False)

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance the pilot, or the cell's own run to its next check or by one slice of work."""
        if self.pilot is None:
            assert self.pilot_run is not None
            return self._advance_pilot(self.pilot_run)
        if not self.runs:
            return self._start(self.pilot)
        run = self.runs[-1]
        checks = run.schedule.sample_steps
        check = int(checks[max(run.progress["sample"], 1)])
        run.advance_to(min(check, int(run.progress["step"]) + run.slice_steps))
        if run.failure:
            self._end(Finding(Reason.NEEDS_WHOLE_RUN))
        elif run.progress["step"] == check and run is self.runs[0]:
            self._judge_slowest_gap(self.pilot, check == checks[-1])
        elif run.progress["step"] == check:
            self._judge_fast_modes(check == checks[-1])
        return None

    @property
    def position(self) -> str:
        return f"in a pilot run, {self.pilot_run.position}" if self.pilot_run else "past its pilot run"

    @property
    def is_over(self) -> bool:
        return self.outcome is not None

    def records(self) -> list[Record]:
        assert self.outcome is not None
        return [self.outcome.as_record()]

    def checkpoint(self) -> Record:
        """Keep the pilot's progress. The cell's own steps are few, and are taken again."""
        return self.pilot_run.checkpoint() if self.pilot_run else {}

    def rebuild(self, checkpoint: Record) -> None:
        if self.pilot_run:
            self.pilot_run.rebuild(checkpoint)
