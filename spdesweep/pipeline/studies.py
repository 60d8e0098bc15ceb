"""What is known of the errors and invariant measures of a sweep's cells, and the work that is left."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

from spdesweep.config.sweep import Index
from spdesweep.longrun.findings import Finding
from spdesweep.problem.model import digest_of
from spdesweep.studies import accuracy, stationary
from spdesweep.studies.accuracy import Comparison, Errors, Member
from spdesweep.studies.stationary import Measure, Survey
from spdesweep.sweep.tasks import Spot, Work
from spdesweep.sweep.windows import Windows


class Studies:
    def __init__(self, windows: Windows) -> None:
        self.sweep, self.records, self.costs = windows.sweep, windows.records, windows.costs
        self.errors: dict[Index, Errors] = {}
        self.measures: dict[Index, Measure] = {}
        # By `Sweep.system_place`.
        self.references: dict[Index, Measure] = {}
        self.faults: dict[str, str] = {}
        self._levels: dict[Index, int] = {}
        self._surveys: dict[Index, dict[Index, Survey]] = defaultdict(dict)

    def _fault(self, key: str) -> str:
        if reason := self.records.error(key):
            self.faults[key] = reason
        return "The computation failed. A rerun tries again." if reason else ""

    def _lacking(self, place: Index) -> list[Comparison]:
        """Go up the levels for as long as their results are there."""
        cell, end = self.sweep.cell(place), self.sweep.end
        while True:
            level = self._levels.setdefault(place, accuracy.first_level(cell, end))
            rows = {part: self.records.row(part.key(cell)) for part in accuracy.comparisons(cell, end, level)}
            if lacking := [part for part, row in rows.items() if row is None]:
                return lacking
            last = accuracy.last_level(cell, end, self.sweep.limits(cell))
            found = accuracy.assess(cell, list(filter(None, rows.values())), level, last)
            if isinstance(found, Errors):
                self.errors[place] = found
                return []
            self._levels[place] = found

    def of_accuracy(self, has_finished: Mapping[Index, bool]) -> Iterator[Work]:
        """From whether each cell's window ran to its end."""
        groups: dict[tuple[Index, Comparison], dict[str, list[Index]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for place in sorted(has_finished.keys() - self.errors.keys()):
            if not has_finished[place]:
                self.errors[place] = Errors(note="There is no error: a path failed before t_end.")
                continue
            for part in self._lacking(place):
                groups[self.sweep.system_place(place), part][part.key(self.sweep.cell(place))].append(place)
        for (problem, part), by_key in groups.items():
            key, places = digest_of(*by_key), [equal[0] for equal in by_key.values()]
            if note := self._fault(key):
                self.errors |= {place: Errors(note=note) for equal in by_key.values() for place in equal}
                continue
            members = tuple(Member.of(self.sweep.cell(place)) for place in places)
            seconds = sum(
                self.costs.run(p, len(part.paths), m.steps) for p, m in zip(places, members, strict=True)
            )
            seconds += self.costs.reference(problem, len(part.paths), 2 * 2**part.level)
            yield Work("errors", key, Spot(problem), seconds, replace(part, members=members))

    def _measure(self, place: Index, survey: Survey) -> Measure | Work:
        key = survey.key(self.sweep.cell(place))
        if row := self.records.row(key):
            return Measure.from_row(row)
        if note := self._fault(key):
            return Measure(note=note)
        return Work(
            "survey", key, Spot(place), self.costs.reference(place, survey.paths, survey.likely_steps), survey
        )

    def _reference(self, problem: Index) -> Iterator[Work]:
        from spdesweep.studies.exact import exact_measure  # Only this needs the theory.

        cell = self.sweep.cell(problem)
        if exact := exact_measure(cell):
            self.references[problem] = exact
            return
        surveys = stationary.references(cell, list(self._surveys[problem].values()), self.sweep.limits(cell))
        for pair in pairwise(surveys):
            coarse, fine = (self._measure(problem, survey) for survey in pair)
            if isinstance(coarse, Work) or isinstance(fine, Work):
                yield from (found for found in (coarse, fine) if isinstance(found, Work))
                return
            if measure := stationary.converged(coarse, fine):
                self.references[problem] = measure
                return
        self.references[problem] = Measure(
            note="There is no bias: the reference did not settle. Raise max_steps."
        )

    def of_stationary(self, findings: Mapping[Index, Finding], undecided: set[Index]) -> Iterator[Work]:
        """A reference waits until no cell of its problem is `undecided`."""
        for place in sorted(findings.keys() - self.measures.keys()):
            cell = self.sweep.cell(place)
            found: Survey | Measure | Work = stationary.survey_of(
                cell, findings[place], self.sweep.limits(cell)
            )
            if isinstance(found, Survey):
                self._surveys[self.sweep.system_place(place)][place] = found
                found = self._measure(place, found)
            if isinstance(found, Work):
                yield found
            else:
                self.measures[place] = found
        for problem in sorted(
            self._surveys.keys() - self.references.keys() - set(map(self.sweep.system_place, undecided))
        ):
            yield from self._reference(problem)
