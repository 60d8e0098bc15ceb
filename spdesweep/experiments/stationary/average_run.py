"""An ergodic average as it runs, over stretches of time that are each a quarter longer than the last.

Each path's own average is one independent sample, so the errors allow for any correlation in time.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.protocol import Record, Run
from spdesweep.experiments.stationary.average import BINS, BURN_IN, ErgodicAverage, InvariantMeasure
from spdesweep.experiments.stationary.exact import exact_scheme_measure
from spdesweep.experiments.tails import HEAVY_TAIL_NOTE, relative_variances
from spdesweep.model.cell import TOLERANCE, Cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.solver.ensemble.initial import spread_start
from spdesweep.solver.ensemble.pair_run import PairRun
from spdesweep.solver.step.kernel_layout import HEAD
from spdesweep.solver.step.stepper import stepper_for

_GROWTH, _MOST_SAMPLES_A_STRETCH, _KEPT_STRETCHES = 1.25, 2048, 7
# A sample costs about as much as this many steps.
_LEAST_STRIDE = 7
# Past this relative error, the mean square rests on too few paths or has not settled.
_WORST_PRECISION = 0.05
# Mixing is tested on this many of each field's smoothest modes. They have signs, which ‖U‖² lacks.
_SIGNED_MODES = 4
# Paths have mixed if at most this share of a quantity's variance lies between their own averages.
_MOST_BETWEEN_PATHS = 0.2
# Hill's estimator takes this many of the largest ‖U‖². Below the index 2 they have no variance.
_HILL_SAMPLES, _LEAST_TAIL_INDEX = 64, 2.5
_UNMIXED = (
    "There is no invariant measure to give: paths from different stable states, or in different patterns, "
    "had not mixed by t = {time:.3g}. If the noise can carry them across, raise sigma or max_steps."
)
# A histogram beside exact moments takes this many states.
_HISTOGRAM_SAMPLES = 100_000
# Paths that have drawn this close, as a share of E‖U‖², and still do so, end in one point.
_COLLAPSED = 1e-6
# What is left of the start after the burn-in, as a share of E‖U‖².
_TRANSIENT = 3e-4


def _stretches(average: ErgodicAverage) -> list[np.ndarray]:
    """List the steps that are sampled in each stretch."""
    stretches, start = [], BURN_IN * average.relaxation_steps
    while start < average.most_steps and 2 * BURN_IN * average.relaxation_steps <= average.most_steps:
        end = min(math.ceil(start * _GROWTH), average.most_steps)
        stride = max(_LEAST_STRIDE, average.relaxation_steps, (end - start) // _MOST_SAMPLES_A_STRETCH)
        stretches.append(np.arange(end, start, -stride)[::-1])
        start = end
    return stretches


class ErgodicAverageRun(Run):
    def __init__(self, cell: Cell, average: ErgodicAverage) -> None:
        self.cell, self.average, self.stretches = average.of(cell), average, _stretches(average)
        self.system, paths = system_of(self.cell.scaled, cell.grid), range(average.paths)
        self.start = spread_start(self.cell, paths)
        steps = np.concatenate([[0], *self.stretches, [average.most_steps + 1]])
        stepper = stepper_for(self.cell, paths, self.start.typical_size)
        self.run = PairRun(self.cell, paths, self.start, steps, stepper)
        self.run.schedule = self.run.schedule._replace(resample_below=0.0)
        self.nodes = np.argsort(self.system.order)
        fields, kept = len(cell.problem.model.fields), _KEPT_STRETCHES
        # For the last stretches, the latest last.
        self.sums: dict[str, np.ndarray] = {
            "samples": np.zeros(kept),
            "squares": np.zeros((kept, average.paths)),
            "spreads": np.zeros((kept, average.paths)),
            "signed": np.zeros((kept, 2, fields, average.paths, min(_SIGNED_MODES, cell.grid.size))),
            "tail": np.zeros((kept, _HILL_SAMPLES + 1)),
            "modes": np.zeros((kept, 2, fields, cell.grid.size)),
            "ranges": np.zeros((kept, fields, 2)),
            "counts": np.zeros((kept, fields, BINS)),
        }
        self.stretch, self.exact = 0, exact_scheme_measure(self.cell) if average.contracts else None
        self.measure: InvariantMeasure | None = (
            None
            if self.stretches
            else self._with_exact_moments(self._unsettled(2 * BURN_IN * average.relaxation_steps))
        )

    def _blank(self, note: str = "", ms: float = math.nan) -> InvariantMeasure:
        no_bins = np.nan * self.sums["counts"][0]
        return InvariantMeasure(
            ms, 0 * ms, ms * self.sums["modes"][0, 0], no_bins, no_bins, note, variance=ms, variance_se=0 * ms
        )

    def _unsettled(self, steps: float) -> InvariantMeasure:
        return self._blank(
            f"The paths have not settled. If they can, raise max_steps to about {rounded_up(steps):,}."
        )

    def _values(self) -> np.ndarray:
        """Return the states in the user's units, as [field, path, node]."""
        blocks, size = self.run.population.pairs[:, HEAD : HEAD + self.cell.unknowns], self.cell.grid.size
        values = blocks.reshape(len(blocks), size, -1, blocks.shape[2]).transpose(2, 0, 3, 1)
        own = values.reshape(len(values), -1, size)[:, : self.average.paths, self.nodes]
        return np.asarray(own * np.reshape(self.cell.scales.units, (-1, 1, 1)))

    def _sample(self, is_first: bool) -> None:
        u, sums = self._values(), self.sums
        if is_first:
            for array in sums.values():
                array[:-1], array[-1] = array[1:], 0
            low, high = u.min(axis=(1, 2)), u.max(axis=(1, 2))
            margin = 0.2 * (high - low) + 1e-9 * abs(high) + 1e-100
            sums["ranges"][-1] = np.column_stack([low - margin, high + margin])
        squares, weights = (
            np.einsum("fpn,fpn->p", u, u) * self.cell.grid.volume,
            self.cell.grid.weights_of_modes(u),
        )
        sums["samples"][-1] += 1
        sums["squares"][-1] += squares
        offsets, paths = u - u.mean(axis=1, keepdims=True), self.average.paths
        sums["spreads"][-1] += (
            np.einsum("fpn,fpn->p", offsets, offsets) * self.cell.grid.volume * paths / (paths - 1)
        )
        sums["signed"][-1] += weights[..., :_SIGNED_MODES], weights[..., :_SIGNED_MODES] ** 2
        sums["tail"][-1] = np.sort(np.append(sums["tail"][-1], squares))[-_HILL_SAMPLES - 1 :]
        sums["modes"][-1] += weights.mean(axis=1), (weights**2).mean(axis=1)
        for values, (low, high), counts in zip(u, sums["ranges"][-1], sums["counts"][-1], strict=True):
            bins = np.clip((values.ravel() - low) * (BINS / (high - low)) + 1, 0, BINS + 1).astype(np.intp)
            counts += np.bincount(bins, minlength=BINS + 2)[1:-1] / len(bins)

    def _histograms(self, used: slice) -> tuple[np.ndarray, np.ndarray]:
        """Pool the histograms of these stretches on the bins of the last."""
        ranges, samples = self.sums["ranges"][used], self.sums["samples"][used].sum()
        edges = np.linspace(ranges[..., 0], ranges[..., 1], BINS + 1, axis=-1)
        below = np.cumsum(np.pad(self.sums["counts"][used], [(0, 0), (0, 0), (1, 0)]), axis=-1)
        total = np.sum(
            [list(map(np.interp, edges[-1], own, counts)) for own, counts in zip(edges, below, strict=True)],
            axis=0,
        )
        return (edges[-1, :, 1:] + edges[-1, :, :-1]) / 2, np.diff(total) / np.diff(edges[-1]) / samples

    def _rests_at_zero(self) -> bool:
        terms, zero = self.system.terms, np.zeros((self.system.fields, self.cell.grid.size))
        sources = [*terms.reaction, *terms.forcing, *(terms.g if self.cell.sigma else [])]
        return not np.any(self.system.evaluate(sources, zero))

    def _with_exact_moments(self, sampled: InvariantMeasure) -> InvariantMeasure:
        return self.exact._replace(values=sampled.values, density=sampled.density) if self.exact else sampled

    def _share_between_paths(self, used: slice) -> float:
        """Return the largest share of a signed quantity's variance that lies between the paths' averages."""
        mean, square = self.sums["signed"][used].sum(axis=0) / self.sums["samples"][used].sum()
        # What is left of their starts keeps paths without noise this far apart.
        least = (
            1e-6 * np.square(self.cell.scales.sizes)[:, None] * self.cell.grid.size * self.cell.grid.volume
        )
        total = square.mean(axis=1) - mean.mean(axis=1) ** 2
        return float(np.max(mean.var(axis=1) / np.maximum(total, least)))

    def _has_finite_variance(self, used: slice) -> bool:
        largest = np.sort(self.sums["tail"][used], axis=None)[-_HILL_SAMPLES - 1 :]
        return (
            self.cell.problem.noise.is_additive
            or not np.log(largest[1:] / largest[0]).mean() * _LEAST_TAIL_INDEX > 1
        )

    def _averages(self, name: str) -> list[np.ndarray]:
        """Return each path's average over the kept stretches, and over their earlier and their later part."""
        count = min(self.stretch, _KEPT_STRETCHES)
        parts = slice(-count, None), slice(-count, -(count // 2)), slice(-(count // 2), None)
        return [self.sums[name][part].sum(axis=0) / self.sums["samples"][part].sum() for part in parts]

    def _has_settled(self, before: np.ndarray, after: np.ndarray) -> bool:
        transient = max(before.mean(), after.mean()) * (_TRANSIENT if self.average.contracts else 1e-9)
        allowed = 3.5 * np.std(after - before) / math.sqrt(self.average.paths - 1) + transient
        return bool(abs(np.mean(after - before)) <= allowed)

    def _variance(self, ms: float) -> tuple[float, float]:
        """Return E‖U − EU‖² and its standard error, or NaN if it has not settled."""
        own, before, after = self._averages("spreads")
        variance = float(own.mean())
        if variance <= (100 * TOLERANCE) ** 2 * ms or (
            variance < _COLLAPSED * ms and 2 * after.mean() < before.mean()
        ):
            return 0.0, 0.0
        se = variance * math.sqrt(relative_variances(own)[0] / self.average.paths)
        return (variance, se) if self._has_settled(before, after) else (math.nan, math.nan)

    def _judge(self) -> InvariantMeasure | None:
        used, is_last = slice(-min(self.stretch, _KEPT_STRETCHES), None), self.stretch == len(self.stretches)
        sums, step, paths = self.sums, int(self.run.progress["step"]), self.average.paths
        own, before, after = self._averages("squares")
        ms, size = float(own.mean()), self.start.typical_size * min(self.cell.scales.units)
        if ms < 1e-12 * size**2 and self._rests_at_zero():
            return self._blank(ms=0.0)
        se = ms * math.sqrt(relative_variances(own)[0] / paths)
        mean, square = sums["modes"][used].sum(axis=0) / sums["samples"][used].sum()
        measure = InvariantMeasure(ms, se, np.maximum(square - mean**2, 0), *self._histograms(used))
        if self.exact:
            is_smooth = sums["samples"][used].sum() * paths > _HISTOGRAM_SAMPLES
            return self._with_exact_moments(measure) if is_smooth or is_last else None
        between = (
            0.0 if self.cell.stepped.is_affine and self.average.contracts else self._share_between_paths(used)
        )
        if between > _MOST_BETWEEN_PATHS:
            # The variance between paths falls like 1/t, once it falls at all.
            is_hopeless = between * step > _MOST_BETWEEN_PATHS * self.average.most_steps * min(
                1, 1.01 - between
            )
            return (
                self._blank(_UNMIXED.format(time=step * self.cell.dt))
                if is_last or (is_hopeless and between > 0.9)
                else None
            )
        if not self._has_finite_variance(used):
            note = HEAVY_TAIL_NOTE.format(what="stationary mean", remedy="Its fourth moment may be infinite.")
            return self._blank(note) if is_last else None
        variance, variance_se = self._variance(ms)
        is_precise = se <= ms * self.average.precision and variance_se <= variance * self.average.precision
        if self._has_settled(before, after) and (se <= ms * _WORST_PRECISION if is_last else is_precise):
            return measure._replace(variance=variance, variance_se=variance_se)
        return self._unsettled(10 * self.average.most_steps) if is_last else None

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance to the next sample, or by one slice of work."""
        run, steps = self.run, self.stretches[self.stretch]
        target = int(steps[np.searchsorted(steps, run.progress["step"], "right")])
        run.advance_to(min(target, int(run.progress["step"]) + run.slice_steps))
        if run.failure:
            step = int(run.progress["failed_step"])
            note = f"There is no invariant measure: a path failed at t = {step * self.cell.dt:.3g}."
            self.measure = self._blank(note)._replace(failure=int(run.failure), failed_step=step)
        elif run.progress["step"] == target:
            self._sample(is_first=target == steps[0])
            self.stretch += int(target == steps[-1])
            if target == steps[-1] and self.stretch >= 4:
                self.measure = self._judge()

    @property
    def position(self) -> str:
        return f"averaged to step {self.run.progress['step']:,} of at most {self.average.most_steps:,}"

    @property
    def is_over(self) -> bool:
        return self.measure is not None

    def records(self) -> list[Record]:
        assert self.measure is not None
        return [self.measure._asdict()]

    def checkpoint(self) -> dict[str, Any]:
        return self.run.checkpoint() | self.sums | {"stretch": self.stretch}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if checkpoint["pairs"].shape == self.run.population.pairs.shape:
            self.run.restore(checkpoint)
            self.sums, self.stretch = (
                {name: checkpoint[name] for name in self.sums},
                int(checkpoint["stretch"]),
            )
