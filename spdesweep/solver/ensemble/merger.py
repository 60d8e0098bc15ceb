"""The batches of a cell as one measurement."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdesweep.problem.cell import Cell, Failure, sample_steps, slope_weights
from spdesweep.problem.model import MAX_FIELDS

Arrays = dict[str, Any]


def _largest(curve: np.ndarray) -> float:
    return float(np.fmax.reduce(curve))


@np.errstate(all="ignore")
def merge(cell: Cell, results: Sequence[Mapping[str, Any]]) -> Arrays:
    """The cell's variables of sweep.zarr. Each batch's mean is unbiased, so the means are averaged."""
    parts = {name: np.array([result[name] for result in results]) for name in results[0] if name != "key"}
    fraction, grid = parts["paths"] / cell.paths, cell.grid
    log_parts = parts["log_squares"] + np.log(fraction)[:, None]
    log_mean = np.logaddexp.reduce(log_parts, axis=0)
    share = np.where(np.isneginf(log_mean), fraction[:, None], np.exp(log_parts - log_mean))
    weights = slope_weights(sample_steps(cell.steps, cell.samples) * cell.dt)
    recorded = share[:, : len(weights)]
    # Batches that disagree more than their own errors allow show it in their shares.
    variance = np.maximum(
        np.sum(share**2 * parts["variance"], axis=0), np.sum((share - fraction[:, None]) ** 2, axis=0)
    )
    slope_variance = np.maximum(
        np.sum(np.mean(recorded[:, weights != 0] ** 2, axis=1) * parts["slope_variance"]),
        np.sum(((recorded - fraction[:, None]) @ weights) ** 2),
    )
    bessel = cell.paths / (cell.paths - 1) if cell.paths > 1 else np.nan if cell.gap_feels_noise else 0.0
    first = np.where(parts["failure"] > 0, parts["failed_step"], np.inf).argmin()
    failure, extent = Failure(parts["failure"][first]), parts["extent"].max(axis=0)
    state_range = np.full((MAX_FIELDS, 2), np.nan)
    state_range[: len(extent)] = extent[:, ::-1] * [-1, 1]
    noise_scale = cell.sigma**2 * cell.problem.noise.largest_variance(grid)

    def mean(name: str) -> np.ndarray:
        return np.sum(fraction[:, None] * parts[name], axis=0)

    own_slope, own_square = mean("own_slope")
    return {
        "log_ms_gap": log_mean + np.log(grid.volume),
        "log_ms_gap_se": np.sqrt(bessel * variance),
        "ms_state": mean("state_squares") * grid.volume,
        "ess": 1 / np.sum(share**2 / parts["ess"], axis=0),
        "rate_se": np.sqrt(bessel * slope_variance),
        "pathwise_rate": np.nan if failure or np.isneginf(log_mean[0]) else own_slope,
        "pathwise_se": np.sqrt(bessel * abs(own_square - own_slope**2) / cell.paths),
        "round_off": cell.round_off,
        "m1": _largest(mean("mean_norm")),
        "m2": _largest(mean("mean_norm_squared")),
        "m_sup": np.sqrt(parts["reaction_norm_squared"].max()),
        "mu": parts["one_sided"].max(),
        "lipschitz": noise_scale * parts["noise_slope_squared"].max(),
        "cpu_seconds": parts["cpu_seconds"].sum(),
        "failed_share": parts["failed"].sum() / cell.paths,
        "failure_time": parts["failed_step"][first] * cell.dt if failure else np.nan,
        "failure": int(failure),
        "state_range": state_range,
        "seed_variance": parts["seed_variance"].min(),
        "conserved_gap": fraction @ parts["conserved_gap"],
        "status": int(failure.status),
    }
