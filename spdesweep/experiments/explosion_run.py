"""The search for an explosion as it runs: single paths, with a step that shrinks as they speed up."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdesweep.experiments.equation import Explosion
from spdesweep.experiments.protocol import Record, Run
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import Cell, Failure
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.ensemble.single_paths import take_steps
from spdesweep.solver.step.kernel_layout import FAILURE, HEAD
from spdesweep.solver.step.stepper import Stepper, stepper_for

_STEPS_A_LOOK = 4
# Between two looks a value should change by a share of its size within these. Past the last, it is retaken.
_SLOW, _FAST, _TOO_FAST = 0.05, 0.2, 2.0
# The time has converged once the step is halved so often, or so often when the state is about to overflow.
_HALVINGS, _HALVINGS_AT_OVERFLOW, _NEAR_OVERFLOW = 40, 10, 1e9


class ExplosionRun(Run):
    def __init__(self, cell: Cell, search: Explosion) -> None:
        self.cell, self.search = replace(cell, paths=search.paths, steps=0), search
        self.start = single_path_start(self.cell, range(search.paths))
        self.sizes = np.tile(np.divide(cell.scales.sizes, cell.scales.units), cell.grid.size)[:, None]
        self._steppers: dict[int, Stepper] = {}
        self.state: dict[str, np.ndarray] = {
            "blocks": aligned_zeros(*self.start.blocks.shape),
            # The time, the steps drawn so far, and how often the first step is halved now.
            "place": np.zeros(3),
        }
        self.state["blocks"][:] = self.start.blocks
        self.time: float | None = None

    def _stepper(self, halvings: int) -> Stepper:
        if halvings not in self._steppers:
            cell = replace(self.cell, dt=self.cell.dt / 2**halvings)
            self._steppers[halvings] = stepper_for(cell, range(cell.paths), self.start.typical_size, False)
        return self._steppers[halvings]

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Take a few steps, and choose the next ones' length by how far these went."""
        blocks, before = self.state["blocks"], self.state["blocks"].copy()
        time, steps, halvings = self.state["place"].tolist()
        dt, stepper = self.cell.dt / 2**halvings, self._stepper(int(halvings))
        take_steps(stepper.width, stepper, blocks, int(steps), int(steps) + _STEPS_A_LOOK, time / dt - steps)
        old, new = (own[:, HEAD : HEAD + self.cell.unknowns] for own in (before, blocks))
        change, failure = np.max(abs(new - old) / (abs(old) + self.sizes)), blocks[:, FAILURE].max()
        if failure or not change < _TOO_FAST:
            blocks[:], change = before, math.inf
        else:
            time += _STEPS_A_LOOK * dt
        is_overflowing = np.max(abs(old) / self.sizes) > _NEAR_OVERFLOW
        if halvings >= (_HALVINGS_AT_OVERFLOW if is_overflowing else _HALVINGS):
            self.time = math.inf if failure == Failure.LEFT_DOMAIN else time
        elif (is_overflowing and failure) or time > self.search.time or steps > self.search.most_steps:
            self.time = math.inf
        halvings = max(0, halvings + int(change > _FAST) - int(change < _SLOW))
        self.state["place"][:] = time, steps + _STEPS_A_LOOK, halvings

    @property
    def position(self) -> str:
        return f"searched for an explosion up to t = {self.state['place'][0]:.3g}"

    @property
    def is_over(self) -> bool:
        return self.time is not None

    def records(self) -> list[Record]:
        return [{"time": self.time}]

    def checkpoint(self) -> dict[str, Any]:
        return self.state

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if checkpoint["blocks"].shape == self.state["blocks"].shape:
            for name, array in self.state.items():
                array[:] = checkpoint[name]
