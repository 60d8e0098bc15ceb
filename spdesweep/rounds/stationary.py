"""Planning the ergodic averages of `stationary`, for each cell and for its system of SDEs."""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np

from spdesweep.experiments.halving import Awaited, by_halving
from spdesweep.experiments.stationary.average import (
    ErgodicAverage,
    InvariantMeasure,
    average_of,
    average_paths,
    reference_averages,
    settled_measure,
)
from spdesweep.reasons import Lack, Quantity, because
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import DX, Index
from spdesweep.sweep.tasks import CellRef


class StationaryPlanner(Planner):
    """The reference of a system of SDEs is planned by whoever has the system's first cell in its mask."""

    stage = "invariant measures"

    def __init__(self, windows: WindowPlanner, verdicts: VerdictPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.windows = windows
        self.verdicts = verdicts
        self.measures: dict[Index, InvariantMeasure] = {}
        # These two are by `Sweep.system_place`.
        self.references: dict[Index, InvariantMeasure] = {}
        self._averages: dict[Index, dict[Index, ErgodicAverage]] = defaultdict(dict)

    def _measure(self, place: Index, average: ErgodicAverage) -> InvariantMeasure | None:
        work = self.work(
            CellRef(place), average, self.costs.reference(place, average.paths, average.likely_steps)
        )
        if record := self.result_or_ask(work):
            return InvariantMeasure.from_record(record)
        return InvariantMeasure(note=FAILED_NOTE) if self.has_failed(work.key) else None

    def _reference(self, problem: Index) -> InvariantMeasure:
        # Only this study needs the theory, which is slow to import.
        from spdesweep.experiments.stationary.exact import exact_measure

        cell = self.sweep.cell(problem)
        if exact := exact_measure(cell):
            return exact
        averages = reference_averages(cell, list(self._averages[problem].values()), self.sweep.limits(cell))
        found = None
        if len(averages) > 1:
            found = by_halving(averages, partial(self._measure, problem), settled_measure, at_first=2)
        return found or InvariantMeasure(note=because(Lack.REFERENCE_UNSETTLED))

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

    def _read(self) -> None:
        if self.windows.open_chunks:
            return
        judged = {ref.place for ref in self.verdicts.findings if ref.dt is None}
        for place in sorted(judged - self.measures.keys()):
            cell = self.sweep.cell(place)
            planned = average_of(cell, self.verdicts.findings[CellRef(place)], self.sweep.limits(cell))
            if isinstance(planned, InvariantMeasure):
                self.measures[place] = planned
                continue
            self._averages[self.sweep.system_place(place)][place] = planned
            if self.mask[place] and (found := self._measure(place, planned)):
                self.measures[place] = found
                if found.failure:
                    self.note_failure(place, found.failure, found.failed_step, average_paths(cell))
        # A reference takes its step from all cells of its problem, so it waits for their verdicts.
        undecided = {self.sweep.system_place(ref.place) for ref in self.verdicts.waiting if ref.dt is None}
        for problem in sorted(self._averages.keys() - self.references.keys() - undecided):
            if self.mask[problem]:
                with suppress(Awaited):
                    self.references[problem] = self._reference(problem)
