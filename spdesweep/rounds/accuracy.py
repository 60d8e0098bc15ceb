"""Planning the comparisons of `accuracy`, whose reference is refined until its own error hardly counts.

No observable has a say in a cell's reference, so adding one changes none of its other errors.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    ComparedCell,
    Comparison,
    Plan,
    comparisons,
    space_study_cell,
)
from spdesweep.experiments.accuracy.estimates import (
    ObservedError,
    check_reference,
    first_plan,
    sampled_errors,
    sampled_observed_error,
)
from spdesweep.experiments.accuracy.exact import ExactErrors, exact_estimates, exact_observed_error
from spdesweep.experiments.accuracy.measured import ErrorEstimates, Measured
from spdesweep.experiments.linear_means import has_exact_errors, noise_lipschitz, recursion_seconds
from spdesweep.experiments.observables.exact import with_exact_observables
from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import may_be_heavy
from spdesweep.model.cell import Cell, Status
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef, Work
from spdesweep.symbolic.expressions import Expr

# A study yields what it still lacks, and is resumed once the workers have had their turn.
Lacking = list[Comparison] | list[Work]
_FAILED_PATH = "There is no error: a path failed on the reference's Brownian path."


class _NoRows(Exception):
    """A comparison has no result, for the reason that is given."""


class AccuracyPlanner(Planner):
    def __init__(self, windows: WindowPlanner, verdicts: VerdictPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.windows, self.verdicts = windows, verdicts
        self.estimates: dict[Index, ErrorEstimates] = {}
        self.observed: dict[Index, dict[Expr, ObservedError]] = defaultdict(dict)
        # With `reference: equation`, the errors of each system of SDEs, by `Sweep.system_place`.
        self.of_space: dict[Index, ErrorEstimates] = {}
        self._studies: dict[tuple[Index, bool], Iterator[Lacking]] = {}
        self._is_of_equation = self.sweep.spec.reference == "equation"

    def take(self, place: Index, window: Record) -> None:
        if self._is_of_equation and (reason := self.sweep.missing_limit(place)):
            self.estimates[place] = ErrorEstimates(
                note=f"There is no error, as there is no limit as Δx → 0: {reason}"
            )
            return
        if self._is_of_equation and self.mask[place] and place == self.sweep.system_place(place):
            self._studies.setdefault((place, True), self._space_study(place))
        if window["status"] == Status.DONE and not window["failure"]:
            if self.mask[place]:
                self._studies.setdefault((place, False), self._study(place, float(window["lipschitz"])))
        elif window["status"] != Status.ERROR:
            self.estimates[place] = ErrorEstimates(note="There is no error: a path failed before t_end.")

    def _rows(
        self, place: Index, plan: Plan, observable: Expr | None = None
    ) -> Generator[Lacking, None, list[Record]]:
        """Wait for the records of all batches of a plan."""
        cell = self._member(place, plan.is_of_space)
        keys = {part: part.member_key(cell, observable) for part in comparisons(cell, plan)}
        while lacking := [part for part, key in keys.items() if not self.records.first(key)]:
            if any(self.has_failed(keys[part]) for part in lacking):
                raise _NoRows(FAILED_NOTE)
            yield lacking
        rows = list(filter(None, map(self.records.first, keys.values())))
        if failed := [row for row in rows if row["failure"]]:
            self.verdicts.count_failure(place, min(failed, key=lambda row: row["failed_step"]), plan.paths)
            raise _NoRows(_FAILED_PATH)
        return rows

    def _exact(self, place: Index) -> Generator[Lacking, None, None]:
        """Take what a linear problem's recursion gives."""
        cell, experiment = self.sweep.cell(place), ExactErrors()
        while not all(rows := list(map(self.records.first, keys := experiment.record_keys(cell)))):
            if self.has_failed(keys[rows.index(None)]):
                raise _NoRows(FAILED_NOTE)
            yield [
                self.work(CellRef(place), experiment, 4 * recursion_seconds(cell) + 1e-7 * cell.unknowns**4)
            ]
        own, *others = filter(None, rows)
        if estimates := exact_estimates(cell, own["moments"]):
            self.estimates[place] = estimates
            for observable, row in zip(with_exact_observables(cell).observables, others, strict=True):
                self.observed[place][observable] = exact_observed_error(cell, observable, row, own["moments"])

    def _member(self, place: Index, is_of_space: bool) -> Cell:
        cell = self.sweep.cell(place)
        return space_study_cell(cell, self.sweep.end) if is_of_space else cell

    def _sampled(
        self, place: Index, is_heavy: bool, is_of_space: bool = False
    ) -> Generator[Lacking, None, Measured]:
        """Go on to finer references, and to more paths unless the errors are known exactly."""
        cell, estimates = self._member(place, is_of_space), self.of_space if is_of_space else self.estimates
        limits = self.sweep.limits(cell)
        found: Plan | ErrorEstimates | None = first_plan(cell, limits, self._is_of_equation)
        while isinstance(found, Plan):
            plan = found._replace(is_of_space=is_of_space)
            measured = Measured(cell, plan, (yield from self._rows(place, plan)))
            if (found := check_reference(measured, limits)) is None:
                found = estimates.get(place) or sampled_errors(measured, limits, is_heavy)
                if isinstance(found, ErrorEstimates):
                    estimates[place] = found
                    return measured
        raise _NoRows(found.note if found else "")

    def _space_study(self, place: Index) -> Iterator[Lacking]:
        cell = self._member(place, True)
        try:
            yield from self._sampled(place, may_be_heavy(noise_lipschitz(cell), cell.steps * cell.dt), True)
        except _NoRows as reason:
            self.of_space[place] = ErrorEstimates(note=str(reason))

    def _study(self, place: Index, lipschitz: float) -> Iterator[Lacking]:
        cell, observed = self.sweep.cell(place), self.observed[place]
        limits, is_heavy = self.sweep.limits(cell), may_be_heavy(lipschitz, cell.steps * cell.dt)
        try:
            if has_exact_errors(cell) and not self._is_of_equation:
                yield from self._exact(place)
            if place in self.estimates and observed.keys() >= set(cell.observables):
                return
            measured = yield from self._sampled(place, is_heavy)
            for observable in (own for own in cell.observables if own not in observed):
                found: ObservedError | Plan = measured.plan
                while isinstance(found, Plan):
                    rows = yield from self._rows(place, found, observable)
                    found = sampled_observed_error(observable, rows, measured, limits, found, is_heavy)
                observed[observable] = found
        except _NoRows as reason:
            if place in self.estimates:
                note = str(reason).replace("no error", 'no error of "{}"')
                observed |= {own: ObservedError(note=note) for own in cell.observables if own not in observed}
            self.estimates.setdefault(place, ErrorEstimates(note=str(reason)))

    def wanted(self) -> Iterator[Work]:
        # All windows are awaited, so that as many cells as possible share a reference.
        if self.windows.open_chunks:
            return
        groups: dict[tuple[Index, Comparison], dict[str, Index]] = defaultdict(dict)
        for (place, is_of_space), study in sorted(self._studies.items()):
            for part in next(study, ()):
                if isinstance(part, Work):
                    yield part
                else:
                    groups[self.sweep.system_place(place), part].setdefault(
                        part.member_key(self._member(place, is_of_space)), place
                    )
        for (problem, part), places in groups.items():
            members = {
                place: ComparedCell.of(self._member(place, part.is_of_space)) for place in places.values()
            }
            seconds = sum(
                self.costs.run(place, len(part.paths), member.steps) for place, member in members.items()
            )
            finer_nodes = 2 ** (part.doublings * len(self.sweep.grid(problem).axes))
            seconds += self.costs.reference(problem, len(part.paths), 2 * 2**part.level * finer_nodes)
            yield self.work(CellRef(problem), replace(part, members=tuple(members.values())), seconds)
