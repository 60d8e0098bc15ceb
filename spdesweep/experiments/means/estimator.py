"""Sums of levels' means: what the finest level still lacks, their errors, and the paths that they need."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from spdesweep.experiments.accuracy.extrapolation import SLOWEST_RATIO
from spdesweep.experiments.accuracy.intervals import INTERVAL, Estimate
from spdesweep.experiments.means.levels import Along
from spdesweep.experiments.means.sample import Centre, Sample
from spdesweep.symbolic.expressions import Expr

# The doubt in what is extrapolated, as a share of it.
_DOUBT = 0.25
# A change may vanish by chance, so it counts as at least this share of the one before.
_LEAST_RATIO = 0.2
_SIGNIFICANT = 3.0


def _series(ratio: float) -> float:
    """Sum the geometric series that follows a term of 1."""
    return ratio / (1 - ratio)


class Rest(NamedTuple):
    """What further halvings along one axis would add to a mean."""

    # The multiple of the last change that is added.
    factor: float = 0.0
    doubt: float = 0.0
    # The part of that doubt which more paths would not remove.
    clear_doubt: float = 0.0
    # The ratio of the last two changes, where it is clearly too large for them to be summed.
    stalled_at: float = 0.0


def rest_of(before: Estimate, last: Estimate, fastest: float) -> Rest:
    """Extrapolate two changes at their own ratio, if that is clearly slower than theory's `fastest`.

    >>> rest_of(Estimate(0.4, 0.0), Estimate(0.2, 0.0), 0.5).factor
    1.0
    """
    ratio = fastest
    quickest = fastest**2
    stalled_at = 0.0
    if abs(before.value) > _SIGNIFICANT * before.sampling:
        fitted = last.value / before.value
        margin = INTERVAL * math.hypot(last.sampling, fitted * before.sampling) / abs(before.value)
        ratio = min(max(fastest, fitted - margin), SLOWEST_RATIO)
        quickest = min(max(0.0, fitted), ratio)
        stalled_at = abs(fitted) - margin if abs(fitted) - margin > SLOWEST_RATIO else 0.0
    elif abs(last.value) > _SIGNIFICANT * last.sampling + abs(before.value) + INTERVAL * before.sampling:
        stalled_at = 1.0

    def doubt(size: float, size_before: float) -> float:
        if stalled_at:
            return _series(SLOWEST_RATIO) * size
        of_order = size * (_series(ratio) - _series(quickest)) / INTERVAL
        return max(_DOUBT * _series(ratio) * max(size, _LEAST_RATIO * size_before), of_order)

    sizes = (math.sqrt(max(0.0, own.value**2 - own.sampling**2)) for own in (last, before))
    least = (max(0.0, abs(own.value) - INTERVAL * own.sampling) for own in (last, before))
    return Rest(_series(ratio), doubt(*sizes), doubt(*least), stalled_at)


class Combination:
    """A weighted sum of the means of independent samples, with the doubt in what was extrapolated."""

    def __init__(
        self, observable: Expr, centre: Centre, rests: Mapping[Along, Rest], offset: float = 0.0
    ) -> None:
        self.observable = observable
        self.centre = centre
        self.rests = rests
        self.offset = offset
        self.weights: dict[Sample, float] = defaultdict(float)

    def add(self, samples: Sequence[Sample], weight: float) -> None:
        for sample in samples:
            self.weights[sample] += weight

    def _variances(self) -> dict[Sample, float]:
        return {
            own: weight**2 * own.variance(self.observable, self.centre)
            for own, weight in self.weights.items()
        }

    @property
    def estimate(self) -> Estimate:
        terms = (weight * own.mean(self.observable, self.centre) for own, weight in self.weights.items())
        variance = sum(own / sample.paths for sample, own in self._variances().items())
        doubt = math.hypot(*(rest.doubt for rest in self.rests.values()))
        return Estimate(self.offset + sum(terms), math.sqrt(variance), doubt)

    @property
    def clear_doubt(self) -> float:
        return math.hypot(*(rest.clear_doubt for rest in self.rests.values()))

    def paths_for(self, error: float) -> dict[Sample, float]:
        """Share out the least work that brings the sampling error down to this (Giles, 2015).

        A sample that already has more than its share keeps them, and the others need fewer.
        """
        variances = {sample: own for sample, own in self._variances().items() if own}
        budget = error**2
        while variances:
            scale = sum(math.sqrt(own * sample.seconds) for sample, own in variances.items()) / budget
            paths = {sample: scale * math.sqrt(own / sample.seconds) for sample, own in variances.items()}
            if not (ample := [sample for sample, count in paths.items() if count < sample.paths]):
                return paths
            budget -= sum(variances.pop(sample) / sample.paths for sample in ample)
        return {}
