"""From curves to rates and verdicts. docs/method.md gives the rules in words."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from spdesweep.problem.cell import Status, slope_weights

CURVES_NEEDED = ("log_ms_gap", "log_ms_gap_se", "ess", "rate_se", "round_off", "status")
VERDICTS = ("contractive", "non_contractive", "inconclusive", "diverged", "solver_failed", "error", "pending")

# A map holds thousands of cells, so a verdict asks for more than the 95% of the stored interval.
_VERDICT_LEVEL = 0.9995
# Changes of ln E‖Z‖² below this are within the solver's error.
_RESOLUTION = 1e-6

ADVICE = {
    "pending": "Not computed yet. Run the same command again.",
    "error": "The computation failed; `spdesweep status` shows why. A rerun tries again.",
    "diverged": "A path blew up or left the domain of R or g. Use a smaller dt or a larger theta.",
    "solver_failed": "Damped Newton found no root of the implicit equation. Use a smaller dt.",
    "equal": "The two initial states are equal. Give two different ones.",
    "single": "One pair of paths has no error bar. Raise paths.",
    "saturated": "The gap has grown and is not falling back.",
    "plateau": "The gap settled on a plateau.",
    "above": "The gap is falling but is still above its start. Raise steps.",
    "levelling": "The decay is slowing and may end on a plateau or turn. Raise steps.",
    "floor": "The gap fell to the round-off in a conserved quantity, and stays there. Lower steps.",
    "round_off": "The rate is within the round-off of so stiff a step. Use a smaller dt or a larger dx.",
    "short": "The gap has hardly moved in this window. Raise steps.",
    "noisy": "The rate is within sampling error of zero. Raise paths, or steps.",
    "": "",
}


def _slope(time: np.ndarray, curves: np.ndarray) -> np.ndarray:
    if len(time) < 2:
        return np.full(len(curves), np.nan)
    centred = time - time.mean()
    return np.sum(curves * centred, axis=1) / (centred @ centred)


@np.errstate(all="ignore")
def judge(time: np.ndarray, dt: float, paths: int, cells: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For cells along the first axis that share their times."""
    time = time[np.isfinite(time)]
    status, se = cells["status"], cells["rate_se"]
    y, variance = cells["log_ms_gap"][:, : len(time)], cells["log_ms_gap_se"][:, : len(time)] ** 2
    first = int(np.flatnonzero(slope_weights(time))[0])
    middle, span = (first + len(time) - 1) // 2, time[-1] - time[first]
    rate = _slope(time[first:], y[:, first:])

    # The logarithm of an unbiased estimate is low by half its variance, and by more in a small population.
    effective = np.median(cells["ess"][:, first : len(time)], axis=1)
    bias = np.fmax(_slope(time[first:], variance[:, first:]), 0) / 2 * (1 + 8 / effective)
    freedom = np.clip(2 * effective - 1, 1, max(1, paths - 1))
    drift = cells["round_off"] * span / dt
    round_off = 1e-9 * (1 / span + abs(rate)) + drift / span
    half_width, margin = (stdtrit(freedom, level) * se + round_off for level in (0.975, _VERDICT_LEVEL))
    falls, rises = (
        (rate + margin + 2 * bias) * span < -_RESOLUTION,
        (rate + bias / 2 - margin) * span > _RESOLUTION,
    )

    early, late = (
        _slope(time[first : middle + 1], y[:, first : middle + 1]),
        _slope(time[middle:], y[:, middle:]),
    )
    levels_off = (early < 0) & (late - early / 2 > 4 * se)
    has_levelled = levels_off & (abs(late) * span < 2e-3) & (abs(late) < abs(early) / 10)
    change, earlier_change = abs(rate) * span, np.ptp(y[:, : first + 1], axis=1)
    is_flat = (change + se * span < _RESOLUTION + drift) & (
        (earlier_change > 1000 * change) | (change < 1e-13)
    )
    error = 3 * np.sqrt(variance[:, -1])
    growth = y[:, first:].mean(axis=1) - np.where(falls, y[:, 0], y[:, : first + 1].min(axis=1))
    saturated = (growth > np.log(2) + error) & (rate * span > -growth / 10)
    # Around a plateau the curve keeps returning, and its error stays the same size. Around a slope that is
    # merely near zero, both wander like a random walk.
    scatter = np.std(y[:, first:] - np.outer(rate, time[first:]), axis=1)
    error_growth = variance[:, middle:].mean(axis=1) - variance[:, first // 2 : first + 1].mean(axis=1)
    has_settled = (abs(error_growth) < 0.4 * (se * span) ** 2) & (
        earlier_change > 5 * (change + margin * span)
    )
    fluctuates = (
        (has_settled | (scatter > 0.7 * se * span)) & (change + margin * span < 0.5) & (len(time) >= 20)
    )

    # What round-off leaks into a conserved quantity stays there, when all the rest has decayed.
    is_floor = (y[:, -1] - y[:, 0] < 2 * np.log(1000 * cells["round_off"])) & (y[:, -1] - y[:, 0] < -15)

    rules = [
        *((status == s, s.name.lower(), s.name.lower()) for s in Status if s != Status.DONE),
        (np.isneginf(y[:, 0]), "inconclusive", "equal"),
        (np.isneginf(y[:, -1]), "contractive", ""),
        (np.isnan(se), "inconclusive", "single"),
        (rises, "non_contractive", ""),
        ((is_flat | has_levelled) & is_floor, "inconclusive", "floor"),
        (~is_flat & (drift > np.maximum(change, _RESOLUTION)), "inconclusive", "round_off"),
        (saturated, "non_contractive", "saturated"),
        (is_flat | has_levelled, "non_contractive", "plateau"),
        (falls & (y[:, -1] - error > y[:, 0]), "inconclusive", "above"),
        (falls & levels_off, "inconclusive", "levelling"),
        (falls, "contractive", ""),
        (fluctuates, "non_contractive", "plateau"),
        (change + se * span < 10 * _RESOLUTION, "inconclusive", "short"),
        (np.full(len(y), True), "inconclusive", "noisy"),
    ]
    rule = np.argmax([applies for applies, _, _ in rules], axis=0)
    rate = np.where(np.isneginf(y[:, -1]) & np.isfinite(y[:, 0]), -np.inf, rate)
    measured = {
        "rate": rate,
        "rate_low": np.where(np.isinf(rate), rate, rate - half_width),
        "rate_high": np.where(np.isinf(rate), rate, rate + half_width + 2 * bias),
        "step_factor": np.exp(np.fmax.reduce(np.diff(y, axis=1) / np.rint(np.diff(time) / dt), axis=1)),
    }
    return {
        "verdict": np.array([verdict for _, verdict, _ in rules], object)[rule],
        "advice": np.array([ADVICE[reason] for _, _, reason in rules], object)[rule],
        **{name: np.where(status == Status.DONE, values, np.nan) for name, values in measured.items()},
    }
