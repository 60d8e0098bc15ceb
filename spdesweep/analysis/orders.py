"""Orders of convergence, fitted by least squares in the logarithms."""

from collections.abc import Mapping

import numpy as np

from spdesweep.experiments.accuracy.spread import RESOLUTION
from spdesweep.sweep.dimensions import DT, DX
from spdesweep.sweep.sweep import Sweep

KINDS = "strong", "weak", "relative", "median", "observed"
SIGNED = "weak", "observed"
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


def counts_for_order(kind: str, cells: Mapping[str, np.ndarray], is_stated: bool) -> np.ndarray:
    """Tell which errors of one kind enter a fit. Against a stated reference a saturated one does too."""
    error, se = cells[f"{kind}_error"], cells[f"{kind}_error_se"]
    counts = is_significant(error, se) | (np.isnan(se) & (error != 0)) if kind in SIGNED else error > 0
    if "strong_error" in cells:
        size = cells["reference_norm"]
        own = cells["median_error" if kind == "median" else "strong_error"]
        is_resolved = ~(own <= 10 * RESOLUTION * size) & (is_stated | ~(own >= size))
        counts &= is_resolved[..., None] if kind == "observed" else is_resolved
    return np.asarray(counts & np.isfinite(error))


def order_variables(sweep: Sweep, cells: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fit each error's order in Δt, and in Δx where the reference has a mesh of its own."""
    stated = sweep.spec.stated_reference
    spans_meshes = sweep.spec.reference == "equation" or bool(stated and (stated.dx or stated.intervals))
    axes = {"": (sweep.dts, DT), **({"_dx": (np.array(sweep.axes["dx"]), DX)} if spans_meshes else {})}
    found = {}
    for kind in (own for own in KINDS if f"{own}_error" in cells):
        parts = [
            cells[f"{kind}_error"],
            cells[f"{kind}_error_se"],
            counts_for_order(kind, cells, bool(stated)),
        ]
        error, se, counts = (np.moveaxis(own, -1, 0) if kind == "observed" else own for own in parts)
        for suffix, (steps, axis) in axes.items():
            fit = fitted_order(steps, error, se, counts & ~sweep.ends_late, axis)
            for name, values in zip((f"{kind}_order{suffix}", f"{kind}_order{suffix}_se"), fit, strict=True):
                found[name] = np.moveaxis(values, 0, -1) if kind == "observed" else values
    return found
