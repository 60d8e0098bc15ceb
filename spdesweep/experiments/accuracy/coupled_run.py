"""A comparison as it runs: a block of paths at a time, with every cell and the reference in lockstep."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdesweep.experiments.accuracy.comparison import TERMS, Comparison, reference_of
from spdesweep.experiments.protocol import Record, Run
from spdesweep.jit.native import aligned_zeros
from spdesweep.jit.normals import BROWNIAN_TREE
from spdesweep.model.cell import Cell, Failure
from spdesweep.solver.ensemble.brownian import SLACK, extend, follow
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.step.kernel_layout import FAILURE, HEAD
from spdesweep.solver.step.stepper import Stepper, stepper_for

# Of the stretch of the Brownian path that is in memory.
_MOST_VALUES, _MOST_INTERVALS = 2**19, 2**12


class CoupledPathRun(Run):
    """Steps the members, the reference and the reference of twice its step along one Brownian path."""

    def __init__(self, cell: Cell, comparison: Comparison) -> None:
        self.comparison, self.unit = comparison, comparison.end / 2**comparison.level
        self.members = comparison.cells(cell)
        # Random initial data must not depend on the step.
        self.base = replace(reference_of(cell, comparison.end), steps=0)
        self.start = single_path_start(self.base, comparison.paths)
        self.cells = [*self.members, *(replace(self.base, dt=self.unit * factor) for factor in (1, 2))]
        self.steppers, self.tree = list(map(self._stepper, self.cells)), self._stepper(self.base)
        self.tree.request[-1] = BROWNIAN_TREE
        self.lengths = [cell.dt / self.unit for cell in self.cells]
        self.ends: dict[float, list[int]] = defaultdict(list)
        for index, member in enumerate(self.members):
            self.ends[member.steps * self.lengths[index]].append(index)
        values, solutions = self.tree.normals.size, len(self.cells)
        stretch = min(
            _MOST_INTERVALS, 2**comparison.level, 1 << max(1, (_MOST_VALUES // values).bit_length() - 1)
        )
        self.state: dict[str, np.ndarray] = {
            "place": np.zeros(2, np.int64),  # the block, and the first interval of the next stretch
            "stack": np.zeros((comparison.level + 2, values)),
            "path": np.zeros((stretch + 1, values)),
            "blocks": aligned_zeros(solutions, *self.start.blocks.shape[1:]),
            "reached": np.zeros((solutions, values)),
            "steps": np.zeros(solutions, np.int64),
            "failure": np.zeros(solutions, np.int64),
            "failed_step": np.zeros(solutions, np.int64),
            "terms": np.zeros((len(self.members), len(TERMS), len(comparison.paths))),
        }
        self._last_steps: dict[float, Stepper] = {}

    def _stepper(self, cell: Cell) -> Stepper:
        return stepper_for(replace(cell, steps=0), self.comparison.paths, self.start.typical_size)

    @property
    def _first_path(self) -> int:
        return int(self.comparison.paths[0] + self.state["place"][0] * self.start.blocks.shape[2])

    def _step_to(self, solution: int, time: float) -> None:
        """Advance a solution to its last step that ends by `time`."""
        state, length = self.state, self.lengths[solution]
        until = math.floor((time + SLACK / 2) / length)
        until = min(until, self.members[solution].steps) if solution < len(self.members) else until
        if until > state["steps"][solution] and not state["failure"][solution]:
            arrays = state["blocks"][solution], state["reached"][solution], state["path"]
            steps, clock = (
                (int(state["steps"][solution]), until, self._first_path),
                (length, float(state["place"][1]), 0.0),
            )
            if failed_step := follow(self.tree.width, self.steppers[solution], *arrays, steps, clock):
                failure = arrays[0][FAILURE].max() if self.start.is_finite else Failure.UNDEFINED_START
                state["failure"][solution], state["failed_step"][solution] = failure, failed_step
        state["steps"][solution] = until

    def _values(self, block: np.ndarray) -> np.ndarray:
        """Return a block's states as [unknown, path], scaled so that a sum of squares is the squared norm."""
        paths = self.comparison.paths[-1] + 1 - self._first_path
        weights = np.tile(self.base.scales.units, self.base.grid.size) * math.sqrt(self.base.grid.volume)
        return np.asarray(block[HEAD : HEAD + self.base.unknowns, :paths] * weights[:, None])

    def _reference_at(self, solution: int, time: float, reached: np.ndarray) -> np.ndarray:
        """Return the reference at `time`, by a shorter last step to where W is `reached`.

        NaN if it has failed.
        """
        self._step_to(solution, time)
        state = self.state
        block, has_failed = state["blocks"][solution].copy(), state["failure"][solution]
        done = state["steps"][solution] * self.lengths[solution]
        if (rest := float(time - done)) > SLACK and not has_failed:
            if rest not in self._last_steps:
                self._last_steps[rest] = self._stepper(replace(self.base, dt=rest * self.unit))
            path = np.array([state["reached"][solution], reached])
            has_failed = follow(
                self.tree.width,
                self._last_steps[rest],
                block,
                path[0].copy(),
                path,
                (0, 1, 0),
                (rest, rest - 1, done / rest),
            )
        return self._values(block) * (np.nan if has_failed else 1)

    def _compare(self, time: float, members: list[int]) -> None:
        state = self.state
        if not (alive := [index for index in members if not state["failure"][index]]):
            return
        # Members of different steps that end together have the same W there only on a point of the tree.
        references: dict[bytes, list[np.ndarray]] = {}
        for index in alive:
            reached = state["reached"][index]
            if reached.tobytes() not in references:
                solutions = len(self.members), len(self.members) + 1
                references[reached.tobytes()] = [self._reference_at(w, time, reached) for w in solutions]
            u, (fine, coarse) = self._values(state["blocks"][index]), references[reached.tobytes()]
            error, coarse_error, own, *sizes = np.sum(
                np.square([u - fine, u - coarse, fine - coarse, u, fine, coarse]), axis=1
            )
            first = self._first_path - self.comparison.paths[0]
            terms = error, coarse_error, own, sizes[0] - sizes[1], sizes[0] - sizes[2], sizes[1]
            state["terms"][index, :, first : first + len(error)] = terms

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance all solutions along one stretch of the Brownian path."""
        state, path = self.state, self.state["path"]
        block, first = map(int, state["place"])
        if first == 0:
            state["blocks"][:], state["reached"][:], state["steps"][:], path[-1] = (
                self.start.blocks[block],
                0,
                0,
                0,
            )
        path[0], last = path[-1], first + len(path) - 1
        if self.base.sigma:
            extend(self.tree.width, self.tree, state["stack"], path, first, self._first_path)
        for solution in range(len(self.members)):
            self._step_to(solution, last)
        for time in sorted(time for time in self.ends if first < time - SLACK / 2 <= last):
            self._compare(time, self.ends[time])
        for solution in range(len(self.members), len(self.cells)):
            self._step_to(solution, last)
        state["place"][:] = (block + 1, 0) if last >= max(self.ends) - SLACK / 2 else (block, last)

    @property
    def position(self) -> str:
        block, interval = self.state["place"]
        share = (block + interval / 2**self.comparison.level) / len(self.start.blocks)
        return f"{share:.0%} through its reference"

    @property
    def is_over(self) -> bool:
        return bool(self.state["place"][0] == len(self.start.blocks))

    def records(self) -> list[Record]:
        names = "terms", "failure", "failed_step"
        return [{name: self.state[name][index] for name in names} for index in range(len(self.members))]

    def checkpoint(self) -> dict[str, Any]:
        return self.state

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if checkpoint["blocks"].shape == self.state["blocks"].shape:
            for name, array in self.state.items():
                array[:] = checkpoint[name]
