"""Planning the runs of `lyapunov`, for each cell and for its system of SDEs."""

from contextlib import suppress
from functools import partial

from spdesweep.experiments.halving import Awaited, by_halving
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
from spdesweep.sweep.tasks import CellRef


class LyapunovPlanner(Planner):
    """The reference of a system of SDEs is planned by whoever has the system's first cell in its mask."""

    stage = "Lyapunov exponents"

    def __init__(self, verdicts: VerdictPlanner, equations: EquationPlanner) -> None:
        super().__init__(verdicts.results, verdicts.costs, equations.mask)
        self.verdicts = verdicts
        self.equations = equations
        self.exponents: dict[Index, Exponent] = {}
        # By `Sweep.system_place`.
        self.references: dict[Index, Exponent] = {}

    def _exponent(self, place: Index, average: LyapunovAverage) -> Exponent | None:
        paths = average.of(self.sweep.cell(place)).paths
        work = self.work(CellRef(place), average, self.costs.reference(place, paths, average.most_steps // 4))
        if record := self.result_or_ask(work):
            return Exponent.from_record(record)
        return Exponent(note=FAILED_NOTE) if self.has_failed(work.key) else None

    def _reference(self, place: Index) -> Exponent:
        cell = self.sweep.cell(place)
        if self.equations.findings[place].verdict == "diverged":
            return Exponent(note=because(Lack.EQUATION_BLOWS_UP))
        if cell.problem.has_jumps:
            return Exponent(note=because(Lack.JUMP_UNFELT))
        limits = self.sweep.limits(cell)._replace(steps=self.sweep.most_steps)
        averages = reference_exponents(cell, self.sweep.spec.t_end or 0, limits)
        found = by_halving(averages, partial(self._exponent, place), settled_exponent, at_first=2)
        return found or Exponent(note=because(Lack.REFERENCE_UNSETTLED))

    def is_pending(self, place: Index) -> bool:
        return place not in self.exponents or self.sweep.system_place(place) not in self.references

    def _read(self) -> None:
        judged = {ref.place for ref in self.verdicts.findings if ref.dt is None and self.mask[ref.place]}
        for place in sorted(judged - self.exponents.keys()):
            cell = self.sweep.cell(place)
            planned = exponent_of(cell, self.verdicts.findings[CellRef(place)], self.sweep.limits(cell))
            if isinstance(planned, Exponent):
                self.exponents[place] = planned
            elif found := self._exponent(place, planned):
                self.exponents[place] = found
                if found.failure:
                    self.note_failure(place, found.failure, found.failed_step, planned.of(cell).paths)
        for place in sorted(self.equations.findings.keys() - self.references.keys()):
            with suppress(Awaited):
                self.references[place] = self._reference(place)
