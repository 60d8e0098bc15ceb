"""Planning the probes with which `refine` bisects the largest safe step of each line along Δt."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spdesweep.experiments.contractivity.verdicts import NOT_COMPUTED
from spdesweep.experiments.contractivity.window import batches_of
from spdesweep.rounds.brackets import Bisection, grid_brackets
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.sweep import DT, Index
from spdesweep.sweep.tasks import CellRef, Work


class RefinementPlanner(Planner):
    """A line is the index of a cell without its entry for Δt."""

    def __init__(self, windows: WindowPlanner, verdicts: VerdictPlanner) -> None:
        super().__init__(windows.results, windows.costs, windows.mask)
        self.windows, self.verdicts, self._bisections = windows, verdicts, dict[Index, Bisection]()

    def bisection(self, line: Index) -> Bisection:
        """Return the bracket of a line, as far as the known verdicts narrow it."""
        if line in self._bisections:
            return self._bisections[line]
        refs = (CellRef((*line[:-1], step, line[-1])) for step in range(self.sweep.shape[DT]))
        verdicts = np.array([self.verdicts.finding(ref).reason.verdict for ref in refs])
        safe, unsafe = grid_brackets(verdicts, self.sweep.spec.dt)
        bracket = Bisection(float(safe), float(unsafe))
        return self._bisections.setdefault(line, bracket) if bracket.unsafe > bracket.safe else bracket

    def _probe(self, wanted: list[Work], place: Index, dt: float) -> str | None:
        """Return the verdict at another step, or None after adding what it still takes to `wanted`."""
        ref = CellRef(place, dt)
        if not self.verdicts.has_judged(ref):
            cell = self.sweep.cell(*ref)
            (window,) = self.results.recorded_windows([cell])
            self.verdicts.judge(ref, window)
            if window["error"]:
                self.errors[ref] = [window["error"]]
            else:
                works = self.windows.works(ref, batches_of(cell))
                wanted += [work for work in works if not self.records.has_ended(work.key)]
        if ref in self.verdicts.waiting:
            wanted += self.verdicts.follow(ref)
        verdict = self.verdicts.finding(ref).reason.verdict
        return None if verdict in NOT_COMPUTED else verdict

    def wanted(self) -> Iterator[Work]:
        wanted: list[Work] = []
        if width := self.sweep.spec.refine:
            for line in map(tuple, np.argwhere(self.mask.all(axis=DT)).tolist()):
                self.bisection(line).narrow(width, partial(self._probe, wanted, (*line[:-1], 0, line[-1])))
        return iter(wanted)
