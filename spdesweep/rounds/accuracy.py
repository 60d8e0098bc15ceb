"""Planning the comparisons of `accuracy`, whose reference is refined until its own error hardly counts.

No observable has a say in a cell's reference, so adding one changes none of its other errors.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    ComparedCell,
    Comparison,
    Plan,
    comparisons,
    finer,
    space_study_cell,
)
from spdesweep.experiments.accuracy.estimates import check_reference, first_plan, sampled_errors
from spdesweep.experiments.accuracy.exact import ExactErrors, exact_estimates, exact_observed_error
from spdesweep.experiments.accuracy.intervals import Estimate
from spdesweep.experiments.accuracy.measured import ErrorEstimates, Measured, amplification_of
from spdesweep.experiments.accuracy.observed import ObservedError, sampled_observed_error
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.linear_means import (
    has_exact_errors,
    noise_lipschitz,
    reaction_slope,
    recursion_seconds,
)
from spdesweep.experiments.observables.exact import with_exact_observables
from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import may_be_heavy
from spdesweep.model.cell import Cell, Status
from spdesweep.reasons import Lack, Notes, because
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.stated import StatedReference
from spdesweep.sweep.tasks import CellRef, Work
from spdesweep.symbolic.expressions import Expr

# The reasons for which only the mean square is missing.
_LEAVE_A_MEDIAN = {Lack.HEAVY_TAIL, Lack.REFERENCE_MOVES}
# A reference this much too inexact is still nearer than the median error, whose interval holds its doubt.
_MOST_MEDIAN_EXCESS = 5.0

Found = TypeVar("Found")
# The comparisons that a cell still lacks, or other work.
Lacking = list[Comparison] | list[Work]
# A study yields what it lacks, and is resumed once the workers have had their turn.
Steps = Generator[Lacking, None, Found]


class Study(Generic[Found]):
    """The study of one cell, as far as the records take it."""

    def __init__(self, place: Index, steps: Steps[Found]) -> None:
        self.place = place
        self._steps = steps
        self.found: Found | None = None

    def lacking(self) -> Lacking:
        try:
            return next(self._steps) if self.found is None else []
        except StopIteration as ended:
            self.found = ended.value
            return []


@dataclass
class CellErrors:
    estimates: ErrorEstimates = field(default_factory=ErrorEstimates)
    observed: dict[Expr, ObservedError] = field(default_factory=dict)
    # The last plan along which an error was sampled, if any was.
    plan: Plan | None = None
    # The mean number of each of the `ITERATIONS` in one step, if they were counted.
    iterations: np.ndarray | None = None
    median: Estimate = field(default_factory=Estimate)

    @property
    def shares(self) -> list[Estimate]:
        """List the errors that must meet the tolerance: over time, at the end, and the observables'."""
        estimates = self.estimates
        observed = (error.relative for error in self.observed.values())
        return [estimates.relative, estimates.strong.over(estimates.reference_norm), *observed]


class Slopes(NamedTuple):
    """The largest one-sided Lipschitz constant of R, and the largest L, that some paths have met."""

    one_sided: float
    lipschitz: float


class _NoResult(Exception):
    def __init__(self, reason: Notes) -> None:
        self.reason = reason


class AccuracyPlanner(Planner):
    stage = "errors"

    def __init__(self, windows: WindowPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.windows = windows
        self.cells: dict[Index, CellErrors] = {}
        # With `reference: equation`, the errors of each system of SDEs, by `Sweep.system_place`.
        self.of_space: dict[Index, CellErrors] = {}
        self.slopes: dict[Index, Slopes] = {}
        self._studies: dict[tuple[Index, bool], Study[CellErrors]] = {}
        self._is_of_equation = self.sweep.spec.reference == "equation"
        stated = self.sweep.spec.stated_reference
        self._stated = stated and StatedReference(self.sweep, stated)

    def _without_errors(self, place: Index, reason: Notes) -> None:
        observed = dict.fromkeys(self.sweep.cell(place).observables, ObservedError())
        self.cells[place] = CellErrors(ErrorEstimates(note=reason), observed)

    def take(self, place: Index, window: Record) -> None:
        if not self.mask[place] or place in self.cells or place in self.slopes:
            return
        if self._is_of_equation and (reason := self.sweep.missing_limit(place)):
            self._without_errors(place, reason)
            return
        if self._is_of_equation and place == self.sweep.system_place(place):
            self._studies[place, True] = Study(place, self._space_study(place))
        if window["status"] == Status.ERROR:
            self._without_errors(place, FAILED_NOTE)
        elif window["failure"]:
            self._without_errors(place, because(Lack.PATH_FAILED, time=window["failure_time"]))
        else:
            self.slopes[place] = Slopes(float(window["u_one_sided"]), float(window["u_lipschitz"]))
            self._studies[place, False] = Study(place, self.study(place))

    def _member(self, place: Index, is_of_space: bool) -> Cell:
        cell = self.sweep.cell(place)
        return space_study_cell(cell, self.sweep.end) if is_of_space else cell

    def _rows(self, place: Index, plan: Plan, observable: Expr | None = None) -> Steps[list[Record]]:
        """Wait for the records of all batches of a plan."""
        cell = self._member(place, plan.is_of_space)
        keys = {part: part.member_key(cell, observable) for part in comparisons(cell, plan)}
        while lacking := [part for part, key in keys.items() if not self.records.first(key)]:
            if any(self.has_failed(keys[part]) for part in lacking):
                raise _NoResult(FAILED_NOTE)
            yield lacking
        rows = list(filter(None, map(self.records.first, keys.values())))
        if failed := [row for row in rows if row["failure"]]:
            first = min(failed, key=lambda row: row["failed_step"])
            self.note_failure(place, first["failure"], first["failed_step"], plan.paths)
            raise _NoResult(because(Lack.PATH_FAILED, time=first["failed_step"] * cell.dt))
        return rows

    def _exact(self, place: Index) -> Steps[CellErrors]:
        """Take what a linear problem's recursion gives."""
        cell = self.sweep.cell(place)
        experiment = ExactErrors()
        while not all(rows := list(map(self.records.first, keys := experiment.record_keys(cell)))):
            if self.has_failed(keys[rows.index(None)]):
                raise _NoResult(FAILED_NOTE)
            seconds = 4 * recursion_seconds(cell) + 1e-7 * cell.unknowns**4
            yield [self.work(CellRef(place), experiment, seconds)]
        own, *others = filter(None, rows)
        if not (estimates := exact_estimates(cell, own)):
            return CellErrors()
        pairs = zip(with_exact_observables(cell).observables, others, strict=True)
        return CellErrors(
            estimates, {tree: exact_observed_error(cell, tree, row, own) for tree, row in pairs}
        )

    def _sample(
        self, place: Index, errors: CellErrors, start: Plan | ErrorEstimates, limits: Limits, slopes: Slopes
    ) -> Steps[None]:
        """Fill in the errors that are not known, with finer references and more paths where needed."""
        found: Plan | ErrorEstimates | None = start
        while isinstance(found, Plan):
            errors.plan = plan = found
            cell = self._member(place, plan.is_of_space)
            rows = yield from self._rows(place, plan)
            errors.iterations = _iterations(cell, plan, rows)
            is_heavy = may_be_heavy(slopes.lipschitz, cell.steps * cell.dt)
            # Against a stated reference, the errors speak of the paths that were drawn and of no others.
            measured = Measured(cell, plan, rows, 0.0 if plan.stated else amplification_of(cell, *slopes))
            if (found := check_reference(measured, limits)) is None and not errors.estimates.is_known:
                found = sampled_errors(measured, limits, is_heavy)
        if found and found.note:
            raise _NoResult(found.note)
        errors.estimates = found or errors.estimates
        for observable in (own for own in cell.observables if own not in errors.observed):
            error: ObservedError | Plan = measured.plan
            while isinstance(error, Plan):
                errors.plan = errors.plan and max(errors.plan, error, key=lambda own: own.paths)
                rows = yield from self._rows(place, error, observable)
                error = sampled_observed_error(observable, rows, measured, limits, error, is_heavy)
            errors.observed[observable] = error

    def _median(self, place: Index, errors: CellErrors, plan: Plan, limits: Limits) -> Steps[None]:
        """Fill in the median error, with a finer reference where that of the mean square does not serve."""
        cell = self.sweep.cell(place)
        while True:
            rows = yield from self._rows(place, plan)
            errors.iterations = _iterations(cell, plan, rows)
            median, excess = Measured(cell, plan, rows, 0.0).median()
            further = plan if excess <= 1 or plan.stated else finer(cell, plan, limits, excess)
            if further == plan or (errors.plan and errors.estimates.is_known):
                errors.median = median if excess <= _MOST_MEDIAN_EXCESS else Estimate()
                return
            plan = further

    def _space_study(self, place: Index) -> Steps[CellErrors]:
        cell = self._member(place, True)
        errors = CellErrors()
        start = first_plan(cell, limits := self.sweep.limits(cell), True)
        start = start._replace(is_of_space=True) if isinstance(start, Plan) else start
        slopes = Slopes(reaction_slope(cell), noise_lipschitz(cell))
        if math.isinf(slopes.one_sided) and place in self.slopes:
            slopes = slopes._replace(one_sided=self.slopes[place].one_sided)
        try:
            yield from self._sample(place, errors, start, limits, slopes)
        except _NoResult as ended:
            errors.estimates = ErrorEstimates(note=ended.reason)
        return errors

    def study(self, place: Index, start: Plan | None = None) -> Steps[CellErrors]:
        """Find a cell's errors, beginning with this plan if one is given."""
        cell = self.sweep.cell(place)
        errors = CellErrors()
        limits = self.sweep.limits(cell)
        if start:
            limits = limits._replace(paths=max(limits.paths, start.paths))
        if self._stated:
            start = Plan(0, cell.paths, stated=self._stated.of(cell))
        first = start or first_plan(cell, limits, self._is_of_equation)
        try:
            if has_exact_errors(cell) and self.sweep.spec.reference == "mesh":
                errors = yield from self._exact(place)
            if not errors.estimates.is_known or errors.observed.keys() != set(cell.observables):
                yield from self._sample(place, errors, first, limits, self.slopes[place])
        except _NoResult as ended:
            if errors.estimates.is_known:
                errors.observed = (
                    dict.fromkeys(cell.observables, ObservedError(note=ended.reason)) | errors.observed
                )
            else:
                errors.estimates = ErrorEstimates(note=ended.reason)
        errors.observed = {own: errors.observed.get(own, ObservedError()) for own in cell.observables}
        if isinstance(first, Plan) and {note.code for note in errors.estimates.note} <= _LEAVE_A_MEDIAN:
            with suppress(_NoResult):
                yield from self._median(place, errors, errors.plan or first, limits)
        return errors

    def works(self, studies: Iterable[Study]) -> Iterator[Work]:
        """Take these studies as far as they go. The cells that lack the same comparison share it."""
        groups: dict[tuple[Index, Comparison], dict[str, Index]] = defaultdict(dict)
        for study in studies:
            for part in study.lacking():
                if isinstance(part, Work):
                    yield part
                else:
                    key = part.member_key(self._member(study.place, part.is_of_space))
                    groups[self.sweep.system_place(study.place), part].setdefault(key, study.place)
        for (system, part), places in groups.items():
            members = {own: ComparedCell.of(self._member(own, part.is_of_space)) for own in places.values()}
            seconds = self.seconds(system, part, members)
            yield self.work(CellRef(system), replace(part, members=tuple(members.values())), seconds)

    def seconds(self, system: Index, part: Comparison, members: Mapping[Index, ComparedCell]) -> float:
        paths = len(part.paths)
        cell = self.sweep.cell(system)
        finer_nodes = Plan(0, 0, part.doublings, stated=part.stated).finest(cell).size / cell.grid.size
        of_members = sum(self.costs.run(place, paths, member.steps) for place, member in members.items())
        return float(of_members + self.costs.reference(system, paths, 2 * 2**part.level * finer_nodes))

    def is_pending(self, place: Index) -> bool:
        has_space_study = (self.sweep.system_place(place), True) in self._studies
        return place not in self.cells or has_space_study

    def _read(self) -> None:
        # All windows are awaited, so that as many cells as possible share a reference.
        if self.windows.open_chunks:
            return
        self.lacking += self.works(study for _, study in sorted(self._studies.items()))
        for (place, is_of_space), study in list(self._studies.items()):
            if study.found:
                (self.of_space if is_of_space else self.cells)[place] = study.found
                del self._studies[place, is_of_space]


def _iterations(cell: Cell, plan: Plan, rows: Iterable[Record]) -> np.ndarray:
    return np.asarray(np.sum([row["iterations"] for row in rows], axis=0) / (plan.paths * cell.steps))
