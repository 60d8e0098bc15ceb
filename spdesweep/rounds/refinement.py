"""Planning the probes with which `refine` bisects the largest safe step of each line along Δt."""

import math
from functools import partial

import numpy as np

from spdesweep.rounds.brackets import Bisection, grid_brackets
from spdesweep.rounds.judge import Judge
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import DT, DX, Index
from spdesweep.sweep.tasks import CellRef


class RefinementPlanner(Planner):
    """A line is the index of a cell without its entry for Δt."""

    stage = "safe steps"

    def __init__(self, windows: WindowPlanner, judge: Judge) -> None:
        super().__init__(windows.results, windows.costs, windows.mask)
        self.judge = judge
        self.probes = VerdictPlanner(windows)
        self.probes.errors = self.errors
        # By line and first bracket, which a path that fails in a study can still move.
        self._bisections: dict[object, Bisection] = {}
        self._open: set[Index] = set()

    def _places(self, line: Index) -> list[Index]:
        return [(*line[:-1], step, line[-1]) for step in range(self.sweep.shape[DT])]

    def bisection(self, line: Index) -> Bisection:
        """Return the bracket of a line, as far as the known verdicts narrow it."""
        verdicts = np.array([self.judge.finding(place).reason.verdict for place in self._places(line)])
        safe, unsafe = grid_brackets(verdicts, self.sweep.dts[:, line[-1]].tolist())
        bracket = Bisection(float(safe), float(unsafe))
        return (
            self._bisections.setdefault((line, bracket.safe), bracket)
            if bracket.unsafe > bracket.safe
            else bracket
        )

    def _probe(self, place: Index, dt: float) -> str | None:
        finding = self.probes.probe(CellRef(place, dt), self.lacking)
        return finding.reason.verdict if finding else None

    def is_pending(self, place: Index) -> bool:
        return (*place[:DT], place[DX]) in self._open

    def _read(self) -> None:
        self._open.clear()
        for line in map(tuple, np.argwhere(self.mask.all(axis=DT)).tolist()):
            places = self._places(line)
            verdict_at = partial(self._probe, places[0])
            next_step = self.bisection(line).narrow(self.sweep.spec.refine or math.inf, verdict_at)
            if next_step or any(map(self.judge.verdicts.is_pending, places)):
                self._open.add(line)
