"""Planning the comparisons of `accuracy`, whose reference is refined until its own error hardly counts."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    ComparedCell,
    Comparison,
    ErrorEstimates,
    assess,
    comparisons,
    first_level,
    last_level,
)
from spdesweep.model.cell import FAILED_STATUSES, Status
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.sweep import Index
from spdesweep.sweep.tasks import CellRef, Work


class AccuracyPlanner(Planner):
    def __init__(self, windows: WindowPlanner, statuses: Mapping[Index, Status], mask: np.ndarray) -> None:
        """`statuses` are those of the windows that have been read."""
        super().__init__(windows.results, windows.costs, mask)
        self.windows, self.statuses = windows, statuses
        self.estimates: dict[Index, ErrorEstimates] = {}
        self._levels: dict[Index, int] = {}

    def _lacking(self, place: Index) -> list[Comparison]:
        """Go up the reference's levels for as long as their results are there."""
        cell, end = self.sweep.cell(place), self.sweep.end
        while True:
            level = self._levels.setdefault(place, first_level(cell, end))
            records = {
                part: self.records.first(part.member_key(cell)) for part in comparisons(cell, end, level)
            }
            if lacking := [part for part, record in records.items() if record is None]:
                if not any(self.has_failed(part.member_key(cell)) for part in lacking):
                    return lacking
                self.estimates[place] = ErrorEstimates(note=FAILED_NOTE)
                return []
            last = last_level(cell, end, self.sweep.limits(cell))
            found = assess(cell, list(filter(None, records.values())), level, last)
            if isinstance(found, ErrorEstimates):
                self.estimates[place] = found
                return []
            self._levels[place] = found

    def wanted(self) -> Iterator[Work]:
        # All windows are awaited, so that as many cells as possible share a reference.
        if self.windows.open_chunks:
            return
        groups: dict[tuple[Index, Comparison], dict[str, Index]] = defaultdict(dict)
        for place in sorted(
            place for place in self.statuses.keys() - self.estimates.keys() if self.mask[place]
        ):
            if self.statuses[place] in FAILED_STATUSES:
                self.estimates[place] = ErrorEstimates(note="There is no error: a path failed before t_end.")
            for part in self._lacking(place) if self.statuses[place] == Status.DONE else ():
                groups[self.sweep.system_place(place), part].setdefault(
                    part.member_key(self.sweep.cell(place)), place
                )
        for (problem, part), places in groups.items():
            members = {place: ComparedCell.of(self.sweep.cell(place)) for place in places.values()}
            seconds = sum(
                self.costs.run(place, len(part.paths), member.steps) for place, member in members.items()
            )
            seconds += self.costs.reference(problem, len(part.paths), 2 * 2**part.level)
            yield self.work(CellRef(problem), replace(part, members=tuple(members.values())), seconds)
