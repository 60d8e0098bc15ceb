"""The standard error of a mean whose terms may have a heavy tail.

A sample that lacks the rare large terms has both a low mean and a low variance. So the variance also comes
from a lognormal tail, fitted to the largest terms and continued past them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

# Past this relative error the mean's own law is too skew for an interval.
_WORST_PRECISION = 0.5
_FEWEST_TO_FIT = 8
# Up to this L·t, multiplicative noise spreads ln‖U‖² by at most 2·(L·t)^½ = 0.7.
_MILD_NOISE = 0.125


def may_be_heavy(lipschitz: Any, time: Any) -> Any:
    """Tell whether noise with L = σ²·sup‖g′‖²·max Qᵢᵢ has had the time to make a tail heavy."""
    return lipschitz * time > _MILD_NOISE


def _sum_of_squares(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...i,...i->...", x, x))


def _variance(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(_sum_of_squares(x - x.mean(axis=-1, keepdims=True)), x.shape[-1] - 1))


@np.errstate(all="ignore")
def relative_variances(terms: np.ndarray) -> np.ndarray:
    """Estimate the variance over the squared mean, of terms ≥ 0 along the last axis.

    Of the two results, the second is for a tail that `may_be_heavy`. It takes the fit two standard errors
    heavier. The first takes it as it is, up to twice the sample's own spread.
    """
    # Reading a config should not wait for SciPy.
    from scipy.special import log_ndtr, ndtri

    count = terms.shape[-1]
    mean = terms.mean(axis=-1, keepdims=True)
    x = terms / np.where(mean > 0, mean, 1)
    x.sort(axis=-1)
    plain = _variance(x)
    if count < _FEWEST_TO_FIT:
        return np.array([plain, np.where(plain > 0, np.inf, plain)])
    body = count - min(count // 4, 3 * math.isqrt(count))
    scores = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    threshold = np.maximum(x[..., body - 1], 1e-300)
    edge = ndtri(body / count)
    excess = np.log(np.maximum(x[..., body:] / threshold[..., None], 1)).mean(axis=-1)
    spread = np.multiply.outer([1, 1 + 2 / math.sqrt(count - body)], excess) / np.mean(
        scores[body:] - scores[body - 1]
    )
    first, second = (
        np.logaddexp(
            np.log(total / count),
            p * np.log(threshold)
            + p * spread * (p * spread / 2 - scores[body - 1])
            + log_ndtr(p * spread - edge),
        )
        for p, total in ((1, x[..., :body].sum(axis=-1)), (2, _sum_of_squares(x[..., :body])))
    )
    fitted, cautious = np.where(
        plain > 0, np.maximum(plain, np.exp(second - 2 * np.minimum(first, 0)) - 1), plain
    )
    return np.array([np.minimum(fitted, 4 * plain), cautious])


def paths_for_interval(relative_variance: Any) -> Any:
    """Return the fewest terms whose mean has an honest interval."""
    return relative_variance / _WORST_PRECISION**2


class Variances(NamedTuple):
    """Estimates of a variance: the sample's own, and the two of `relative_variances`."""

    plain: Any
    fitted: Any
    cautious: Any
    # The fewest terms whose mean has an honest interval, if the tail may be heavy.
    needed: Any

    def for_tail(self, is_heavy: Any, paths: int) -> Any:
        """Return the variance to use for a mean of this many terms, or NaN if it has no honest interval."""
        return np.where(is_heavy, np.where(self.needed <= paths, self.cautious, np.nan), self.fitted)


@np.errstate(all="ignore")
def variances_of(values: np.ndarray) -> Variances:
    """Estimate the variance of values of either sign, along the last axis.

    The tail is fitted on the side of the mean that reaches further, to the distances from the other
    side's end. Values of both signs get a second fit to their sizes, as both their tails may be heavy.
    """
    count, low, high, mean = (
        values.shape[-1],
        *(of(values, -1, keepdims=True) for of in (np.min, np.max, np.mean)),
    )
    plain = _variance(values)
    leans_up = high - mean > mean - low
    found = Variances(plain, plain.copy(), plain.copy(), np.zeros(plain.shape))
    for origin, is_of_use in ((np.where(leans_up, low, high), high > low), (0 * low, (low < 0) & (high > 0))):
        if (rows := is_of_use[..., 0]).any():
            own = values[rows]
            own -= origin[rows]
            np.abs(own, out=own)
            squared_mean = own.mean(axis=-1) ** 2
            relative = relative_variances(own)
            unfitted = _variance(own) / squared_mean
            # Where most terms are alike, as in a rare event, there is no tail to fit.
            relative = np.where(2 * np.count_nonzero(own, axis=-1) < count, unfitted, relative)
            for variance, excess in zip(found[1:3], (relative - unfitted) * squared_mean, strict=True):
                variance[rows] = np.maximum(variance[rows], plain[rows] + excess)
            found.needed[rows] = np.maximum(found.needed[rows], paths_for_interval(relative[1]))
    return found


def variance_of_events(variance: Any, paths: int, jump: Any) -> Any:
    """Widen the variance of a quantity that an event changes by `jump`, as Agresti and Coull do.

    An event that no path met is not impossible.
    """
    return variance + 2 * jump**2 / paths
