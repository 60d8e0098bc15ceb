"""All paths that have been drawn of one pairing, and the batches in which more are drawn."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.measured import amplification_of
from spdesweep.experiments.linear_means import noise_lipschitz, reaction_slope
from spdesweep.experiments.means.difference import CHANGE, VALUE, Difference, Pairing, Sums
from spdesweep.experiments.tails import may_be_heavy, variance_of_events
from spdesweep.model.cell import FEW_PATHS, Cell, paths_that_fit
from spdesweep.model.observables import event_jump, is_bounded
from spdesweep.symbolic.expressions import Expr
from spdesweep.symbolic.vocabulary import may_lack_value

# Batches double until they take this long, and later grow by this share of the paths before them.
_BATCH_SECONDS = 1.0
_LEAST_GROWTH = 1 / 32
_LONGEST_SECONDS = 30.0
_LARGEST_BATCH = 2**18
# Setting a batch up takes about this long, so the first has as many paths as that buys.
_SETTING_UP_SECONDS = 0.01
# With fewer paths, two standard errors would not make a 95% interval.
_FEWEST_PATHS = 32


class Centre(NamedTuple):
    """The mean of an observable over the paths that have a value, and their share.

    That mean is a ratio, which is linearised here. An observable that always has a value has the share 1.
    """

    mean: float
    share: float

    def weights(self, first: int) -> np.ndarray:
        """Weigh what is summed of a path: from `CHANGE` for its change, or from `VALUE` for its value."""
        weights = np.zeros(4)
        weights[first : first + 2] = np.divide([1, -self.mean], self.share)
        return weights


class Sample:
    def __init__(self, pairing: Pairing, like: Cell, seconds: float) -> None:
        """`seconds` is what one path takes."""
        self.pairing = pairing
        self.like = like
        self.cell = pairing.first.cell(like, pairing.end, pairing.is_of_equation)
        self.seconds = seconds
        self.sums = dict.fromkeys(like.observables, Sums())
        # [level, the `Failure` or its step]
        self.failures = np.zeros((2, 2), np.int64)
        lipschitz = noise_lipschitz(self.cell)
        self._is_heavy = may_be_heavy(lipschitz, pairing.end)
        self._amplification = amplification_of(self.cell, reaction_slope(self.cell), lipschitz)
        self._jumps = {
            (own, have_agreed): event_jump(own, self.cell, have_agreed)
            for own in like.observables
            for have_agreed in (False, True)
        }

    @property
    def paths(self) -> int:
        return next(iter(self.sums.values())).paths

    def batches_up_to(self, paths: float, most: float) -> list[Difference]:
        """List the next batches. Where they begin and end depends on nothing that was found."""
        if not self.like.is_random:
            return [] if self.paths else [Difference(self.pairing, range(1))]
        batches = []
        first = self.paths
        while first < min(paths, most):
            size = min(first, max(_BATCH_SECONDS / self.seconds, _LEAST_GROWTH * first))
            size = min(size, _LONGEST_SECONDS / self.seconds, _LARGEST_BATCH)
            if not first:
                size = max(self.like.paths, _FEWEST_PATHS, _SETTING_UP_SECONDS / self.seconds)
            if self.like.problem.model.starts_at_random:
                size = min(size, paths_that_fit(self.cell.unknowns))
            end = int(min(first + FEW_PATHS * math.ceil(size / FEW_PATHS), most))
            batches.append(Difference(self.pairing, range(first, end)))
            first = end
        return batches

    def is_heavy(self, observable: Expr) -> bool:
        return bool(self._is_heavy and not is_bounded(observable))

    def paths_for_tail(self, observable: Expr) -> float:
        """Return the fewest paths on which the mean has an honest interval."""
        return float(self.sums[observable].tails[2]) if self.is_heavy(observable) else 0.0

    @np.errstate(all="ignore")
    def mean(self, observable: Expr, centre: Centre) -> float:
        return float(centre.weights(CHANGE) @ self.sums[observable].mean)

    @np.errstate(all="ignore")
    def seen_variance(self, observable: Expr, centre: Centre, of: int = CHANGE) -> float:
        sums = self.sums[observable]
        weights = centre.weights(of)
        return max(0.0, float(weights @ sums.products @ weights) / max(sums.paths - 1, 1))

    @np.errstate(all="ignore")
    def variance(self, observable: Expr, centre: Centre, of: int = CHANGE) -> float:
        """Return the variance of one path's term, widened for the tails and events that were not met."""
        sums = self.sums[observable]
        if not self.like.is_random:
            return 0.0
        weights = centre.weights(of)
        variance = self.seen_variance(observable, centre, of)
        if of == VALUE:
            return float(variance_of_events(variance, sums.paths, self._jumps[observable, not variance]))
        extent = max(0.0, sums.high - sums.low)
        jump = self._jumps[observable, not variance]
        if may_lack_value(observable):
            jump = max(jump, extent / centre.share)
        else:
            variance += sums.tails[int(self.is_heavy(observable))]
        if self.pairing.second:
            # A path may part from its partner, as far as the equation can amplify a typical change.
            typical = math.sqrt(variance + (weights @ sums.mean) ** 2)
            jump = max(jump, min(extent, self._amplification * typical))
        return float(variance_of_events(variance, sums.paths, jump))

    def error(self, observable: Expr, centre: Centre) -> float:
        return math.sqrt(self.variance(observable, centre) / self.paths)
