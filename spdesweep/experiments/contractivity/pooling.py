"""The batches of a cell as one measurement."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdesweep.experiments.linear_means import lacks_means
from spdesweep.experiments.tails import may_be_heavy, paths_for_interval
from spdesweep.model.cell import Cell, Failure, sample_steps, slope_weights
from spdesweep.model.problem import MAX_FIELDS


@np.errstate(all="ignore")
def _pooled(cells: Sequence[Cell], parts: dict[str, Any]) -> dict[str, Any]:
    """Pool arrays [batch, cell, …] of cells with equal steps, samples, paths and fields."""
    count = len(cells)
    paths = cells[0].paths
    steps = sample_steps(cells[0].steps, cells[0].samples)
    dt, volume = np.array([(cell.dt, cell.grid.volume) for cell in cells]).T
    fraction = parts["paths"][..., None] / paths
    log_parts = parts["log_squares"] + np.log(fraction)
    log_mean = np.logaddexp.reduce(log_parts, axis=0)
    share = np.where(np.isneginf(log_mean), fraction, np.exp(log_parts - log_mean))
    weights = slope_weights(steps)
    recorded = share[..., : len(steps)]
    # Batches that disagree more than their own errors allow show it in their shares.
    variance = np.maximum(
        np.sum(share**2 * parts["variance"], axis=0), np.sum((share - fraction) ** 2, axis=0)
    )
    slope_variance = np.maximum(
        sum(np.mean(recorded[..., np.argmax(weights != 0) :] ** 2, axis=-1) * parts["slope_variance"]),
        sum((np.sum((recorded - fraction) * weights, axis=-1) / dt) ** 2),
    )
    feels_noise = np.array([cell.gap_feels_noise for cell in cells])
    bessel = np.full(count, paths / (paths - 1)) if paths > 1 else np.where(feels_noise, np.nan, 0.0)
    first = np.where(parts["failure"] > 0, parts["failed_step"], np.inf).argmin(axis=0), np.arange(count)
    failure = parts["failure"][first]
    extent = parts["extent"].max(axis=0)
    state_range = np.full((count, MAX_FIELDS, 2), np.nan)
    state_range[:, : extent.shape[1]] = extent[..., ::-1] * [-1, 1]
    noise_scale = [cell.sigma**2 * cell.problem.noise.largest_variance(cell.grid) for cell in cells]

    def mean(name: str) -> np.ndarray:
        return np.asarray(np.sum(fraction * parts[name], axis=0))

    own_slope, own_square = mean("own_slope").T
    lipschitz = noise_scale * parts["noise_slope_squared"].max(axis=0)
    one_sided, slope_squared = parts["slopes_of_u"].max(axis=0).T
    of_u = noise_scale * slope_squared
    time = np.zeros(share.shape[1:])
    time[:, : len(steps)] = np.outer(dt, steps)
    is_heavy = may_be_heavy(of_u[:, None], time)
    ms_state = mean("state_squares") * volume[:, None]
    fitted, cautious = np.moveaxis(np.sum(fraction[..., None] * parts["state_variances"], axis=0), 1, 0)
    ms_state[is_heavy & ~(paths_for_interval(cautious) <= paths)] = np.nan
    known = np.where([cell.problem.model.has_measured_slopes for cell in cells], 1, np.nan)
    # Filters hardly change a resolved wave, so slopes without them still tell how errors are amplified.
    is_nonlocal = [cell.problem.model.has_nonlocal_reaction for cell in cells]
    return {
        "log_ms_gap": log_mean + np.log(volume)[:, None],
        "log_ms_gap_se": np.sqrt(bessel[:, None] * variance),
        "ms_state": ms_state,
        "ms_state_se": ms_state * np.sqrt(np.where(is_heavy, cautious, fitted) / paths),
        "ess": 1 / np.sum(share**2 / parts["ess"], axis=0),
        "rate_se": np.sqrt(bessel * slope_variance),
        "pathwise_rate": np.where((failure > 0) | np.isneginf(log_mean[:, 0]), np.nan, own_slope),
        "pathwise_se": np.sqrt(bessel * abs(own_square - own_slope**2) / paths),
        "round_off": [cell.round_off for cell in cells],
        "m1": np.fmax.reduce(mean("mean_norm"), axis=-1) * known,
        "m2": np.fmax.reduce(mean("mean_norm_squared"), axis=-1) * known,
        "m_sup": np.sqrt(parts["reaction_norm_squared"].max(axis=0)) * known,
        "mu": parts["one_sided"].max(axis=0) * known,
        "lipschitz": lipschitz,
        "u_one_sided": np.where(is_nonlocal, np.nan, one_sided),
        "u_lipschitz": of_u,
        "lacks_ms_state": lacks_means(ms_state, log_mean),
        "cpu_seconds": sum(parts["cpu_seconds"]),
        "failed_share": sum(parts["failed"]) / paths,
        "failure_time": np.where(failure > 0, parts["failed_step"][first] * dt, np.nan),
        "failure": failure.tolist(),
        "before_failure_time": parts["before_failure"][first][:, 0] * dt[:, None],
        "before_failure_gap": parts["before_failure"][first][:, 1] + np.log(volume)[:, None],
        "state_range": state_range,
        "perturbation_variance": parts["perturbation_variance"].min(axis=0),
        "conserved_share": sum(fraction[..., 0] * parts["conserved_share"]),
        "status": [int(Failure(kind).status) for kind in failure.tolist()],
    }


def pool_batches(
    cells: Sequence[Cell], results: Sequence[Sequence[Mapping[str, Any]]]
) -> list[dict[str, Any]]:
    """Return each cell's variables of sweep.zarr. Each batch's mean is unbiased, so the means are averaged.

    No digit of a cell depends on which others are merged with it.
    """
    alike: dict[object, list[int]] = defaultdict(list)
    for index, cell in enumerate(cells):
        alike[cell.steps, cell.samples, cell.paths, cell.unknowns, len(cell.problem.model.fields)].append(
            index
        )
    found: list[dict[str, Any]] = [{} for _ in cells]
    for group in alike.values():
        batches = list(zip(*(results[index] for index in group), strict=True))
        names = batches[0][0].keys() - {"key"}
        parts = {name: np.array([[row[name] for row in batch] for batch in batches]) for name in names}
        for name, values in _pooled([cells[index] for index in group], parts).items():
            for index, value in zip(group, values, strict=True):
                found[index][name] = value
    return found
