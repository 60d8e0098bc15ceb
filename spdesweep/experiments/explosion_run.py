"""The search for an explosion as it runs: single paths, with a step that shrinks as they speed up."""

import math
from dataclasses import replace

import numpy as np

from spdesweep.experiments.equation import Explosion
from spdesweep.experiments.protocol import Record, Run
from spdesweep.jit.arrays import BoundRoutine
from spdesweep.model.cell import Cell, Failure
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.ensemble.single_paths import Paths, walk
from spdesweep.solver.step.kernel_layout import HEAD
from spdesweep.solver.step.stepper import stepper_for

_STEPS_A_LOOK = 4
# Between two looks a value should change by a share of its size within these. Past the last, it is retaken.
_SLOW = 0.05
_FAST = 0.2
_TOO_FAST = 2.0
# The time has converged once the step is halved so often, or so often when the state is about to overflow.
_HALVINGS = 40
_HALVINGS_AT_OVERFLOW = 10
_NEAR_OVERFLOW = 1e9


class ExplosionRun(Run):
    def __init__(self, cell: Cell, search: Explosion) -> None:
        self.cell = replace(cell, paths=search.paths, steps=0)
        self.search = search
        self.start = single_path_start(self.cell, range(search.paths))
        self.sizes = np.tile(np.divide(cell.scales.sizes, cell.scales.units), cell.grid.size)[:, None]
        self._walks: dict[int, BoundRoutine] = {}
        self.paths = Paths.starting(self.start.blocks)
        # The time, the steps drawn so far, and how often the first step is halved now.
        self.place = np.zeros(3)
        self.time: float | None = None

    def _walk(self, halvings: int) -> BoundRoutine:
        if halvings not in self._walks:
            cell = replace(self.cell, dt=self.cell.dt / 2**halvings)
            stepper = stepper_for(cell, range(cell.paths), self.start.typical_size, is_paired=False)
            self._walks[halvings] = walk(stepper, self.paths)
        return self._walks[halvings]

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Take a few steps, and choose the next ones' length by how far these went."""
        blocks = self.paths.blocks
        before = self.paths.blocks.copy()
        time, steps, halvings = self.place.tolist()
        dt = self.cell.dt / 2**halvings
        self.paths.reached[:] = steps
        self.paths.later[:] = time / dt - steps
        self.paths.failed_at[:] = 0
        self._walk(int(halvings))(int(steps) + _STEPS_A_LOOK)
        old, new = (own[:, HEAD : HEAD + self.cell.unknowns] for own in (before, blocks))
        change = np.max(abs(new - old) / (abs(old) + self.sizes))
        failure = self.paths.first_failure(self.start)
        if failure or not change < _TOO_FAST:
            blocks[:], change = before, math.inf
        else:
            time += _STEPS_A_LOOK * dt
        is_overflowing = np.max(abs(old) / self.sizes) > _NEAR_OVERFLOW
        if halvings >= (_HALVINGS_AT_OVERFLOW if is_overflowing else _HALVINGS):
            self.time = math.inf if failure and failure.kind is Failure.LEFT_DOMAIN else time
        elif (is_overflowing and failure) or time > self.search.time or steps > self.search.most_steps:
            self.time = math.inf
        halvings = max(0, halvings + int(change > _FAST) - int(change < _SLOW))
        self.place[:] = time, steps + _STEPS_A_LOOK, halvings

    @property
    def position(self) -> str:
        return f"searched for an explosion up to t = {self.place[0]:.3g}"

    @property
    def is_over(self) -> bool:
        return self.time is not None

    def records(self) -> list[Record]:
        return [{"time": self.time}]

    def checkpoint(self) -> dict[str, np.ndarray]:
        return self.paths._asdict() | {"place": self.place}
