"""A pairing as it runs: a block of paths at a time, with both levels in lockstep."""

import time
from dataclasses import replace

import numpy as np

from spdesweep.experiments.accuracy.comparison import Comparison
from spdesweep.experiments.accuracy.solutions import BrownianPath, Solution
from spdesweep.experiments.means.difference import Difference, Sums
from spdesweep.experiments.protocol import Record, Run
from spdesweep.experiments.tails import variances_of
from spdesweep.model.cell import Cell
from spdesweep.symbolic.vocabulary import may_lack_value

_SLICE_SECONDS = 0.5


class DifferenceRun(Run):
    def __init__(self, like: Cell, difference: Difference) -> None:
        cells = difference.pairing.cells(like)
        self.paths = difference.paths
        self.observables = like.observables
        self.end = max(cell.steps for cell in cells)
        level = (self.end - 1).bit_length()
        finest = min(cells, key=lambda cell: cell.dx)
        shared_mesh = finest.grid if any(cell.grid is not finest.grid for cell in cells) else None
        span = difference.pairing.end / self.end * 2**level
        shared = Comparison(span, level, self.paths)
        base = replace(cells[0], dt=1.0, steps=0)
        self.solutions = [Solution(cell, base, shared, shared_mesh) for cell in cells]
        self.path = BrownianPath(self.solutions[cells.index(finest)], shared)
        for solution in self.solutions:
            solution.bind(self.path.values, np.array([self.end]))
        # The block, and the first interval of the next stretch.
        self.place = np.zeros(2, np.int64)
        self.blocks = -(-len(self.paths) // self.path.tree.width)
        self.last = np.zeros((len(cells), len(self.observables), self.blocks, self.path.tree.width))

    def _follow_stretch(self) -> None:
        block, first = self.place.tolist()
        last = min(first + len(self.path.values) - 1, self.end)
        paths = self.paths[block * self.path.tree.width :][: self.path.tree.width]
        self.path.extend(first, last, paths[0])
        for solution, values in zip(self.solutions, self.last, strict=True):
            if first == 0:
                solution.restart(block)
            solution.step_along(first, last, len(paths))
            values[:, block] = solution.observed[0]
        self.place[:] = (block + 1, 0) if last == self.end else (block, last)

    def advance(self) -> None:
        until = time.monotonic() + _SLICE_SECONDS
        while not self.is_over and time.monotonic() < until:
            self._follow_stretch()

    @property
    def is_over(self) -> bool:
        return bool(self.place[0] == self.blocks or any(own.failure["failure"] for own in self.solutions))

    @property
    def position(self) -> str:
        return f"{(self.place[0] + self.place[1] / self.end) / self.blocks:.0%} through a level"

    def checkpoint(self) -> dict[str, np.ndarray]:
        state = {"place": self.place, "last": self.last, "stack": self.path.stack, "path": self.path.values}
        for number, solution in enumerate(self.solutions):
            state |= {f"{name} {number}": array for name, array in solution.state.items()}
        return state

    @np.errstate(all="ignore")
    def _sums(self, index: int) -> Sums:
        values = self.last[:, index].reshape(len(self.last), -1)[:, : len(self.paths)]
        has_value = ~np.isnan(values) | (not may_lack_value(self.observables[index]))
        terms = np.stack([np.where(has_value, values, 0), has_value], axis=1)
        rows = np.concatenate([terms[0] - terms[1:].sum(axis=0), terms[0]])
        mean = rows.mean(axis=1)
        centred = rows - mean[:, None]
        plain, fitted, cautious, needed = np.ravel(variances_of(rows[:1]))
        return Sums(
            len(self.paths),
            mean,
            np.einsum("ip,jp->ij", centred, centred),
            np.nan_to_num([fitted - plain, cautious - plain, needed], posinf=np.inf),
            np.min(values[0], where=has_value[0], initial=np.inf),
            np.max(values[0], where=has_value[0], initial=-np.inf),
            self.solutions[0].state["iterations"],
        )

    def records(self) -> list[Record]:
        # [level, the `Failure` or its step]
        failures = np.zeros((2, 2), np.int64)
        failures[: len(self.solutions)] = [own.state["first failure"] for own in self.solutions]
        return [
            self._sums(index)._asdict() | {"failures": failures} for index in range(len(self.observables))
        ]
