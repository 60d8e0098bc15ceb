"""One population of pairs on its way through a cell's steps. It can pause and resume."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import Cell, Failure, slope_weights
from spdesweep.solver.ensemble.initial import InitialPairs
from spdesweep.solver.ensemble.population import Population, Schedule, bind_advance
from spdesweep.solver.step.stepper import Stepper, slice_steps


class PairRun:
    """Measures the gap at `steps`, of which the first is that of `start`."""

    def __init__(
        self, cell: Cell, paths: range, start: InitialPairs, steps: np.ndarray, stepper: Stepper
    ) -> None:
        self.cell = cell
        self.start = start
        self.stepper = stepper
        self._seconds = np.zeros(1)
        self.slice_steps = slice_steps(cell, len(paths))
        is_weighted = cell.is_paired and cell.gap_feels_noise
        self.schedule = Schedule(
            sample_steps=steps,
            slope_weights=slope_weights(steps * cell.dt),
            first_path=paths[0],
            # Half of a tiny population is too few to notice anything by.
            resample_below=max(0.5 * len(paths), min(0.8 * len(paths), 16.0)) if is_weighted else 0.0,
            resampling_phase=float(self.stepper.request[0]) / 2**32 + paths[0] * 2**0.5,
            swapped=start.swapped,
            is_linear=cell.stepped.is_linear,
            longest_interval=min(256, self.slice_steps),
            observers=(0, 0),
            field_weights=np.zeros(0),
            balances_fields=stepper.fields > 1 and is_weighted and not cell.problem.noise.is_additive,
        )
        self.population = Population.of(
            aligned_zeros(*start.blocks.shape), len(paths), steps, self.stepper.fields
        )
        self.population.pairs[:] = start.blocks
        self.progress = self.population.progress[0]
        if not cell.is_paired:
            self.progress["interval"] = self.schedule.longest_interval

    @property
    def failure(self) -> Failure:
        failure = Failure(self.progress["failure"])
        return Failure.UNDEFINED_START if failure and not self.start.is_finite else failure

    @property
    def cpu_seconds(self) -> float:
        return float(self._seconds[0])

    def _timed(self, routine: Callable[..., int], *arguments: Any) -> None:
        started = time.thread_time()
        routine(*arguments)
        self._seconds += time.thread_time() - started

    @cached_property
    def _advance(self) -> Callable[[int], int]:
        return bind_advance(self.stepper, self.population, self.schedule)

    def advance_to(self, step: int) -> None:
        self._timed(self._advance, step)

    def checkpoint(self) -> dict[str, np.ndarray]:
        return self.population._asdict() | {"cpu_seconds": self._seconds}
