"""Planning `accuracy` as a mapping: each problem's own means, and the cheapest cell that gets them right."""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from spdesweep.config.accuracy import Tolerance
from spdesweep.experiments.accuracy.intervals import INTERVAL, Estimate
from spdesweep.experiments.means.chain import Chain
from spdesweep.experiments.means.difference import HAVING, VALUE
from spdesweep.experiments.means.estimator import Combination
from spdesweep.experiments.means.levels import Level
from spdesweep.experiments.means.sample import Sample
from spdesweep.experiments.overshoot import overshoot_of
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Status
from spdesweep.reasons import NO_NOTES, Lack, Notes, Quantity, because
from spdesweep.rounds.multilevel import Drawing, Levels, OutOfReach
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import DT, Index
from spdesweep.sweep.step_cost import path_seconds
from spdesweep.sweep.tasks import Work
from spdesweep.symbolic.expressions import Expr

# A cell is sampled down to a standard error of this share of its tolerance. Nearer to the tolerance, a dearer
# cell is the quicker to confirm. Only where none is left is the second share taken.
_RESOLUTION = 1 / 5
_LAST_RESOLUTION = 1 / 20
# A mean over fewer paths has no interval. An event that so many paths have not met is given up.
_FEWEST_VALUES = 8
_PATHS_IN_VAIN = 100_000
_SIGNIFICANT = 3.0


def _lacks_paths_for_tail(sum_: Combination) -> bool:
    return any(sample.paths < sample.paths_for_tail(sum_.observable) for sample in sum_.weights)


def honest(sum_: Combination) -> Estimate:
    """Return the estimate, or NaN where its interval cannot be trusted."""
    grows = any(rest.stalled_at >= 1 for rest in sum_.rests.values())
    has_failed = any(sample.failures.any() for sample in sum_.weights)
    values = min(sample.paths * sample.sums[sum_.observable].mean[HAVING] for sample in sum_.weights)
    is_seldom = values < _FEWEST_VALUES and sum_.centre.share != 1 and next(iter(sum_.weights)).like.is_random
    return Estimate() if grows or has_failed or is_seldom or _lacks_paths_for_tail(sum_) else sum_.estimate


class Compared(NamedTuple):
    """A cell beside the nearest level of its chain."""

    chain: Chain
    sample: Sample


class MeanStudy:
    """The study of one problem. Its attributes hold what is known so far."""

    def __init__(self, planner: "MeanPlanner", places: list[Index]) -> None:
        self.planner = planner
        self.sweep = sweep = planner.sweep
        self.places = places
        self.levels = Levels(planner, places[0])
        self.observables = sweep.observables(places[0])
        self.tolerances = {
            name: own for name, own in sweep.spec.tolerances.items() if name in self.observables
        }
        self.chain: Chain | None = None
        self.compared: dict[Index, Compared] = {}
        self.recommended: Index | None = None
        # Why a mean or a cell's error is missing, or not as exact as was asked.
        self.note = NO_NOTES
        self.notes: dict[Index, Notes] = {}
        self.seeks_means = True
        self.is_over = False
        self._steps = self._study()

    def lacking(self) -> list[Work]:
        works = next(self._steps, None)
        self.is_over = works is None
        return works or []

    def allowed(self, name: str) -> float:
        assert self.chain
        return self.tolerances[name].allowed(self.chain.mean(self.observables[name]).estimate.value)

    def cost(self, place: Index) -> float:
        cell = self.sweep.cell(place)
        if place not in self.compared or not (sample := self.compared[place].sample).paths:
            return path_seconds(cell)
        return path_seconds(cell, next(iter(sample.sums.values())).iterations / (sample.paths * cell.steps))

    def hindrance(self, place: Index) -> Hindrance | None:
        if place in self.planner.failed or self.planner.failures.get(place):
            return Hindrance.HAS_FAILED
        if self.sweep.ends_late[place[DT:]]:
            return Hindrance.ENDS_LATE
        overshoot = overshoot_of(self.sweep.cell(place), self.planner.sizes[place])
        return Hindrance.MAY_OVERSHOOT if overshoot and overshoot.is_within_reach else None

    def _end_of(self, place: Index) -> float:
        cell = self.sweep.cell(place)
        is_on_time = math.isclose(cell.steps * cell.dt, self.sweep.end, rel_tol=1e-9)
        return self.sweep.end if is_on_time else cell.steps * cell.dt

    def _check_samples(self, chain: Chain) -> None:
        for sample in chain.samples:
            if sample.failures.any():
                raise OutOfReach(because(Lack.REFERENCE_FAILS, steps=sample.cell.steps))
            for name in self.tolerances:
                if not np.isfinite(sample.sums[self.observables[name]].products).all():
                    raise OutOfReach(because(Lack.NOT_FINITE, name=name))

    def _seldom_met(self, sum_: Combination) -> dict[Sample, float]:
        """Return more paths for the samples in which too few have a value."""
        wanted = {}
        for sample in sum_.weights:
            share = sample.sums[sum_.observable].mean[HAVING]
            if share < 1 and share * sample.paths < (_FEWEST_VALUES if sample.like.is_random else 1):
                if not sample.like.is_random or sample.paths >= min(_PATHS_IN_VAIN, self.levels.most_paths):
                    raise OutOfReach(because(Lack.SELDOM_MET))
                wanted[sample] = 4.0 * sample.paths
        return wanted

    def _aim_of_mean(self, chain: Chain, tolerance: Tolerance, observable: Expr) -> float:
        """Return the standard error to aim at. While a mean may be 0, its upper end stands for its size."""
        mean = chain.mean(observable)
        estimate = mean.estimate
        if abs(estimate.value) > _SIGNIFICANT * estimate.se or tolerance.absolute:
            return tolerance.allowed(estimate.value) / INTERVAL
        sums = chain.root.sums[observable]
        spread = math.sqrt(chain.root.variance(observable, mean.centre, VALUE))
        is_lost = estimate.se <= tolerance.relative * spread / INTERVAL and sums.low < 0 < sums.high
        is_never_met = sums.low == sums.high and (sums.paths >= _PATHS_IN_VAIN or not estimate.se)
        if is_lost or is_never_met or (not spread and not estimate.value):
            raise OutOfReach(because(Lack.MEAN_IS_ZERO))
        return max(tolerance.allowed(estimate.upper) / INTERVAL, estimate.se / 3)

    def _find_means(self, chain: Chain) -> Drawing:
        trees = [self.observables[name] for name in self.tolerances]
        while True:
            self._check_samples(chain)
            if seldom := {own: n for tree in trees for own, n in self._seldom_met(chain.mean(tree)).items()}:
                yield from self.levels.draw(seldom)
                continue
            aims = [
                (chain.mean(tree), self._aim_of_mean(chain, tolerance, tree))
                for tree, tolerance in zip(trees, self.tolerances.values(), strict=True)
            ]
            if not (aims := [(own, aim) for own, aim in aims if not honest(own).se <= aim]):
                return
            base = chain.best_base(max(aims, key=lambda own: own[0].estimate.se / own[1])[0].observable)
            if base == chain.base:
                yield from self.levels.improve(chain, aims)
            else:
                yield from self.levels.begin([chain.sample_of(chain.levels[base], None)])
                chain.base = base

    def _compare(self) -> Drawing:
        """Draw the first paths of each cell beside its nearest level."""
        compared = {}
        for place in self.places:
            if place in self.planner.failed:
                self.notes[place] = self.planner.failed[place]
                continue
            cell = self.sweep.cell(place)
            try:
                chain = yield from self.levels.chain_of(cell, self._end_of(place))
            except OutOfReach as ended:
                self.notes[place] = ended.reason
                continue
            level = Level.of(cell)
            chain = chain.copy()
            with suppress(OutOfReach):
                chain = chain.reaching(level)
            compared[place] = Compared(chain, chain.sample_of(level, chain.nearest(level)))
        yield from self.levels.begin(
            sample for own in compared.values() for sample in (own.sample, *own.chain.samples)
        )
        self.compared = compared
        for place in compared:
            self._note_failure(place)

    def _note_failure(self, place: Index) -> None:
        sample = self.compared[place].sample
        (kind, step), (of_level, _) = sample.failures.tolist()
        if kind:
            self.planner.note_failure(place, kind, step, sample.paths)
            self.notes[place] = because(Lack.PATH_FAILED, time=step * sample.cell.dt)
        elif of_level:
            self.notes[place] = because(Lack.REFERENCE_FAILS, steps=sample.cell.steps)

    def _aims_of_cell(self, place: Index, resolution: float) -> list[tuple[Combination, float]] | None:
        """List the errors that are still open, with their aims. Return None if the cell cannot pass."""
        chain, sample = self.compared[place]
        aims = []
        for name in self.tolerances:
            error = chain.error(self.observables[name], sample)
            estimate = error.estimate
            allowed = self.allowed(name)
            if honest(error).upper <= allowed:
                continue
            least = resolution * allowed
            # The true error may well be a standard error smaller.
            has_hope = abs(estimate.value) - estimate.se + INTERVAL * least < allowed
            if not has_hope or (honest(error).se <= least):
                return None
            aim = np.clip(
                (allowed - abs(estimate.value)) / (INTERVAL + 0.5), estimate.se / 3, estimate.se / 1.4
            )
            aims.append((error, max(float(aim), least)))
        return aims

    def _open_cells(self, resolution: float) -> Iterator[tuple[Index, list[tuple[Combination, float]]]]:
        for place in sorted(self.compared, key=self.cost):
            if place not in self.notes and not self.hindrance(place):
                aims = self._aims_of_cell(place, resolution)
                yield from [] if aims is None else [(place, aims)]

    def _choose(self, resolution: float) -> Drawing:
        """Sample the cheapest cell that may pass, until one does or none may."""
        while found := next(self._open_cells(resolution), None):
            place, aims = found
            if not aims:
                self.recommended = place
                return
            chain = self.compared[place].chain
            try:
                seldom = {own: n for error, _ in aims for own, n in self._seldom_met(error).items()}
                yield from self.levels.draw(seldom) if seldom else self.levels.improve(chain, aims)
                self._check_samples(chain)
                self._note_failure(place)
            except OutOfReach as ended:
                self.notes[place] = ended.reason

    def _main_chain(self) -> Generator[list[Work], None, Chain]:
        """Return the chain of the finest cell that ends on time, or else one that does."""
        on_time = [place for place in self.places if self._end_of(place) == self.sweep.end]
        cell = self.sweep.cell(min(on_time or self.places, key=lambda place: place[DT:][::-1]))
        if not on_time:
            cell = Level.of(cell)._replace(steps=1).cell(cell, self.sweep.end, self.levels.is_of_equation)
        return (yield from self.levels.chain_of(cell, self.sweep.end))

    def _study(self) -> Drawing:
        if self.levels.is_of_equation and (reason := self.sweep.missing_limit(self.places[0])):
            self.note = reason.about(Quantity.EQUATION_MEAN)
        if self.note or not self.tolerances:
            return
        try:
            self.chain = yield from self._main_chain()
            yield from self._find_means(self.chain)
        except OutOfReach as ended:
            self.note = ended.reason.about(Quantity.EQUATION_MEAN)
        self.seeks_means = False
        while not all(place in self.planner.sizes for place in self.places):
            yield []
        if self.chain is None:
            return
        try:
            yield from self._compare()
        except OutOfReach as ended:
            self.note += ended.reason.about(Quantity.ERROR)
        if not self.note:
            yield from self._choose(_RESOLUTION)
        if not (self.note or self.recommended) and self.planner.is_last_grid:
            yield from self._choose(_LAST_RESOLUTION)


class MeanPlanner(Planner):
    """A problem is planned by whoever has all its cells in its mask."""

    stage = "means"

    def __init__(self, windows: WindowPlanner, mask: np.ndarray, is_last_grid: bool) -> None:
        """Unless it `is_last_grid`, a search will offer finer cells if none of these is confirmed."""
        super().__init__(windows.results, windows.costs, mask)
        self.is_last_grid = is_last_grid
        self.sizes: dict[Index, np.ndarray] = {}
        # Why a cell's window has no means.
        self.failed: dict[Index, Notes] = {}
        self.studies: dict[Index, MeanStudy] = {}

    def take(self, place: Index, window: Record) -> None:
        if self.mask[place]:
            self.sizes[place] = abs(window["state_range"]).max(axis=-1)
        if window["status"] == Status.ERROR:
            self.failed[place] = FAILED_NOTE
        elif window["failure"]:
            self.failed[place] = because(Lack.PATH_FAILED, time=window["failure_time"])

    def is_pending(self, place: Index) -> bool:
        return place not in self.studies or not self.studies[place].is_over

    def _read(self) -> None:
        for places in self.sweep.choices():
            if places[0] not in self.studies and all(self.mask[place] for place in places):
                self.studies |= dict.fromkeys(places, MeanStudy(self, places))
            if places[0] in self.studies:
                self.lacking += self.studies[places[0]].lacking()
