"""Planning what gives each system of SDEs a verdict of its own, and the equation that of their limit."""

from contextlib import suppress
from functools import partial

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding
from spdesweep.experiments.equation import (
    EquationFinding,
    EquationTheory,
    Explosion,
    from_references,
    in_the_limit,
    is_worth_following,
)
from spdesweep.experiments.halving import Awaited
from spdesweep.experiments.protocol import Experiment, Record
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import DT, DX, SCHEME, THETA, Index
from spdesweep.sweep.tasks import CellRef


class EquationPlanner(Planner):
    """A system of SDEs is planned by whoever has its first cell in its mask, and a limit with the finest."""

    stage = "equations' verdicts"

    def __init__(self, windows: WindowPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.references = VerdictPlanner(windows)
        self.references.errors = self.errors
        # By `Sweep.system_place`. The limits are by that of the finest mesh.
        self.findings: dict[Index, EquationFinding] = {}
        self.limits: dict[Index, EquationFinding] = {}
        firsts = mask.take([0], SCHEME).take([0], THETA).take([0], DT)
        self._places = list(map(tuple, np.argwhere(firsts).tolist()))

    def _finest(self, place: Index) -> Index:
        return self.sweep.system_place((*place[:DX], 0))

    def _wants_limit(self, place: Index) -> bool:
        return self.sweep.spec.reference == "equation" and not self.sweep.missing_limit(place)

    def knows(self, place: Index) -> bool:
        """Tell whether `of_reference` is final."""
        if self._wants_limit(place):
            return self._finest(place) in self.limits
        return self.sweep.system_place(place) in self.findings

    def of_system(self, place: Index) -> EquationFinding:
        return self.findings.get(self.sweep.system_place(place), EquationFinding())

    def of_finest(self, place: Index) -> EquationFinding:
        """Return what is known on the finest mesh that was tried, or in the limit."""
        return self.limits.get(self._finest(place)) or self.of_system(self._finest(place))

    def of_reference(self, place: Index) -> EquationFinding:
        """Return the finding of what the sweep's `reference` names."""
        if self._wants_limit(place):
            return self.limits.get(self._finest(place), EquationFinding())
        return self.of_system(place)

    def _record(self, ref: CellRef, experiment: Experiment, seconds: float) -> Record | None:
        return self.result_or_ask(self.work(ref, experiment, seconds))

    def _reference(self, ref: CellRef, dt: float) -> Finding | None:
        return self.references.probe(ref._replace(dt=dt, is_reference=True), self.lacking)

    def _explosion(self, ref: CellRef, dt: float, search: Explosion) -> float | None:
        seconds = self.costs.reference(ref.place, search.paths, search.time / dt)
        record = self._record(ref._replace(dt=dt, is_reference=True), search, seconds)
        return float(record["time"]) if record else None

    def _on_mesh(self, place: Index, doublings: int) -> EquationFinding | None:
        ref = CellRef(place, doublings=doublings)
        cell = self.sweep.cell(*ref)
        if not (record := self._record(ref, EquationTheory(), 0.02 + 1e-7 * min(cell.unknowns, 256) ** 3)):
            return None
        if record["verdict"]:
            return EquationFinding.of_theory(record)
        if doublings and not is_worth_following(cell):
            return EquationFinding()
        limits = self.sweep.limits(cell)._replace(steps=self.sweep.most_steps)
        with suppress(Awaited):
            return from_references(cell, limits, partial(self._reference, ref), partial(self._explosion, ref))
        return None

    def is_pending(self, place: Index) -> bool:
        return not self.knows(place)

    def _read(self) -> None:
        for place in self._places:
            if place not in self.findings and (found := self._on_mesh(place, 0)):
                self.findings[place] = found
            is_due = place == self._finest(place) and place in self.findings and place not in self.limits
            if is_due and self._wants_limit(place):
                cell = self.sweep.cell(place)
                with suppress(Awaited):
                    self.limits[place] = in_the_limit(cell, self.sweep.end, partial(self._on_mesh, place))
