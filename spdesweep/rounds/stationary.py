"""Planning the ergodic averages of `stationary`, for each cell and for its system of SDEs."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from spdesweep.experiments.stationary.average import (
    ErgodicAverage,
    InvariantMeasure,
    average_of,
    average_paths,
    converged,
    reference_averages,
)
from spdesweep.reasons import Lack, Quantity, because
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import DX, Index
from spdesweep.sweep.tasks import CellRef, Work


class StationaryPlanner(Planner):
    """The reference of a system of SDEs is planned by whoever has the system's first cell in its mask."""

    stage = "invariant measures"

    def __init__(self, windows: WindowPlanner, verdicts: VerdictPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.windows, self.verdicts = windows, verdicts
        self.measures: dict[Index, InvariantMeasure] = {}
        # These two are by `Sweep.system_place`.
        self.references: dict[Index, InvariantMeasure] = {}
        self._averages: dict[Index, dict[Index, ErgodicAverage]] = defaultdict(dict)

    def _measure(self, place: Index, average: ErgodicAverage) -> InvariantMeasure | Work:
        work = self.work(
            CellRef(place), average, self.costs.reference(place, average.paths, average.likely_steps)
        )
        if record := self.result(work):
            return InvariantMeasure.from_record(record)
        return InvariantMeasure(note=FAILED_NOTE) if self.has_failed(work.key) else work

    def _reference(self, problem: Index) -> Iterator[Work]:
        # Only this study needs the theory, which is slow to import.
        from spdesweep.experiments.stationary.exact import exact_measure

        cell = self.sweep.cell(problem)
        if exact := exact_measure(cell):
            self.references[problem] = exact
            return
        averages = reference_averages(cell, list(self._averages[problem].values()), self.sweep.limits(cell))
        for pair in pairwise(averages):
            coarse, fine = (self._measure(problem, average) for average in pair)
            if isinstance(coarse, Work) or isinstance(fine, Work):
                yield from (found for found in (coarse, fine) if isinstance(found, Work))
                return
            if measure := converged(coarse, fine):
                self.references[problem] = measure
                return
            # A smaller step mends a failure, but no paths that have not mixed or settled.
            if coarse.note and fine.note and not (coarse.failure or fine.failure):
                self.references[problem] = InvariantMeasure(note=fine.note)
                return
        self.references[problem] = InvariantMeasure(note=because(Lack.REFERENCE_UNSETTLED))

    def of_reference(self, place: Index) -> InvariantMeasure:
        """Return the measure of what the sweep's `reference` names, or else the mesh's with a note."""
        from spdesweep.experiments.stationary.exact import limit_of_measures

        own = self.references.get(self.sweep.system_place(place), InvariantMeasure())
        if own.note:
            return own._replace(note=own.note.about(Quantity.STATIONARY_BIAS))
        if self.sweep.spec.reference != "equation" or math.isnan(own.ms):
            return own
        cell = self.sweep.cell(self.sweep.system_place((*place[:DX], 0)))
        if self.sweep.missing_limit(place) or not (limit := limit_of_measures(cell)):
            return own._replace(note=because(Lack.MEASURE_OF_THE_MESH))
        note = limit.note.about(Quantity.STATIONARY_BIAS)
        return limit._replace(spectrum=own.spectrum, values=own.values, density=own.density, note=note)

    def is_pending(self, place: Index) -> bool:
        system = self.sweep.system_place(place)
        return place not in self.measures or (system in self._averages and system not in self.references)

    def wanted(self) -> Iterator[Work]:
        if self.windows.open_chunks:
            return
        judged = {ref.place for ref in self.verdicts.findings if ref.dt is None}
        for place in sorted(judged - self.measures.keys()):
            cell = self.sweep.cell(place)
            found: ErgodicAverage | InvariantMeasure | Work = average_of(
                cell, self.verdicts.findings[CellRef(place)], self.sweep.limits(cell)
            )
            if isinstance(found, ErgodicAverage):
                self._averages[self.sweep.system_place(place)][place] = found
                found = self._measure(place, found)
            if isinstance(found, InvariantMeasure):
                self.measures[place] = found
                if found.failure:
                    self.verdicts.count_failure(place, found._asdict(), average_paths(cell))
            elif self.mask[place]:
                yield found
        # A reference takes its step from all cells of its problem, so it waits for their verdicts.
        undecided = {self.sweep.system_place(ref.place) for ref in self.verdicts.waiting if ref.dt is None}
        for problem in sorted(self._averages.keys() - self.references.keys() - undecided):
            if self.mask[problem]:
                yield from self._reference(problem)
