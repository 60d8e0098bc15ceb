"""Planning the probes with which `refine` bisects the largest safe step of each line along Δt."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from spdesweep.rounds.brackets import Bisection, grid_brackets
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.sweep.dimensions import DT, DX, Index
from spdesweep.sweep.tasks import CellRef, Work


class RefinementPlanner(Planner):
    """A line is the index of a cell without its entry for Δt."""

    stage = "safe steps"

    def __init__(self, verdicts: VerdictPlanner) -> None:
        super().__init__(verdicts.results, verdicts.costs, verdicts.mask)
        # By line and first bracket, which a path that fails in a study can still move.
        self.verdicts, self._bisections = verdicts, dict[object, Bisection]()
        self._open: set[Index] = set()

    def bisection(self, line: Index) -> Bisection:
        """Return the bracket of a line, as far as the known verdicts narrow it."""
        refs = (CellRef((*line[:-1], step, line[-1])) for step in range(self.sweep.shape[DT]))
        verdicts = np.array([self.verdicts.finding(ref).reason.verdict for ref in refs])
        safe, unsafe = grid_brackets(verdicts, self.sweep.dts[:, line[-1]].tolist())
        bracket = Bisection(float(safe), float(unsafe))
        return (
            self._bisections.setdefault((line, bracket.safe), bracket)
            if bracket.unsafe > bracket.safe
            else bracket
        )

    def _probe(self, wanted: list[Work], place: Index, dt: float) -> str | None:
        finding = self.verdicts.probe(CellRef(place, dt), wanted)
        return finding.reason.verdict if finding else None

    def is_pending(self, place: Index) -> bool:
        return (*place[:DT], place[DX]) in self._open

    def wanted(self) -> Iterator[Work]:
        wanted: list[Work] = []
        self._open.clear()
        for line in map(tuple, np.argwhere(self.mask.all(axis=DT)).tolist()):
            places = [(*line[:-1], step, line[-1]) for step in range(self.sweep.shape[DT])]
            verdict_at = partial(self._probe, wanted, places[0])
            next_step = self.bisection(line).narrow(self.sweep.spec.refine or math.inf, verdict_at)
            if next_step or any(map(self.verdicts.is_pending, places)):
                self._open.add(line)
        return iter(wanted)
