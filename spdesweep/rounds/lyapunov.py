"""Planning the runs of `lyapunov`, for each cell and for its system of SDEs."""

from collections.abc import Iterator
from itertools import pairwise

from spdesweep.experiments.lyapunov.exponent import (
    Exponent,
    LyapunovAverage,
    exponent_of,
    reference_exponents,
    settled_exponent,
)
from spdesweep.reasons import Lack, because
from spdesweep.rounds.equations import EquationPlanner
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef, Work


class LyapunovPlanner(Planner):
    """The reference of a system of SDEs is planned by whoever has the system's first cell in its mask."""

    stage = "Lyapunov exponents"

    def __init__(self, verdicts: VerdictPlanner, equations: EquationPlanner) -> None:
        super().__init__(verdicts.results, verdicts.costs, equations.mask)
        self.verdicts, self.equations = verdicts, equations
        self.exponents: dict[Index, Exponent] = {}
        # By `Sweep.system_place`.
        self.references: dict[Index, Exponent] = {}

    def _exponent(self, place: Index, average: LyapunovAverage) -> Exponent | Work:
        paths = average.of(self.sweep.cell(place)).paths
        work = self.work(CellRef(place), average, self.costs.reference(place, paths, average.most_steps // 4))
        if record := self.result(work):
            return Exponent.from_record(record)
        return Exponent(note=FAILED_NOTE) if self.has_failed(work.key) else work

    def _reference(self, place: Index) -> Exponent | list[Work]:
        cell = self.sweep.cell(place)
        if self.equations.findings[place].verdict == "diverged":
            return Exponent(note=because(Lack.EQUATION_BLOWS_UP))
        if cell.problem.has_jumps:
            return Exponent(note=because(Lack.JUMP_UNFELT))
        limits = self.sweep.limits(cell)._replace(steps=self.sweep.most_steps)
        for pair in pairwise(reference_exponents(cell, self.sweep.spec.t_end or 0, limits)):
            coarse, fine = (self._exponent(place, average) for average in pair)
            if isinstance(coarse, Work) or isinstance(fine, Work):
                return [found for found in (coarse, fine) if isinstance(found, Work)]
            if fine.note and not fine.failure:
                return fine
            if exponent := settled_exponent(coarse, fine):
                return exponent
        return Exponent(note=because(Lack.REFERENCE_UNSETTLED))

    def is_pending(self, place: Index) -> bool:
        return place not in self.exponents or self.sweep.system_place(place) not in self.references

    def wanted(self) -> Iterator[Work]:
        judged = {ref.place for ref in self.verdicts.findings if ref.dt is None and self.mask[ref.place]}
        for place in sorted(judged - self.exponents.keys()):
            cell = self.sweep.cell(place)
            planned = exponent_of(cell, self.verdicts.findings[CellRef(place)], self.sweep.limits(cell))
            if isinstance(
                found := planned if isinstance(planned, Exponent) else self._exponent(place, planned), Work
            ):
                yield found
                continue
            self.exponents[place] = found
            if found.failure and isinstance(planned, LyapunovAverage):
                self.verdicts.count_failure(place, found._asdict(), planned.of(cell).paths)
        for place in sorted(self.equations.findings.keys() - self.references.keys()):
            if isinstance(reference := self._reference(place), Exponent):
                self.references[place] = reference
            else:
                yield from reference
