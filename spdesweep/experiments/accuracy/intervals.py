"""An error with its 95% interval, and the paths that it takes to bring that interval within a tolerance."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.spread import share

# An interval reaches this many standard errors to either side.
INTERVAL = 2.0
# With 95% confidence, N paths miss no event that is likelier than this over N.
UNSEEN_PATHS = 3.0
_MOST_DOUBLINGS = 40


class Estimate(NamedTuple):
    value: float = math.nan
    # The standard error that more paths lower, and that which the reference leaves.
    sampling: float = math.nan
    doubt: float = 0.0
    # What paths that were not met may add to the value's square.
    unseen: float = 0.0

    @property
    def se(self) -> float:
        reach = math.hypot(self.value, math.sqrt(self.unseen)) - abs(self.value)
        return math.hypot(self.sampling, self.doubt, reach / INTERVAL)

    @property
    def upper(self) -> float:
        """Return the upper end of the interval of the error's size."""
        return abs(self.value) + INTERVAL * self.se

    @np.errstate(all="ignore")
    def over(self, divisor: float) -> "Estimate":
        divisors = np.array([divisor, divisor, divisor, divisor**2])
        return Estimate(*share(np.array(self), divisors).tolist())

    def expected(self, shift: float, factor: float) -> "Estimate":
        """Return what so many times the paths would find, were the error `shift` sampling errors larger."""
        # One path tells nothing of the spread, which is then taken to be as large as the error.
        sampling = abs(self.value) if math.isnan(self.sampling) else self.sampling
        value = max(abs(self.value) + shift * sampling, 0)
        return Estimate(value, sampling / math.sqrt(factor), self.doubt, self.unseen / factor)


def factor_to_pass(errors: Iterable[Estimate], tolerance: float, shift: float) -> float:
    """Return the power of two by which to multiply the paths so that all errors are expected to pass.

    It is infinite if no number of paths would do.
    """
    errors = list(errors)
    for doublings in range(_MOST_DOUBLINGS):
        if all(error.expected(shift, 2**doublings).upper <= tolerance for error in errors):
            return 2**doublings
    return math.inf


def unseen_shift(values: np.ndarray, errors: np.ndarray, amplification: float) -> float:
    """Return the standard error that paths which part from their reference add to a mean error.

    Each is off by the range of the `values` at most, and by no more than a typical error can be amplified.
    """
    typical = math.sqrt(np.mean(errors**2))
    size = min(float(np.ptp(values)), amplification * typical) if typical else 0.0
    return UNSEEN_PATHS / len(values) * size / INTERVAL


def error_of_median(ordered: np.ndarray) -> float:
    """Return a standard error whose interval holds the order statistics that enclose the median at 95%.

    That is so under any law. Fewer than six values enclose it less surely.
    """
    count = len(ordered)
    if (rank := math.floor((count + 1) / 2 - INTERVAL * math.sqrt(count) / 2 + 0.25)) < 1:
        return math.nan
    return float(abs(ordered[[rank - 1, -rank]] - np.median(ordered)).max() / INTERVAL)
