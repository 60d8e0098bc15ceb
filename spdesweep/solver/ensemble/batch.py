"""One population of pairs on its way through a cell's steps. It can pause and resume."""

import time
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from spdesweep.problem.cell import CURVES, Cell, Failure, sample_steps, slope_weights
from spdesweep.solver.ensemble import constants
from spdesweep.solver.ensemble.census import Census, count
from spdesweep.solver.ensemble.initial import Start, fields_of, pairs_in, start_of
from spdesweep.solver.ensemble.merger import Arrays, merge
from spdesweep.solver.ensemble.population import Population, Schedule, advancing
from spdesweep.solver.ensemble.seeds import conserved_in
from spdesweep.solver.step.kernel import kernel_for
from spdesweep.solver.step.stepper import Stepper, stepper_for
from spdesweep.solver.vector.native import aligned_zeros

# About a second of work, after which Python gets a chance to save a checkpoint or to stop.
_SLICE_NODE_STEPS = 3e8
# A step on a rectangle can take hundreds of iterations.
_RECTANGLE_SLICE_NODE_STEPS = 2e7


class Run:
    """Measures the gap at `steps`, of which the first is that of `start`."""

    def __init__(self, cell: Cell, paths: range, start: Start, steps: np.ndarray, stepper: Stepper) -> None:
        self.cell, self.start, self.stepper, self.cpu_seconds = cell, start, stepper, 0.0
        node_steps = _RECTANGLE_SLICE_NODE_STEPS if cell.grid.is_rectangle else _SLICE_NODE_STEPS
        self.slice_steps = 1 + int(node_steps / (len(paths) * cell.unknowns))
        self.schedule = Schedule(
            sample_steps=steps,
            slope_weights=slope_weights(steps * cell.dt),
            first_path=paths[0],
            # Half of a tiny population is too few to notice anything by.
            resample_below=max(0.5 * len(paths), min(0.8 * len(paths), 16.0)) * cell.gap_feels_noise,
            resampling_phase=float(self.stepper.request[0]) / 2**32 + paths[0] * 2**0.5,
            swapped=start.swapped,
            is_linear=cell.stepped.is_linear,
            longest_interval=min(256, self.slice_steps),
            observers=(0, 0),
        )
        self.population = Population.of(
            aligned_zeros(*start.blocks.shape), len(paths), steps, self.stepper.fields
        )
        self.population.pairs[:], self.progress = start.blocks, self.population.progress[0]

    @property
    def failure(self) -> Failure:
        return Failure(self.progress["failure"])

    def _timed(self, routine: Callable[..., int], *arguments: Any) -> None:
        started = time.thread_time()
        routine(*arguments)
        self.cpu_seconds += time.thread_time() - started

    @cached_property
    def _advance(self) -> Callable[[int], int]:
        return advancing(self.stepper, self.population, self.schedule)

    def advance_to(self, step: int) -> None:
        self._timed(self._advance, step)

    def _arrays(self) -> Arrays:
        return self.population._asdict()

    def checkpoint(self) -> Arrays:
        return {**self._arrays(), "cpu_seconds": self.cpu_seconds}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """A checkpoint from a CPU of another vector width is passed over."""
        if checkpoint["pairs"].shape == self.population.pairs.shape:
            for name, array in self._arrays().items():
                array[:] = checkpoint[name]
            self.cpu_seconds = float(checkpoint["cpu_seconds"])


class Batch(Run):
    """A share of a cell's window, which also measures the states and counts the failures."""

    def __init__(self, cell: Cell, paths: range, resample: bool = True) -> None:
        start, kernel = start_of(cell, paths), kernel_for(cell)
        stepper = stepper_for(cell, paths, start.typical_size)
        super().__init__(cell, paths, start, sample_steps(cell.steps, cell.samples), stepper)
        self.schedule = self.schedule._replace(
            resample_below=self.schedule.resample_below * resample,
            observers=(
                kernel.address(constants.write_observe, False),
                kernel.address(constants.write_observe, True),
            ),
        )
        self.population = self.population._replace(unweighted=aligned_zeros(*start.blocks.shape))
        self.census = Census.blank(len(start.blocks), kernel.width)

    @classmethod
    def numbered(cls, cell: Cell, index: int) -> "Batch":
        return cls(cell, range(index * cell.paths // cell.batches, (index + 1) * cell.paths // cell.batches))

    @property
    def is_over(self) -> bool:
        return bool((self.census.counted[0] if self.failure else self.progress["step"]) == self.cell.steps)

    @property
    def position(self) -> str:
        if self.failure:
            return f"counting failures, at step {self.census.counted[0]:,} of {self.cell.steps:,}"
        return f"at step {self.progress['step']:,} of {self.cell.steps:,}"

    def advance(self) -> None:
        """By one slice of work."""
        if not self.failure:
            self.advance_to(int(self.progress["step"]) + self.slice_steps)
            return
        if self.census.counted[0] == 0 == self.progress["resamplings"]:
            self.population.unweighted[:] = self.population.pairs
        until = min(
            self.cell.steps, int(max(self.census.counted[0], self.progress["step"])) + self.slice_steps
        )
        arrays = self.population, self.start.blocks, self.census
        self._timed(count, self.stepper.width, self.stepper, *arrays, self.schedule.first_path, until)

    def _arrays(self) -> Arrays:
        return super()._arrays() | self.census._asdict()

    def fields(self) -> np.ndarray:
        """U and Y now, as [U or Y, path, field, node]."""
        both = fields_of(self.cell, self.population.pairs, self.schedule.swapped)
        return both[:, : len(self.population.ancestor)]

    def _failures(self) -> Arrays:
        """Of the first pair to fail under its own law, or else of the weighted one that ended the run."""
        steps, kinds = (part.ravel()[: len(self.population.ancestor)] for part in self.census[:2])
        first = np.where(steps > 0, steps, np.inf).argmin()
        return {
            "failed": np.count_nonzero(steps),
            "failure": int(kinds[first] or self.failure),
            "failed_step": steps[first] or self.progress["failed_step"],
        }

    def _conserved_gap(self) -> float:
        """The mean square of the initial gap's conserved part; NaN where nothing is conserved."""
        if not (conserved := conserved_in(self.cell)).in_the_mean.any():
            return np.nan
        squares = np.sum(
            conserved.part_of(pairs_in(self.start.blocks, self.stepper.fields)[1]) ** 2, axis=(2, 3)
        )
        return float(squares.ravel()[: len(self.population.ancestor)].mean())

    def result(self) -> Arrays:
        population, progress, largest = self.population, self.progress, self.population.largest
        slopes = population.own_slope
        curves = np.full((len(CURVES), self.cell.samples), np.nan)
        curves[:, : progress["sample"]] = population.curves[:, : progress["sample"]]
        return {
            **dict(zip(CURVES, curves, strict=True)),
            **self._failures(),
            "slope_variance": progress["closed_slope_variance"] + population.influence @ population.influence,
            "own_slope": np.array([slopes.sum(), slopes @ slopes]) / len(slopes),
            "reaction_norm_squared": largest[constants.REACTION_NORM_SQUARED],
            "one_sided": largest[constants.ONE_SIDED],
            "noise_slope_squared": largest[constants.NOISE_SLOPE_SQUARED],
            "extent": largest[constants.EXTENT :].reshape(-1, 2),
            "seed_variance": self.start.seed_variance,
            "conserved_gap": self._conserved_gap(),
            "paths": len(population.ancestor),
            "cpu_seconds": self.cpu_seconds,
        }


def simulate(cell: Cell) -> Arrays:
    results = []
    for index in range(cell.batches):
        batch = Batch.numbered(cell, index)
        while not batch.is_over:
            batch.advance()
        results.append(batch.result())
    return merge([cell], [results])[0]


class Tracing(Batch):
    """The first pairs under their own law, as [U or Y, pair, field, sample, node]; NaN after a failure."""

    def __init__(self, cell: Cell, pairs: int) -> None:
        super().__init__(cell, range(pairs), resample=False)
        self.traced = np.full((2, pairs, self.stepper.fields, cell.samples, cell.grid.size), np.nan)

    @property
    def is_over(self) -> bool:
        return bool(self.failure or self.progress["sample"] == len(self.schedule.sample_steps))

    def advance(self) -> None:
        sample = int(self.progress["sample"])
        self.advance_to(
            min(int(self.schedule.sample_steps[sample]), int(self.progress["step"]) + self.slice_steps)
        )
        if self.progress["sample"] > sample:
            self.traced[:, :, :, sample] = self.fields()

    def _arrays(self) -> Arrays:
        return super()._arrays() | {"traced": self.traced}

    def result(self) -> Arrays:
        return {"fields": self.traced}
