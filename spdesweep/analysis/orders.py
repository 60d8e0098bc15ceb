"""Orders of convergence, fitted by least squares in the logarithms."""

import numpy as np

from spdesweep.experiments.accuracy.spread import RESOLUTION

# A weak error enters a fit only if it is this many standard errors from zero.
_SIGNIFICANT = 3.0


@np.errstate(all="ignore")
def fitted_order(
    steps: np.ndarray, error: np.ndarray, se: np.ndarray, counts: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope of ln|error| against ln `steps` where `counts` holds, and its standard error.

    Both are NaN with fewer than two points, or where the error changes its sign between them.
    """
    x = np.log(steps)
    y = np.log(abs(np.where(counts, error, 1)))
    centred = (x - np.sum(x * counts, axis, keepdims=True) / counts.sum(axis, keepdims=True)) * counts
    weights = centred / np.sum(centred**2, axis, keepdims=True)
    has_one_sign = abs(np.sum(np.sign(error), axis, where=counts)) == counts.sum(axis)
    fit = np.sum(weights * y, axis), np.sqrt(np.sum((weights * se / error) ** 2, axis, where=counts))
    order, order_se = np.where((counts.sum(axis) > 1) & has_one_sign, fit, np.nan)
    return order, order_se


def has_order(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Tell which strong errors are neither saturated nor at round-off."""
    return np.asarray((error < size) & (error > 10 * RESOLUTION * size))


def is_significant(error: np.ndarray, se: np.ndarray) -> np.ndarray:
    return np.asarray(abs(error) > _SIGNIFICANT * se)
