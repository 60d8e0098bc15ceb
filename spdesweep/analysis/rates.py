"""The slope of a window's curve, with its interval."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from spdesweep.model.cell import Status, slope_weights


@np.errstate(all="ignore")
def window_rates(
    time: np.ndarray, dt: float, paths: int, cells: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Fit the rates of cells that share their times. Curves have the samples along their last axis."""
    time = time[np.isfinite(time)]
    y, se, ess = (cells[name][..., : len(time)] for name in ("log_ms_gap", "log_ms_gap_se", "ess"))
    weights = slope_weights(time)
    first = int(np.flatnonzero(weights)[0])
    weighted = [curve[..., first:] * weights[first:] for curve in (y, se**2)]
    rate, variance_rate = (own.sum(axis=-1) for own in weighted)

    # The logarithm of an unbiased estimate is low by half its variance, and by more in a small population.
    effective = np.median(ess[..., first:], axis=-1)
    bias = np.fmax(variance_rate, 0) * (1 + 8 / effective)
    freedom = np.clip(2 * effective - 1, 1, max(1, paths - 1))
    round_off = 1e-9 * (1 / (time[-1] - time[first]) + abs(rate)) + cells["round_off"] / dt
    half_width = stdtrit(freedom, 0.975) * cells["rate_se"] + round_off
    rate = np.where(np.isneginf(y[..., -1]) & np.isfinite(y[..., 0]), -np.inf, rate)
    measured = {
        "rate": rate,
        "rate_low": np.where(np.isinf(rate), rate, rate - half_width),
        "rate_high": np.where(np.isinf(rate), rate, rate + half_width + bias),
        "step_factor": np.exp(np.fmax.reduce(np.diff(y) / np.rint(np.diff(time) / dt), axis=-1)),
    }
    return {
        name: np.where(cells["status"] == Status.DONE, values, np.nan) for name, values in measured.items()
    }
