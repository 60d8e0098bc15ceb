"""A Lyapunov average as it runs. Its time is doubled until the exponent is known well enough."""

import math
from typing import Any

import numpy as np

from spdesweep.experiments.contractivity.drift import StateAverages, next_sample
from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.contractivity.recurrence import forcing_has_settled, period_of
from spdesweep.experiments.lyapunov.exponent import Exponent, LyapunovAverage
from spdesweep.experiments.protocol import Record, Run
from spdesweep.jit.normals import key_for
from spdesweep.model.cell import TOLERANCE, Cell
from spdesweep.reasons import NO_NOTES, Lack, Notes, because
from spdesweep.solver.ensemble.initial import blocks_of, pairs_in, single_path_start, white_noise
from spdesweep.solver.ensemble.perturbation import conserved_in
from spdesweep.solver.ensemble.single_paths import Paths, walk
from spdesweep.solver.step.kernel_layout import EXPONENT, GAP_SQUARES, HEAD, SQUARES
from spdesweep.solver.step.stepper import kernel_for, slice_steps, stepper_for

# ln‖Z‖ is noted at this many evenly spaced times. The first quarter of them are the burn-in.
_MARKS = 32
_BURN_IN = 8
# At this exponent of two a gap is linear to all digits, however much it grows before the next pause.
_INFINITESIMAL = -(2.0**30)
# In the time in which ln‖Z‖ changes by this much, even round-off would leave an unstable state.
_LEAST_CHANGE = 50.0
# The most that ln‖Z‖ should change between two pauses, and the same where round-off feeds a conserved sum.
_MOST_CHANGE = 60.0
_MOST_CHANGE_BESIDE_SUMS = 8.0
# Each half of the average has this many stretches, and spans whole periods of any forcing.
_HALF = (_MARKS - _BURN_IN) // 2
_FIRST_WATCHED_STEP = 32
# With this many steps between marks, a run ends at the default `max_steps`.
_SPACING = 100_000 / _MARKS


def _spacings(most_steps: int, period: float) -> list[float]:
    """List the steps between marks, from one doubling of the run to the next. A limit only ends the list."""
    spacings = (period / _HALF or _SPACING) * 2.0 ** np.arange(0 if period else -12, 40)
    return list(spacings[(spacings >= 1) & (spacings <= most_steps / _MARKS)].tolist())


class LyapunovRun(Run):
    def __init__(self, cell: Cell, average: LyapunovAverage) -> None:
        self.cell = (cell := average.of(cell))
        self.average = average
        paths = range(cell.paths)
        self.conserved = conserved_in(cell)
        self.start = single_path_start(cell, paths)
        self.stepper = stepper_for(cell, paths, self.start.typical_size)
        self.slice_steps = slice_steps(cell, cell.paths)
        u = pairs_in(cell, self.start.blocks)[0]
        gap = white_noise(kernel_for(cell), key_for(cell.seed, cell.dt, cell.dx), paths, 1, *u.shape[2:])
        self.period = period_of(cell)
        self.spacings = _spacings(max(average.most_steps, 2 * _MARKS), self.period)
        self.averages = StateAverages.blank(cell.grid.size, self.stepper.fields)
        self.paths = Paths.starting(blocks_of(cell, u, gap))
        self._walk = walk(self.stepper, self.paths)
        self.state: dict[str, np.ndarray] = {
            **self.paths._asdict(),
            "logs": np.zeros(cell.paths),
            "marks": np.zeros((_MARKS + 1, cell.paths)),
            "mark_steps": np.zeros(_MARKS + 1, np.int64),
            # The steps taken, the next mark, the place among the spacings, and the steps to the next pause.
            "place": np.array([0, 1, 0, 1]),
            **self.averages._asdict(),
        }
        self.exponent: Exponent | None = None
        if self._renormalise().min() < math.log(1e-9):
            self.exponent = Exponent(note=because(Lack.ALL_GAPS_CONSERVED))
        elif not self.spacings:
            needed = rounded_up(2 * _MARKS * self.period / _HALF)
            self.exponent = Exponent(
                note=because(Lack.PERIOD_TOO_LONG, period=self.period * cell.dt, needed=needed)
            )

    @np.errstate(all="ignore")
    def _renormalise(self, offset: float = 0) -> np.ndarray:
        """Free each gap of the conserved sums and give it the norm 1. Returns the log of its old norm."""
        blocks = self.state["blocks"]
        size = self.cell.unknowns
        levels = self.stepper.levels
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
        blocks[:, EXPONENT] = _INFINITESIMAL
        blocks[:, GAP_SQUARES] = 1
        blocks[:, SQUARES + 1] = 1
        if self.cell.stepped.is_affine:
            # The gap does not feel the state, which would overflow where the exponent is positive.
            pairs[:, :, 0] = 0
            blocks[:, SQUARES] = 0
        return np.asarray(logs.ravel()[: self.cell.paths])

    def _estimate(self, spacing: float) -> Exponent:
        """The standard error is the largest of three: over paths, over stretches of time, and of a drift."""
        # Stretches that differ in their phase would show the forcing, and not the doubt.
        stride = _HALF // math.gcd(_HALF, round(spacing * _HALF / self.period)) if self.period else 1
        logs = self.state["marks"][_BURN_IN::stride]
        times = self.state["mark_steps"][_BURN_IN::stride] * self.cell.dt
        slopes = (logs[-1] - logs[0]) / (times[-1] - times[0])
        rates = np.diff(logs.mean(axis=1)) / np.diff(times)
        early, late = (half.mean() for half in np.split(rates, 2))
        errors = (part.std(ddof=1) / math.sqrt(len(part)) for part in (slopes, rates))
        is_inexact = self.cell.method.solves_for_reaction or self.cell.method.follows_reaction
        round_off = (self.cell.round_off + TOLERANCE * is_inexact) / self.cell.dt
        # A mark lies up to half a step from the end of a period.
        of_phase = abs(slopes.mean()) * self.cell.dt / (times[-1] - times[0]) if self.period else 0.0
        return Exponent(float(slopes.mean()), float(max(*errors, abs(late - early) / 2, round_off, of_phase)))

    def _transient(self, step: int) -> Notes:
        """Return the reason that the run has not yet shown its long run, if there is one."""
        time = step * self.cell.dt
        if not forcing_has_settled(self.cell, 0, int(self.state["mark_steps"][_BURN_IN])):
            return because(Lack.FORCING_NOT_RECURRED, time=time * _BURN_IN / _MARKS)
        if not self.cell.stepped.is_affine and (not self.averages.cover(step) or self.averages.drift()):
            return because(Lack.STATES_DRIFT, time=time)
        return NO_NOTES

    def _mark(self) -> None:
        """Note ln‖Z‖. After the last mark, either end the run or make room for twice its time."""
        state = self.state
        step, mark, level, _ = self.state["place"].tolist()
        state["marks"][mark] = state["logs"]
        state["mark_steps"][mark] = step
        state["place"][1] = mark + 1
        if mark < _MARKS:
            return
        found = self._estimate(self.spacings[level])
        transient = self._transient(step)
        is_long = step >= self.average.least_steps and abs(found.value) * step * self.cell.dt >= _LEAST_CHANGE
        if level == len(self.spacings) - 1:
            self.exponent = Exponent(note=transient) if transient else found
        elif is_long and found.se <= self.average.precision * abs(found.value) and not transient:
            self.exponent = found
        for name in ("marks", "mark_steps"):
            state[name][: _MARKS // 2 + 1] = state[name][::2].copy()
        state["place"][1:3] = _MARKS // 2 + 1, level + 1

    def _watch(self, step: int) -> None:
        u = pairs_in(self.cell, self.state["blocks"])[0]
        paths = u.reshape(-1, *u.shape[2:])[: self.cell.paths]
        self.averages.add(self.cell, step, np.array([paths, paths]))

    def advance(self) -> None:
        """Advance to the next pause."""
        state = self.state
        step, mark, level, interval = self.state["place"].tolist()
        next_mark = round(mark * self.spacings[level])
        watched = math.inf if self.cell.stepped.is_affine else next_sample(max(step, _FIRST_WATCHED_STEP), 1)
        last = int(min(step + interval, next_mark, watched))
        self._walk(last)
        if failure := self.paths.first_failure(self.start):
            note = because(Lack.PATH_FAILED, time=failure.step * self.cell.dt)
            self.exponent = Exponent(note=note, failure=int(failure.kind), failed_step=failure.step)
            return
        if last == watched:
            self._watch(last)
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
        step = self.paths.reached.max()
        met_limit = len(self.spacings) < 2 or step > round(_MARKS * self.spacings[-2])
        return [self.exponent.as_record() | {"most_steps": self.average.most_steps, "met_limit": met_limit}]

    def checkpoint(self) -> dict[str, Any]:
        return self.state
