"""A cell's window as it runs: a batch of its pairs, or the pairs whose paths are saved."""

from functools import cached_property
from typing import Any

import numpy as np

from spdesweep.experiments.protocol import Record, Run
from spdesweep.experiments.tails import relative_variances
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import CURVES, Cell, sample_steps
from spdesweep.solver.ensemble import constants
from spdesweep.solver.ensemble.initial import fields_of, initial_pairs_of, pairs_in, single_path_start
from spdesweep.solver.ensemble.observer import Observer
from spdesweep.solver.ensemble.pair_run import PairRun
from spdesweep.solver.ensemble.perturbation import conserved_in
from spdesweep.solver.ensemble.population import LOG_SQUARES
from spdesweep.solver.ensemble.single_paths import Drawn, Paths, walk
from spdesweep.solver.ensemble.statistics import PathStatistics
from spdesweep.solver.step.stepper import kernel_for, stepper_for
from spdesweep.symbolic.expressions import Expr

# The tail of ‖U‖² is fitted on as many paths as fit into this many values.
_MOST_KEPT_SQUARES = 2**23
# A failure in the first step has only the initial gap before it.
_LEAST_STEPS_TO_REPLAY = 2


class WindowRun(PairRun, Run):
    """A share of a cell's window, which also measures the states and counts the failures.

    Unless the cell is paired, its pairs have no gap and only U is stepped.
    """

    def __init__(
        self, cell: Cell, paths: range, resample: bool = True, observables: tuple[Expr, ...] = ()
    ) -> None:
        start = (initial_pairs_of if cell.is_paired else single_path_start)(cell, paths)
        kernel = kernel_for(cell, cell.is_paired)
        stepper = stepper_for(cell, paths, start.typical_size, cell.is_paired)
        newton = stepper.damped_newton._replace(ends_at_failure=not cell.counts_failures)
        stepper = stepper._replace(damped_newton=newton)
        super().__init__(cell, paths, start, sample_steps(cell.steps, cell.samples), stepper)
        self._paths = paths
        self.observer = Observer(cell, observables, stepper.width, start.swapped)
        self.hooks = self.observer.hooks(start.blocks)
        has_units = cell.is_paired and set(cell.scales.units) != {1}
        self.schedule = self.schedule._replace(
            resample_below=self.schedule.resample_below if resample else 0.0,
            observers=(
                kernel.address(constants.write_observe, False),
                kernel.address(constants.write_observe, True) if cell.is_paired else 0,
            ),
            field_weights=np.square(cell.scales.units if has_units else []),
            statistics=PathStatistics(self.hooks),
        )
        self.population = self.population._replace(
            unweighted=aligned_zeros(*start.blocks.shape),
            state_squares=np.zeros((cell.samples, min(len(paths), _MOST_KEPT_SQUARES // cell.samples))),
        )
        # A weighted population cannot tell how many pairs fail, so after a failure they go on by themselves.
        self.unweighted = Paths.of(self.population.unweighted, self.population.reached)
        self.counted = np.zeros(1, np.int64)

    @property
    def _has_reached_end(self) -> bool:
        if self.failure and not self.cell.counts_failures:
            return True
        return bool((self.counted[0] if self.failure else self.progress["step"]) == self.cell.steps)

    @cached_property
    def _replay(self) -> PairRun | None:
        """Start the failed pairs again, with all samples before the failure, which may precede the first."""
        if not (self.failure and self.cell.is_paired and self.cell.counts_failures):
            return None
        failures = self._failures()
        if failures["failed_step"] < _LEAST_STEPS_TO_REPLAY:
            return None
        steps = sample_steps(int(failures["failed_step"]) - 1, self.cell.samples)
        replay = PairRun(self.cell, self._paths, self.start, steps, self.stepper)
        replay.schedule = replay.schedule._replace(
            resample_below=0.0 if failures["failed"] else self.schedule.resample_below,
            field_weights=self.schedule.field_weights,
        )
        return replay

    @property
    def is_over(self) -> bool:
        if not self._has_reached_end:
            return False
        replay = self._replay
        return not replay or bool(
            replay.failure or replay.progress["step"] == replay.schedule.sample_steps[-1]
        )

    @property
    def position(self) -> str:
        if self.failure:
            return f"counting failures, at step {self.counted[0]:,} of {self.cell.steps:,}"
        return f"at step {self.progress['step']:,} of {self.cell.steps:,}"

    def advance(self) -> None:
        """Advance by one slice of work."""
        if not self.failure:
            self.advance_to(int(self.progress["step"]) + self.slice_steps)
            return
        if self._has_reached_end and (replay := self._replay):
            last = replay.schedule.sample_steps[-1]
            replay.advance_to(int(min(replay.progress["step"] + self.slice_steps, last)))
            return
        if self.counted[0] == 0 == self.progress["resamplings"]:
            self.population.unweighted[:] = self.population.pairs
        until = min(self.cell.steps, int(max(self.counted[0], self.progress["step"])) + self.slice_steps)
        source = Drawn(self.schedule.first_path)
        self._timed(
            walk(self.stepper, self.unweighted, source, hooks=self.hooks, fresh=self.start.blocks), until
        )
        self.counted[0] = until

    def checkpoint(self) -> dict[str, np.ndarray]:
        failures = {"failed_at": self.unweighted.failed_at, "failure": self.unweighted.failure}
        return super().checkpoint() | failures | {"counted": self.counted, "memory": self.hooks.memory}

    def fields(self) -> np.ndarray:
        """Return U and any Y now, as [U or Y, path, field, node]."""
        both = fields_of(self.cell, self.population.pairs, self.schedule.swapped)
        return both[: self.stepper.members, : len(self.population.ancestor)]

    def _failures(self) -> dict[str, Any]:
        """Report the first pair to fail under its own law, or else the weighted one that ended the run."""
        first = self.unweighted.first_failure(self.start)
        return {
            "failed": np.count_nonzero(self.unweighted.failed_at.ravel()[: len(self.population.ancestor)]),
            "failure": int(first.kind if first else self.failure),
            "failed_step": np.int64(first.step if first else self.progress["failed_step"]),
        }

    @np.errstate(all="ignore")
    def _conserved_share(self) -> float:
        """Return the squares of the initial gap's conserved part, as a share of those of the states.

        It is NaN where nothing is conserved.
        """
        if not (self.cell.is_paired and (conserved := conserved_in(self.cell)).in_the_mean.any()):
            return np.nan
        state, gap, partner = pairs_in(self.cell, self.start.blocks)
        return float(np.sum(conserved.part_of(gap) ** 2) / (max(np.sum(state**2), np.sum(partner**2)) or 1))

    def _before_failure(self) -> np.ndarray:
        """Return the steps of the replay, and the logarithm of the gap's mean sum of squares at each."""
        curve = np.full((2, self.cell.samples), np.nan)
        if self._has_reached_end and (replay := self._replay):
            count = replay.progress["sample"]
            curve[0, :count] = replay.schedule.sample_steps[:count]
            curve[1, :count] = replay.population.curves[LOG_SQUARES, :count]
        return curve

    def records(self) -> list[Record]:
        population = self.population
        progress = self.progress
        largest = population.largest.max(axis=0)
        of_u = population.largest[int(self.start.swapped)]
        slopes = population.own_slope
        curves = np.full((len(CURVES), self.cell.samples), np.nan)
        curves[:, : progress["sample"]] = population.curves[:, : progress["sample"]]
        record = {
            **dict(zip(CURVES, curves, strict=True)),
            **self._failures(),
            "before_failure": self._before_failure(),
            "state_variances": relative_variances(population.state_squares),
            "slope_variance": progress["closed_slope_variance"] + population.influence @ population.influence,
            "own_slope": np.array([slopes.sum(), slopes @ slopes]) / len(slopes),
            "reaction_norm_squared": largest[constants.REACTION_NORM_SQUARED],
            "one_sided": largest[constants.ONE_SIDED],
            "noise_slope_squared": largest[constants.NOISE_SLOPE_SQUARED],
            "slopes_of_u": of_u[[constants.ONE_SIDED, constants.NOISE_SLOPE_SQUARED]],
            "extent": largest[constants.EXTENT :].reshape(-1, 2),
            "perturbation_variance": self.start.perturbation_variance,
            "conserved_share": self._conserved_share(),
            "paths": len(population.ancestor),
            "cpu_seconds": self.cpu_seconds,
        }
        return [record]


class SavedPathsRun(WindowRun):
    """The first pairs under their own law, as [U or Y, pair, field, sample, node]; NaN after a failure."""

    def __init__(self, cell: Cell, pairs: int) -> None:
        super().__init__(cell, range(pairs), resample=False)
        shape = self.stepper.members, pairs, self.stepper.fields, cell.samples, cell.grid.size
        self.saved = np.full(shape, np.nan)

    @property
    def is_over(self) -> bool:
        return bool(self.failure or self.progress["sample"] == len(self.schedule.sample_steps))

    def advance(self) -> None:
        sample = int(self.progress["sample"])
        self.advance_to(
            min(int(self.schedule.sample_steps[sample]), int(self.progress["step"]) + self.slice_steps)
        )
        if self.progress["sample"] > sample:
            self.saved[:, :, :, sample] = self.fields()

    def checkpoint(self) -> dict[str, np.ndarray]:
        return super().checkpoint() | {"saved": self.saved}

    def records(self) -> list[Record]:
        return [{"fields": self.saved}]
