"""Planning the comparisons of `accuracy`, whose reference is refined until its own error hardly counts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    ComparedCell,
    Comparison,
    ErrorEstimates,
    Plan,
    assess,
    comparisons,
    exact_estimates,
    first_plan,
)
from spdesweep.experiments.linear_means import ExactErrors, has_exact_errors, recursion_seconds
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Status
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.sweep import Index
from spdesweep.sweep.tasks import CellRef, Work


class AccuracyPlanner(Planner):
    def __init__(self, windows: WindowPlanner, verdicts: VerdictPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.windows, self.verdicts = windows, verdicts
        self.estimates: dict[Index, ErrorEstimates] = {}
        self._plans: dict[Index, Plan | ErrorEstimates] = {}
        # The measured L of each cell whose window has ended well.
        self._lipschitz: dict[Index, float] = {}

    def take(self, place: Index, window: Record) -> None:
        if window["status"] == Status.DONE and not window["failure"]:
            self._lipschitz[place] = float(window["lipschitz"])
        elif window["status"] != Status.ERROR:
            self.estimates[place] = ErrorEstimates(note="There is no error: a path failed before t_end.")

    def _exact(self, place: Index) -> Iterator[Work]:
        """Take a linear problem's errors from its recursion. Where that gives none, they are sampled."""
        cell = self.sweep.cell(place)
        work = self.work(CellRef(place), ExactErrors(), 4 * recursion_seconds(cell) + 1e-7 * cell.unknowns**4)
        if record := self.records.first(work.key):
            if np.isfinite(record["moments"]).all():
                self.estimates[place] = exact_estimates(cell, record["moments"])
        elif self.has_failed(work.key):
            self.estimates[place] = ErrorEstimates(note=FAILED_NOTE)
        else:
            yield work

    def _lacking(self, place: Index) -> list[Comparison]:
        """Go on to finer references and more paths, for as long as their results are there."""
        cell, end = self.sweep.cell(place), self.sweep.end
        limits = self.sweep.limits(cell)
        plan = self._plans.get(place) or first_plan(cell, end, limits)
        while isinstance(plan, Plan):
            self._plans[place] = plan
            records = {
                part: self.records.first(part.member_key(cell)) for part in comparisons(cell, end, plan)
            }
            rows = list(filter(None, records.values()))
            if lacking := [part for part, record in records.items() if record is None]:
                if not any(self.has_failed(part.member_key(cell)) for part in lacking):
                    return lacking
                plan = ErrorEstimates(note=FAILED_NOTE)
            elif failed := [row for row in rows if row["failure"]]:
                self.verdicts.count_failure(
                    place, min(failed, key=lambda row: row["failed_step"]), plan.paths
                )
                plan = ErrorEstimates(
                    note="There is no error: a path failed on the reference's Brownian path."
                )
            else:
                plan = assess(cell, rows, end, plan, limits, self._lipschitz[place])
        self.estimates[place] = plan
        return []

    def wanted(self) -> Iterator[Work]:
        # All windows are awaited, so that as many cells as possible share a reference.
        if self.windows.open_chunks:
            return
        groups: dict[tuple[Index, Comparison], dict[str, Index]] = defaultdict(dict)
        for place in sorted(
            place for place in self._lipschitz.keys() - self.estimates.keys() if self.mask[place]
        ):
            exact = list(self._exact(place)) if has_exact_errors(self.sweep.cell(place)) else []
            yield from exact
            for part in () if exact or place in self.estimates else self._lacking(place):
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
