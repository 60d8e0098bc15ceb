"""An ergodic average as it runs, over stretches of time that are each a quarter longer than the last.

Each path's own average is one independent sample, so the errors allow for any correlation in time.
"""

import math

import numpy as np

from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.protocol import Record, Run
from spdesweep.experiments.stationary.average import BURN_IN, ErgodicAverage, InvariantMeasure
from spdesweep.experiments.stationary.control_variates import controlled
from spdesweep.experiments.stationary.exact import exact_scheme_measure
from spdesweep.experiments.stationary.sums import KEPT_STRETCHES, StretchSums
from spdesweep.experiments.tails import relative_variances
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import TOLERANCE, Cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.reasons import NO_NOTES, Lack, Notes, because
from spdesweep.solver.ensemble.initial import pairs_in, spread_start
from spdesweep.solver.ensemble.martingales import MODES, POWERS, DrawnAndSummed, projections_of
from spdesweep.solver.ensemble.perturbation import conserved_in
from spdesweep.solver.ensemble.single_paths import Kept, Paths, walk
from spdesweep.solver.step.stepper import slice_steps, stepper_for

_GROWTH = 1.25
_MOST_SAMPLES_A_STRETCH = 2048
# A sample costs about as much as this many steps.
_LEAST_STRIDE = 7
# Samples are taken in together up to this many values, which stay in the cache.
_VALUES_AT_ONCE = 2**16
# Past this relative error, the mean square rests on too few paths or has not settled.
_WORST_PRECISION = 0.05
# Paths have mixed if at most this share of a quantity's variance lies between their own averages.
_MOST_BETWEEN_PATHS = 0.2
# Below the tail index 2, ‖U‖² has no variance.
_LEAST_TAIL_INDEX = 2.5
# A sum drifts if E‖U‖² gains this factor in a doubling of the time, after this many burn-ins.
_DRIFTING = 1.5
_BURN_INS_TO_DRIFT = 4
# A histogram beside exact moments takes this many states.
_HISTOGRAM_SAMPLES = 150_000
# The spectrum has no control variates, and this many states give it to about 1%.
_SPECTRUM_SAMPLES = 40_000
# Paths that have drawn this close, as a share of E‖U‖², and still do so, end in one point.
_COLLAPSED = 1e-6
# What is left of the start after the burn-in, as a share of E‖U‖².
_TRANSIENT = 3e-4


def _stretches(average: ErgodicAverage) -> list[np.ndarray]:
    """List the steps that are sampled in each stretch."""
    stretches = []
    start = BURN_IN * average.relaxation_steps
    while start < average.most_steps and 2 * BURN_IN * average.relaxation_steps <= average.most_steps:
        end = min(math.ceil(start * _GROWTH), average.most_steps)
        stride = max(_LEAST_STRIDE, average.relaxation_steps // 2, (end - start) // _MOST_SAMPLES_A_STRETCH)
        stretches.append(np.arange(end, start, -stride)[::-1])
        start = end
    return stretches


class ErgodicAverageRun(Run):
    def __init__(self, cell: Cell, average: ErgodicAverage) -> None:
        self.cell = average.of(cell)
        self.average = average
        self.stretches = _stretches(average)
        self.system = system_of(self.cell.scaled, cell.grid)
        paths = range(average.paths)
        self.start = spread_start(self.cell, paths)
        self.stepper = stepper_for(self.cell, paths, self.start.typical_size, is_paired=False)
        self.paths = Paths.starting(self.start.blocks)
        blocks, _, width = self.start.blocks.shape
        slots = 1 + _VALUES_AT_ONCE // (average.paths * cell.unknowns)
        self.kept = Kept(np.zeros(slots, np.int64), aligned_zeros(slots, blocks, cell.unknowns, width))
        self.martingales = aligned_zeros(blocks, self.system.fields, MODES * POWERS, width)
        source = DrawnAndSummed(projections_of(self.cell), self.martingales)
        self._walk = walk(self.stepper, self.paths, source, self.kept)
        self.nodes = np.argsort(self.system.order)
        self.sums = StretchSums.blank(self.system.fields, average.paths, cell.grid.size)
        self.exact = exact_scheme_measure(self.cell) if average.contracts else None
        self.measure: InvariantMeasure | None = (
            None
            if self.stretches
            else self._with_exact_moments(self._unsettled(2 * BURN_IN * average.relaxation_steps))
        )

    @property
    def step(self) -> int:
        return int(self.paths.reached[0])

    @property
    def stretch(self) -> int:
        """Count the stretches that have ended."""
        return sum(int(samples[-1]) <= self.step for samples in self.stretches)

    def _blank(self, note: Notes = NO_NOTES, ms: float = math.nan) -> InvariantMeasure:
        no_bins = np.nan * self.sums.counts[0]
        return InvariantMeasure(
            ms, 0 * ms, ms * self.sums.modes[0, 0], no_bins, no_bins, note, variance=ms, variance_se=0 * ms
        )

    def _unsettled(self, steps: float) -> InvariantMeasure:
        return self._blank(because(Lack.PATHS_UNSETTLED, needed=rounded_up(steps)))

    def _in_users_units(self, states: np.ndarray) -> np.ndarray:
        """Turn states [sample, block, unknown, lane] into [field, sample, path, node]."""
        samples, blocks, _, lanes = states.shape
        by_field = states.reshape(samples, blocks, len(self.nodes), -1, lanes)[:, :, self.nodes]
        own = by_field.transpose(3, 0, 1, 4, 2).reshape(-1, samples, blocks * lanes, len(self.nodes))
        return np.asarray(own[:, :, : self.average.paths] * np.reshape(self.cell.scales.units, (-1, 1, 1, 1)))

    def _rests_at_zero(self) -> bool:
        terms = self.system.terms
        zero = np.zeros((self.system.fields, self.cell.grid.size))
        sources = [*terms.reaction, *terms.forcing, *(terms.g if self.cell.sigma else [])]
        return not np.any(self.system.evaluate(sources, zero))

    def _with_exact_moments(self, sampled: InvariantMeasure) -> InvariantMeasure:
        return self.exact._replace(values=sampled.values, density=sampled.density) if self.exact else sampled

    def _share_between_paths(self, used: slice) -> float:
        """Return the largest share of a signed quantity's variance that lies between the paths' averages."""
        mean, square = self.sums.mean(self.sums.signed, used)
        # What is left of their starts keeps paths without noise this far apart.
        least = (
            1e-6 * np.square(self.cell.scales.sizes)[:, None] * self.cell.grid.size * self.cell.grid.volume
        )
        total = square.mean(axis=1) - mean.mean(axis=1) ** 2
        return float(np.max(mean.var(axis=1) / np.maximum(total, least)))

    def _averages(self, array: np.ndarray) -> list[np.ndarray]:
        """Return each path's average over the kept stretches, and over their earlier and their later part."""
        count = min(self.stretch, KEPT_STRETCHES)
        parts = slice(-count, None), slice(-count, -(count // 2)), slice(-(count // 2), None)
        own, before, after = (self.sums.mean(array, part) for part in parts)
        return [controlled(own, self.sums.mean(self.sums.martingales, parts[0])), before, after]

    def _has_settled(self, before: np.ndarray, after: np.ndarray) -> bool:
        transient = max(before.mean(), after.mean()) * (_TRANSIENT if self.average.contracts else 1e-9)
        allowed = 3.5 * np.std(after - before) / math.sqrt(self.average.paths - 1) + transient
        return bool(abs(np.mean(after - before)) <= allowed)

    def _drifts(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Tell whether the state wanders off along a sum on which the drift has no hold."""
        is_late = self.step > _BURN_INS_TO_DRIFT * BURN_IN * self.average.relaxation_steps
        if not (is_late and after.mean() > _DRIFTING * before.mean()):
            return False
        now, first = (pairs_in(self.cell, blocks)[0] for blocks in (self.paths.blocks, self.start.blocks))
        moved = conserved_in(self.cell).part_of(now - first) * self.cell.scales.units
        squares = np.sum(moved**2, axis=(2, 3)).ravel()[: self.average.paths] * self.cell.grid.volume
        return bool(squares.mean() > after.mean() - before.mean())

    def _variance(self, ms: float) -> tuple[float, float]:
        """Return E‖U − EU‖² and its standard error, or NaN if it has not settled."""
        own, before, after = self._averages(self.sums.spreads)
        variance = float(own.mean())
        if variance <= (100 * TOLERANCE) ** 2 * ms or (
            variance < _COLLAPSED * ms and 2 * after.mean() < before.mean()
        ):
            return 0.0, 0.0
        se = variance * math.sqrt(relative_variances(own)[0] / self.average.paths)
        return (variance, se) if self._has_settled(before, after) else (math.nan, math.nan)

    def _judge(self) -> InvariantMeasure | None:
        used = slice(-min(self.stretch, KEPT_STRETCHES), None)
        is_last = self.stretch == len(self.stretches)
        sums = self.sums
        step = self.step
        paths = self.average.paths
        own, before, after = self._averages(sums.squares)
        ms = float(own.mean())
        size = self.start.typical_size * min(self.cell.scales.units)
        if ms < 1e-12 * size**2 and self._rests_at_zero():
            return self._blank(ms=0.0)
        se = ms * math.sqrt(relative_variances(own)[0] / paths)
        mean, square = sums.mean(sums.modes, used)
        measure = InvariantMeasure(ms, se, np.maximum(square - mean**2, 0), *sums.histograms(used))
        states = sums.samples[used].sum() * paths
        if self.exact:
            return self._with_exact_moments(measure) if states > _HISTOGRAM_SAMPLES or is_last else None
        if self._drifts(before, after):
            return self._blank(because(Lack.SUM_DRIFTS, time=step * self.cell.dt))
        between = (
            0.0 if self.cell.stepped.is_affine and self.average.contracts else self._share_between_paths(used)
        )
        if between > _MOST_BETWEEN_PATHS:
            # The variance between paths falls like 1/t, once it falls at all.
            is_hopeless = between * step > _MOST_BETWEEN_PATHS * self.average.most_steps * min(
                1, 1.01 - between
            )
            return (
                self._blank(because(Lack.PATHS_NOT_MIXED, time=step * self.cell.dt))
                if is_last or (is_hopeless and between > 0.9)
                else None
            )
        if not (self.cell.problem.noise.is_additive or sums.has_tail_index(_LEAST_TAIL_INDEX, used)):
            return self._blank(because(Lack.NO_FOURTH_MOMENT)) if is_last else None
        variance, variance_se = self._variance(ms)
        is_precise = se <= ms * self.average.precision and variance_se <= variance * self.average.precision
        is_precise &= states >= _SPECTRUM_SAMPLES or not variance
        if self._has_settled(before, after) and (se <= ms * _WORST_PRECISION if is_last else is_precise):
            return measure._replace(variance=variance, variance_se=variance_se)
        return self._unsettled(10 * self.average.most_steps) if is_last else None

    def _next_steps(self) -> tuple[np.ndarray, bool]:
        """Choose the steps of the next slice of work, and tell whether they are samples."""
        samples = self.stretches[self.stretch]
        paths = self.average.paths
        end = self.step + slice_steps(self.cell, paths)
        if self.step < (burn_in := BURN_IN * self.average.relaxation_steps):
            return np.array([min(end, burn_in)]), False
        due = samples[(samples > self.step) & (samples <= end)]
        due = due[: len(self.kept.times)]
        return (due, True) if len(due) else (np.array([end]), False)

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance by one slice of work, and judge the average if that ends a stretch."""
        steps, are_samples = self._next_steps()
        is_counted = self.step >= BURN_IN * self.average.relaxation_steps
        last_of_stretch = self.stretches[self.stretch][-1]
        self.kept.expect(steps)
        self.martingales[:] = 0
        self._walk(int(steps[-1]))
        if failure := self.paths.first_failure(self.start):
            note = because(Lack.PATH_FAILED, time=failure.step * self.cell.dt)
            self.measure = self._blank(note)._replace(failure=int(failure.kind), failed_step=failure.step)
            return
        if is_counted:
            by_path = self.martingales.transpose(0, 3, 1, 2).reshape(self.paths.failure.size, -1)
            self.sums.martingales[-1] += by_path[: self.average.paths]
        if are_samples:
            self.sums.add(self._in_users_units(self.kept.states[: len(steps)]), self.cell.grid)
        if self.step == last_of_stretch:
            self.measure = self._judge() if self.stretch >= 4 else None
            self.sums.begin_stretch()

    @property
    def position(self) -> str:
        return f"averaged to step {self.step:,} of at most {self.average.most_steps:,}"

    @property
    def is_over(self) -> bool:
        return self.measure is not None

    def records(self) -> list[Record]:
        assert self.measure is not None
        # The last stretch is cut short, and paths that do not mix are given up sooner under a low limit.
        is_in_last_stretch = len(self.stretches) < 2 or self.paths.reached.max() > self.stretches[-2][-1]
        met_limit = is_in_last_stretch or Lack.PATHS_NOT_MIXED in (note.code for note in self.measure.note)
        return [self.measure.as_record() | {"most_steps": self.average.most_steps, "met_limit": met_limit}]

    def checkpoint(self) -> dict[str, np.ndarray]:
        return self.sums._asdict() | self.paths._asdict()
