"""Planning what gives each system of SDEs a verdict of its own."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding
from spdesweep.experiments.equation import EquationFinding, EquationTheory, from_references
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.sweep.dimensions import DT, SCHEME, THETA, Index
from spdesweep.sweep.tasks import CellRef, Work


class EquationPlanner(Planner):
    """A system of SDEs is planned by whoever has its first cell in its mask."""

    def __init__(self, verdicts: VerdictPlanner, mask: np.ndarray) -> None:
        super().__init__(verdicts.results, verdicts.costs, mask)
        self.verdicts = verdicts
        # By `Sweep.system_place`.
        self.findings: dict[Index, EquationFinding] = {}
        firsts = mask.take([0], SCHEME).take([0], THETA).take([0], DT)
        self._places = list(map(tuple, np.argwhere(firsts).tolist()))

    def _reference(self, wanted: list[Work], place: Index, dt: float) -> Finding | None:
        return self.verdicts.probe(CellRef(place, dt, is_reference=True), wanted)

    def wanted(self) -> Iterator[Work]:
        wanted: list[Work] = []
        for place in (place for place in self._places if place not in self.findings):
            cell = self.sweep.cell(place)
            work = self.work(CellRef(place), EquationTheory(), 0.02 + 1e-7 * min(cell.unknowns, 256) ** 3)
            if (record := self.records.first(work.key)) is None:
                wanted += [] if self.has_failed(work.key) else [work]
            elif record["verdict"]:
                self.findings[place] = EquationFinding(
                    verdict := str(record["verdict"]), grows=verdict != "contractive"
                )
            elif found := from_references(cell, partial(self._reference, wanted, place)):
                self.findings[place] = found
        return iter(wanted)
