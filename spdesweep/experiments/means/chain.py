"""A chain of levels, each of which halves the step or the mesh width of the one before."""

import math
from collections.abc import Callable
from copy import copy

import numpy as np

from spdesweep.experiments.accuracy.intervals import Estimate
from spdesweep.experiments.means.difference import CHANGE, CHANGE_OF_HAVING, HAVING, VALUE
from spdesweep.experiments.means.estimator import Combination, Rest, rest_of
from spdesweep.experiments.means.levels import Along, Level, fastest_ratio
from spdesweep.experiments.means.sample import Centre, Sample
from spdesweep.model.continuum import has_rough_noise
from spdesweep.model.observables import natural_size
from spdesweep.model.point_model import point_model_of
from spdesweep.symbolic.expressions import Expr

# The changes along one axis are measured anew after so many halvings along the other.
_STALE_AFTER = 3
# At θ = ½ a wave of eigenvalue λ takes the time h²λ/4 to settle. It may take this share of the run.
_LONGEST_SETTLING = 1 / 8
# Changes below this share of an observable's size are the solver's tolerance.
_ROUND_OFF = 1e-9
# The plain mean moves to a finer level only to save this factor of the error's square root.
_WORTH_MOVING = 0.9


class Chain:
    """E Q at the last level is a plain mean at one level, plus the mean change to each later one."""

    def __init__(
        self, first: Level, sample_of: Callable[[Level, Level | None], Sample], in_space: bool
    ) -> None:
        self.sample_of = sample_of
        self.axes = list(Along) if in_space else [Along.TIME]
        self.levels = [first]
        # The axis of each change, and its sample.
        self.changes: list[tuple[Along, Sample]] = []
        self.base = 0
        while short := [along for along in self.axes if len(self.along(along)) < 2]:
            self.deepen(min(short, key=lambda along: len(self.along(along))))

    @property
    def root(self) -> Sample:
        return self.sample_of(self.levels[self.base], None)

    @property
    def samples(self) -> list[Sample]:
        return [self.root, *(sample for _, sample in self.changes)]

    def copy(self) -> "Chain":
        other = copy(self)
        other.adopt(self)
        return other

    def adopt(self, other: "Chain") -> None:
        self.levels = list(other.levels)
        self.changes = list(other.changes)
        self.base = other.base

    def along(self, along: Along) -> list[Sample]:
        return [sample for own, sample in self.changes if own is along]

    def _from(self, level: int) -> list[Sample]:
        return [sample for _, sample in self.changes[level:]]

    def _add(self, along: Along) -> None:
        self.levels.append(self.levels[-1].finer(along))
        self.changes.append((along, self.sample_of(self.levels[-1], self.levels[-2])))

    def _would_not_settle(self, level: Level) -> bool:
        """Tell whether a rough noise would feed waves that this level's step leaves unfilled."""
        pairing = self.root.pairing
        cell = level.cell(self.root.like, pairing.end, pairing.is_of_equation)
        if not (cell.sigma and has_rough_noise(cell.problem, cell.grid)):
            return False
        largest = point_model_of(cell.problem, cell.grid).spectrum.max()
        return bool(cell.dt**2 * largest / 4 > _LONGEST_SETTLING * pairing.end)

    def _is_stale(self, along: Along) -> bool:
        if len(self.changes) < _STALE_AFTER or along in (own for own, _ in self.changes[-_STALE_AFTER:]):
            return False
        return not self.along(along) or not all(
            self._is_round_off(self.along(along)[-1], own) for own in self.root.sums
        )

    def deepen(self, along: Along) -> None:
        """Halve along this axis, after whatever must come first along the other."""
        for other in self.axes:
            if other is not along and self._is_stale(other):
                self.deepen(other)
        while along is Along.SPACE and self._would_not_settle(self.levels[-1].finer(along)):
            self._add(Along.TIME)
        self._add(along)

    def reaching(self, level: Level) -> "Chain":
        """Return a copy that comes within one halving of a level, so that their difference varies little."""
        other = self.copy()
        for along in self.axes:
            while 2 * other.levels[-1].divisions(along) < level.divisions(along):
                other.deepen(along)
        return other

    def _is_round_off(self, sample: Sample, observable: Expr) -> bool:
        sums = sample.sums[observable]
        cell = sample.cell
        size = max(
            abs(sums.mean[VALUE]), natural_size(observable, cell.scales.sizes, cell.problem.model.domain)
        )
        change = abs(sums.mean[CHANGE]) + math.sqrt(sums.products[CHANGE, CHANGE] / max(sums.paths, 1))
        return bool(sums.paths and change <= _ROUND_OFF * size)

    @np.errstate(all="ignore")
    def centre(self, observable: Expr) -> Centre:
        totals = sum(sample.sums[observable].mean for sample in (self.root, *self._from(self.base)))
        total, share = np.take(totals, [CHANGE, CHANGE_OF_HAVING])
        return Centre(float(total / share), float(share)) if share > 0 else Centre(math.nan, math.nan)

    def _rest(self, along: Along, observable: Expr, centre: Centre) -> Rest:
        *_, before, last = self.along(along)
        if self._is_round_off(last, observable) and self._is_round_off(before, observable):
            return Rest()
        changes = [
            Estimate(own.mean(observable, centre), own.error(observable, centre)) for own in (before, last)
        ]
        return rest_of(changes[0], changes[1], fastest_ratio(last.cell, observable, along))

    def _beyond(self, observable: Expr, level: int, weight: float, axes: list[Along]) -> Combination:
        """Sum this multiple of what the limit has more than a level, along these axes."""
        centre = self.centre(observable)
        rests = {along: self._rest(along, observable, centre) for along in axes}
        found = Combination(observable, centre, rests)
        found.add([sample for along, sample in self.changes[level:] if along in axes], weight)
        for along, rest in rests.items():
            found.add(self.along(along)[-1:], weight * rest.factor)
        return found

    def mean(self, observable: Expr) -> Combination:
        found = self._beyond(observable, self.base, 1, self.axes)
        found.add([self.root], 1)
        found.offset = found.centre.mean
        return found

    def nearest(self, level: Level) -> Level:
        """Choose the level beside which a cell is sampled: the nearest, and of two the finer."""

        def distance(own: Level) -> float:
            return abs(math.log2(own.steps / level.steps)) + abs(math.log2(own.intervals / level.intervals))

        return min(reversed(self.levels), key=distance)

    @np.errstate(all="ignore")
    def error(self, observable: Expr, sample: Sample) -> Combination:
        """Return the bias of the first level of a sample, whose second is one of this chain."""
        assert sample.pairing.second
        found = self._beyond(observable, self.levels.index(sample.pairing.second), -1, self.axes)
        found.add([sample], 1)
        # A mean over some paths has the cell's own share of them as its divisor.
        factor = float(found.centre.share / sample.sums[observable].mean[HAVING])
        for own in found.weights:
            found.weights[own] *= factor
        return found

    def error_along(self, along: Along, observable: Expr, level: Level) -> float:
        """Return the bias that a level's step or mesh alone gives the references' scheme."""
        if along not in self.axes:
            return 0.0
        counts = [own.divisions(along) for own in self.levels]
        nearest = min(range(len(counts)), key=lambda k: abs(math.log2(counts[k] / level.divisions(along))))
        error = self._beyond(observable, nearest, -1, [along]).estimate.value
        ratio = fastest_ratio(self.root.cell, observable, along)
        return float(error * ratio ** math.log2(level.divisions(along) / counts[nearest]))

    def best_base(self, observable: Expr) -> int:
        """Choose the level of the plain mean. It skips changes that vary nearly as much as the mean does.

        A change that is skipped gets no more paths, so it is not skipped for events that it has not met.
        """
        mean = self.mean(observable)

        def effort(base: int) -> float:
            plain = self.sample_of(self.levels[base], None)
            known = self.changes[base - 1][1] if base > self.base else self.root
            total = math.sqrt(known.seen_variance(observable, mean.centre, VALUE) * plain.seconds)
            for index, (_, sample) in enumerate(self.changes):
                weight = mean.weights.get(sample, 0.0) - (self.base <= index < base)
                total += abs(weight) * math.sqrt(
                    sample.seen_variance(observable, mean.centre) * sample.seconds
                )
            return total

        best = min(range(self.base, len(self.levels)), key=effort)
        return best if effort(best) < _WORTH_MOVING * effort(self.base) else self.base
