"""Planning each problem's recommended cell: the cheapest candidate that fresh paths confirm."""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.comparison import ComparedCell, Plan, comparisons
from spdesweep.experiments.accuracy.intervals import factor_to_pass
from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.contractivity.verdicts import FAILED, NOT_COMPUTED, NOT_CONTRACTING
from spdesweep.experiments.overshoot import overshoot_of
from spdesweep.experiments.protocol import Record
from spdesweep.rounds.accuracy import AccuracyPlanner, CellErrors, Steps, Study
from spdesweep.rounds.equations import EquationPlanner
from spdesweep.rounds.judge import Judge
from spdesweep.rounds.planner import Planner
from spdesweep.sweep.dimensions import DT, Index
from spdesweep.sweep.step_cost import path_seconds

# Without `max_paths`, a confirmation may take this many times `paths`, or about this long if that is more.
_LEAST_GROWTH = 4
_SECONDS = 240.0
_MOST_PATHS = 2**20
# With fewer paths, two standard errors would not make a 95% interval.
_FEWEST_PATHS = 32


class Hindrance(StrEnum):
    """What keeps a cell from being recommended, whatever its errors. The first that applies is named."""

    PENDING = "pending"
    EQUATION_BLOWS_UP = "equation blows up"
    HAS_FAILED = "has failed"
    ENDS_LATE = "ends late"
    INVENTS_CONTRACTION = "invents contraction"
    NOT_KNOWN_TO_CONTRACT = "not known to contract"
    MAY_OVERSHOOT = "may overshoot"


class Confirmation(NamedTuple):
    """A candidate's errors on the last paths that were drawn for it."""

    errors: CellErrors
    passes: bool = False
    # The paths that it would take to pass, if they are past the limit.
    needed: int = 0


class RecommendationPlanner(Planner):
    """A problem is planned by whoever has all its cells in its mask."""

    stage = "recommendations"

    def __init__(self, accuracy: AccuracyPlanner, equations: EquationPlanner, judge: Judge) -> None:
        super().__init__(accuracy.results, accuracy.costs, accuracy.mask)
        self.accuracy = accuracy
        self.equations = equations
        self.judge = judge
        self.tolerance = self.sweep.spec.accuracy or 0.0
        self.recommended: set[Index] = set()
        # The cells of the problems whose choice is made.
        self._decided: set[Index] = set()
        self._confirmations: dict[Index, Study[Confirmation]] = {}
        self._sizes: dict[Index, np.ndarray] = {}

    def take(self, place: Index, window: Record) -> None:
        self._sizes[place] = abs(window["state_range"]).max(axis=-1)

    def confirmation(self, place: Index) -> Confirmation | None:
        study = self._confirmations.get(place)
        return study.found if study else None

    def errors_of(self, place: Index) -> CellErrors | None:
        """Return a cell's errors on the last paths that were drawn for it."""
        confirmation = self.confirmation(place)
        return confirmation.errors if confirmation else self.accuracy.cells.get(place)

    def cost(self, place: Index) -> float:
        errors = self.accuracy.cells.get(place)
        return path_seconds(self.sweep.cell(place), errors.iterations if errors else None)

    def hindrance(self, place: Index) -> Hindrance | None:
        verdict = self.judge.finding(place).reason.verdict
        equation = self.equations.of_reference(place)
        if equation.verdict == "diverged" and equation.time < self.sweep.end:
            return Hindrance.EQUATION_BLOWS_UP
        if verdict in (*FAILED, *NOT_COMPUTED):
            return Hindrance.HAS_FAILED
        if self.sweep.ends_late[place[DT:]]:
            return Hindrance.ENDS_LATE
        if equation.verdict in NOT_CONTRACTING and verdict == "contractive":
            return Hindrance.INVENTS_CONTRACTION
        if equation.verdict == "contractive" and verdict != "contractive":
            return Hindrance.NOT_KNOWN_TO_CONTRACT
        overshoot = overshoot_of(self.sweep.cell(place), self._sizes[place])
        return Hindrance.MAY_OVERSHOOT if overshoot and overshoot.is_within_reach else None

    def _most_paths(self, place: Index, plan: Plan) -> int:
        cell = self.sweep.cell(place)
        if self.sweep.spec.max_paths:
            return self.sweep.limits(cell).paths
        members = {place: ComparedCell.of(cell)}
        seconds = sum(self.accuracy.seconds(place, part, members) for part in comparisons(cell, plan))
        affordable = min(2 ** math.floor(math.log2(plan.paths * _SECONDS / seconds)), _MOST_PATHS)
        return max(int(affordable), _LEAST_GROWTH * cell.paths, _FEWEST_PATHS, plan.paths)

    def _confirm(self, place: Index) -> Steps[Confirmation]:
        """Draw fresh paths, as many as the claim needs, until the cell passes or cannot be expected to.

        Each round's size is fixed before its paths are drawn, and it is judged on those alone.
        """
        errors = self.accuracy.cells[place]
        is_fresh = errors.plan is None or not self.sweep.cell(place).is_random
        while not (is_fresh and all(share.upper <= self.tolerance for share in errors.shares)):
            # The true errors may well be a standard error smaller, or larger.
            hoped, feared = (factor_to_pass(errors.shares, self.tolerance, shift) for shift in (-1, 1))
            if hoped == math.inf or errors.plan is None:
                return Confirmation(errors)
            plan = errors.plan
            most = self._most_paths(place, errors.plan)
            factor = max(min(feared, max(2 * hoped, _LEAST_GROWTH)), 1 + is_fresh)
            if hoped * plan.paths > most or (is_fresh and plan.paths >= most):
                return Confirmation(errors, needed=rounded_up(factor * plan.paths))
            paths = min(max(int(factor * plan.paths), _FEWEST_PATHS), most)
            fresh = plan._replace(paths=paths, first_path=plan.first_path + plan.paths)
            errors = replace((yield from self.accuracy.study(place, fresh)), iterations=errors.iterations)
            is_fresh = True
        return Confirmation(errors, passes=True)

    def _candidates(self, places: list[Index]) -> Iterator[Index]:
        """Yield the cells that may pass, the cheapest first. Of equal costs the smaller error wins."""
        if self.sweep.spec.stated_reference:
            return iter(())
        errors = {place: self.accuracy.cells[place] for place in places}
        hopeful = [own for own in places if factor_to_pass(errors[own].shares, self.tolerance, -1) < math.inf]
        hopeful.sort(key=lambda place: (self.cost(place), errors[place].estimates.relative.value))
        return (place for place in hopeful if not self.hindrance(place))

    def _choose(self, places: list[Index]) -> Study[Confirmation] | None:
        """Go through a problem's candidates, and return the confirmation that has to be waited for."""
        for place in self._candidates(places):
            if place not in self._confirmations:
                self._confirmations[place] = Study(place, self._confirm(place))
            study = self._confirmations[place]
            if study.lacking():
                return study
            if study.found and study.found.passes:
                self.recommended.add(place)
                break
        self._decided.update(places)
        return None

    def _is_ready(self, places: list[Index]) -> bool:
        return all(
            place in self.accuracy.cells
            and not self.judge.verdicts.is_pending(place)
            and (self.equations.knows(place) or not self.sweep.spec.contractivity)
            for place in places
        )

    def is_pending(self, place: Index) -> bool:
        return place not in self._decided

    def _read(self) -> None:
        # A path that fails in another study can still move a choice, so each is made anew.
        self.recommended.clear()
        self._decided.clear()
        problems = (places for places in self.sweep.choices() if self._is_ready(places))
        self.lacking += self.accuracy.works(filter(None, [self._choose(places) for places in problems]))
