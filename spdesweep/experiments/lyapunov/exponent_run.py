"""A Lyapunov average as it runs. Its time is doubled until the exponent is known well enough."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.experiments.lyapunov.exponent import Exponent, LyapunovAverage
from spdesweep.experiments.protocol import Record, Run
from spdesweep.jit.arrays import Array, traced
from spdesweep.jit.lanes import Code, Value
from spdesweep.jit.native import aligned_zeros
from spdesweep.jit.normals import key_for
from spdesweep.model.cell import TOLERANCE, Cell
from spdesweep.solver.ensemble.initial import blocks_of, pairs_in, single_path_start, white_noise
from spdesweep.solver.ensemble.perturbation import conserved_in
from spdesweep.solver.step.driver import Traced, draw, step_block
from spdesweep.solver.step.kernel_layout import EXPONENT, FAILURE, GAP_SQUARES, HAS_REMAINDER, HEAD, SQUARES
from spdesweep.solver.step.stepper import kernel_for, slice_steps, stepper_for

# ln‖Z‖ is noted at this many evenly spaced times. The first quarter of them are the burn-in.
_MARKS, _BURN_IN = 32, 8
# At this exponent of two a gap is linear to all digits, however much it grows before the next pause.
_INFINITESIMAL = -(2.0**30)
# In the time in which ln‖Z‖ changes by this much, even round-off would leave an unstable state.
_LEAST_CHANGE = 50.0
# The most that ln‖Z‖ should change between two pauses, and the same where round-off feeds a conserved sum.
_MOST_CHANGE, _MOST_CHANGE_BESIDE_SUMS = 60.0, 8.0


@traced
def _take_steps(code: Code, stepper: Traced, blocks: Array, first: Value, last: Value) -> None:
    """Step every block, and return the step at which a path failed, or 0."""
    with code.loop(blocks.shape[0]) as index:
        stepper.work[HAS_REMAINDER, 0] = 0
        with code.loop(first, last) as step:
            normals = draw(code, stepper, step, index, index * code.width)
            with code.when(step_block(code, stepper, blocks[index], step.as_float(), normals)):
                code.finish(step + 1)


class LyapunovRun(Run):
    def __init__(self, cell: Cell, average: LyapunovAverage) -> None:
        self.cell, self.average = (cell := average.of(cell)), average
        paths, self.conserved = range(cell.paths), conserved_in(cell)
        self.start = single_path_start(cell, paths)
        self.stepper = stepper_for(cell, paths, self.start.typical_size)
        self.slice_steps = slice_steps(cell, cell.paths)
        u = pairs_in(cell, self.start.blocks)[0]
        gap = white_noise(kernel_for(cell), key_for(cell.seed, cell.dt, cell.dx), paths, 1, *u.shape[2:])
        # The last doubling ends at `most_steps`, or just before.
        spacing = max(1, average.most_steps // _MARKS)
        self.spacings = [spacing >> shift for shift in reversed(range(spacing.bit_length()))]
        self.state: dict[str, np.ndarray] = {
            "blocks": aligned_zeros(*self.start.blocks.shape),
            "logs": np.zeros(cell.paths),
            "marks": np.zeros((_MARKS + 1, cell.paths)),
            "mark_steps": np.zeros(_MARKS + 1, np.int64),
            # The steps taken, the next mark, the place among the spacings, and the steps to the next pause.
            "place": np.array([0, 1, 0, 1]),
        }
        self.state["blocks"][:] = blocks_of(cell, u, gap)
        self.exponent: Exponent | None = None
        if self._renormalise().min() < math.log(1e-9):
            self.exponent = Exponent(note="There is no Lyapunov exponent: every gap is a conserved sum.")

    @np.errstate(all="ignore")
    def _renormalise(self, offset: float = 0) -> np.ndarray:
        """Free each gap of the conserved sums and give it the norm 1. Returns the log of its old norm."""
        blocks, size, levels = self.state["blocks"], self.cell.unknowns, self.stepper.levels
        # [block, now or a step before, U or z, node, field, lane]
        pairs = blocks[:, HEAD : HEAD + 2 * levels * size].reshape(
            len(blocks), levels, 2, self.cell.grid.size, -1, self.stepper.width
        )
        gap = np.moveaxis(pairs[:, :, 1], -1, 1)
        if self.conserved.in_the_mean.any():
            gap -= self.conserved.part_of(gap)
        norm = np.sqrt(np.sum(gap**2, axis=(2, 3, 4)))
        logs = np.log(norm) + (blocks[:, EXPONENT] - offset) * math.log(2)
        gap /= norm[..., None, None, None]
        blocks[:, EXPONENT], blocks[:, GAP_SQUARES], blocks[:, SQUARES + 1] = _INFINITESIMAL, 1, 1
        if self.cell.stepped.is_affine:
            # The gap does not feel the state, which would overflow where the exponent is positive.
            pairs[:, :, 0], blocks[:, SQUARES] = 0, 0
        return np.asarray(logs.ravel()[: self.cell.paths])

    def _estimate(self) -> Exponent:
        """The standard error is the largest of three: over paths, over stretches of time, and of a drift."""
        logs, times = self.state["marks"][_BURN_IN:], self.state["mark_steps"][_BURN_IN:] * self.cell.dt
        slopes, rates = (
            (logs[-1] - logs[0]) / (times[-1] - times[0]),
            np.diff(logs.mean(axis=1)) / np.diff(times),
        )
        early, late = np.mean(np.split(rates, 2), axis=1)
        errors = (part.std(ddof=1) / math.sqrt(len(part)) for part in (slopes, rates))
        round_off = (self.cell.round_off + TOLERANCE * self.cell.method.solves_for_reaction) / self.cell.dt
        return Exponent(float(slopes.mean()), float(max(*errors, abs(late - early) / 2, round_off)))

    def _mark(self) -> None:
        """Note ln‖Z‖. After the last mark, either end the run or make room for twice its time."""
        state, (step, mark, level, _) = self.state, self.state["place"].tolist()
        state["marks"][mark], state["mark_steps"][mark], state["place"][1] = state["logs"], step, mark + 1
        if mark == _MARKS:
            found = self._estimate()
            is_long = (
                step >= self.average.least_steps and abs(found.value) * step * self.cell.dt >= _LEAST_CHANGE
            )
            if level == len(self.spacings) - 1 or (
                is_long and found.se <= self.average.precision * abs(found.value)
            ):
                self.exponent = found
            for name in ("marks", "mark_steps"):
                state[name][: _MARKS // 2 + 1] = state[name][::2].copy()
            state["place"][1:3] = _MARKS // 2 + 1, level + 1

    def advance(self) -> None:
        """Advance to the next pause."""
        state, (step, mark, level, interval) = self.state, self.state["place"].tolist()
        last = min(step + interval, next_mark := mark * self.spacings[level])
        if failed_step := _take_steps(self.stepper.width, self.stepper, state["blocks"], step, last):
            note = f"There is no Lyapunov exponent: a path failed at t = {failed_step * self.cell.dt:.3g}."
            self.exponent = Exponent(
                note=note, failure=int(state["blocks"][:, FAILURE].max()), failed_step=failed_step
            )
            return
        change = self._renormalise(_INFINITESIMAL)
        if not np.isfinite(change).all():
            self.exponent = Exponent(-math.inf, 0.0)
            return
        most = _MOST_CHANGE_BESIDE_SUMS if self.conserved.in_the_mean.any() else _MOST_CHANGE
        interval = min(2 * interval, self.slice_steps, most * (last - step) / max(abs(change).max(), 1e-9))
        state["logs"] += change
        state["place"][[0, 3]] = last, max(1, int(interval))
        if last == next_mark:
            self._mark()

    @property
    def position(self) -> str:
        return (
            f"followed to step {self.state['place'][0]:,} of at most {self.average.most_steps:,} for "
            f"its exponent"
        )

    @property
    def is_over(self) -> bool:
        return self.exponent is not None

    def records(self) -> list[Record]:
        assert self.exponent is not None
        return [self.exponent._asdict()]

    def checkpoint(self) -> dict[str, Any]:
        return self.state

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if checkpoint["blocks"].shape == self.state["blocks"].shape:
            for name, array in self.state.items():
                array[:] = checkpoint[name]
