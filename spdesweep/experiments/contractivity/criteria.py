"""The tests that decide a verdict, each with its reason. docs/verdicts.md puts them together."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from spdesweep.experiments.contractivity.curve import BLOCKS, Curve
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.space.operators import diffusion_at_faces
from spdesweep.symbolic.expressions import POSITIONS, nodes

# Changes of ln E‖Z‖² below this are within the solver's error.
_RESOLUTION = 1e-6
# The chance that every pair's perturbation is so small in a growing mode that the gap falls below its level.
_CHANCE_OF_SMALL_PERTURBATIONS = 1e-4
# No two wells are this much closer than the states began: a factor 10⁹ in distance.
DEEP_FALL = 41.0
_LEAST_FALL_TO_ROUND_OFF = 20.0
# A gap that gains more has overflowed.
_MOST_CONVECTIVE_GROWTH = 600.0
# Past this variance of ln E‖Z‖², the estimate's bias can rival the gap's movement.
MOST_VARIANCE = 1.5
# A perturbation that is reflected at the edge of a domain keeps 1 − 2/π of its variance.
REFLECTED_NORMAL = math.log(1 - 2 / math.pi)


class GapLevels(NamedTuple):
    """What is known of a gap besides its curve."""

    # ln of the least variance that the white perturbation gave to any unknown.
    perturbation_level: float = -math.inf
    # Below this level lies only the round-off that gathers in conserved sums.
    conserved_round_off: float = -math.inf
    # The perturbations are the unit vectors and the gap feels no noise, so the curve has no error.
    is_exact: bool = False


def conserved_round_off_level(cell: Cell, log_size: float) -> float:
    return log_size + 2 * math.log(1e4 * cell.round_off)


def round_off_level(curve: Curve, gap: GapLevels) -> float:
    """Return the level below which the curve may show only the round-off in conserved sums.

    However stiff the step, that level lies far below the curve's start.
    """
    return min(gap.conserved_round_off, float(curve.y[0]) - _LEAST_FALL_TO_ROUND_OFF)


def differ_in_conserved_sums(share_of_squares: float) -> bool:
    """Tell whether the conserved sums of two initial states differ by more than their rounding."""
    return bool(share_of_squares > 1e-13**2)


@lru_cache(maxsize=64)
def allowance_for_sampling(paths: int) -> float:
    """Return how far the logarithm of one mode's mean square among white perturbations may lie too low."""
    return -math.log(chdtri(paths, 1 - _CHANCE_OF_SMALL_PERTURBATIONS) / paths)


def upper_error(cell: Cell, curve: Curve, gap: GapLevels) -> float:
    """Bound how far the true curve may lie above the measured one, at its end."""
    drift = cell.round_off * curve.length + 1e-9
    if gap.is_exact:
        return drift
    noise = curve.quantile * math.sqrt(curve.variance[-1]) + curve.bias if cell.gap_feels_noise else 0.0
    return drift + float(np.maximum(allowance_for_sampling(curve.paths), noise))


def is_below_perturbation(cell: Cell, curve: Curve, gap: GapLevels, since: float = 1.0) -> bool:
    """Tell whether the whole gap has fallen below the perturbation of a single unknown.

    Every mode started at least that large, so none of a linear problem can have kept its size.
    """
    highest = curve.y[-1] if since == 1 else curve.y[curve.part(since, 1)].max()
    return bool(
        highest == -math.inf
        or (
            highest < gap.perturbation_level
            and highest + upper_error(cell, curve, gap) < gap.perturbation_level
        )
    )


def has_constant_slope(curve: Curve) -> bool:
    """Tell whether the slope has stopped changing, and so is that of the slowest mode."""
    if not curve.has_blocks:
        return False
    sampling = math.sqrt(curve.variance_rate / (curve.length / 8))
    return bool(np.ptp(curve.slopes[2:]) < 0.02 * abs(curve.rate) + min(3 * sampling, 0.3 * abs(curve.rate)))


@lru_cache(maxsize=64)
def advection_over_diffusion(system: System) -> float:
    """Return the largest speed over the least diffusion, or 0 if advection can make no gap grow."""
    model = system.problem.model
    grid = system.grid
    if not model.is_advective:
        return 0.0
    varies = not model.has_uniform_diffusion or set(POSITIONS) & set(nodes(system.problem.sources))
    if model.domain.is_translation_invariant and not varies:
        return 0.0
    rows = system.terms.frozen_jacobian
    nearby = system.evaluate(slope for row in rows for (_, shift), slope in row.items() if shift)
    speed = 2 * grid.dx * max((float(abs(values).max()) for values in nearby), default=0.0)
    least = min(float(diffusion_at_faces(field.linear_part, grid).min()) for field in model.fields)
    return speed / max(least, 1e-100)


def _convective_growth(system: System) -> float:
    """Bound the growth of a gap that is carried along and then leaves through an end: up to e^Péclet."""
    length = sum(axis.length for axis in system.grid.axes)
    return min(_MOST_CONVECTIVE_GROWTH, advection_over_diffusion(system) * length)


def transient_growth(cell: Cell) -> float:
    """Return the most that a stable linear gap gains from the second quarter of a run to the last.

    One field with a local reaction is self-adjoint, and never rises. Among k fields a chain can rise like
    t^(2k − 2), and a swing adds less than one more. A two-step scheme has each field twice.
    """
    model = cell.problem.model
    links = len(model.fields) * (1 + cell.method.is_two_step)
    if links == 1 and model.is_local and not model.is_advective:
        return 0.3 if cell.gap_feels_noise else _RESOLUTION
    return 1.7 * (links - 1) + 0.5 + _convective_growth(system_of(cell.scaled, cell.grid))


def late_growth(cell: Cell, curve: Curve, transient: float) -> tuple[float, float]:
    """Return the gap's gain from the second quarter to the last, and the most that a stable one could."""
    eighth = curve.level(0.125, 0.25)
    quarter = curve.level(0.25, 0.5)
    last = curve.level(0.75, 1)
    allowed = transient + cell.round_off * curve.length
    if cell.gap_feels_noise:
        allowed += curve.quantile * curve.rate_se * curve.length / 2
    return last - quarter, max(allowed, 1.8 * (quarter - eighth))


def keeps_growing(cell: Cell, curve: Curve, gap: GapLevels, transient: float) -> bool:
    """Tell whether the gap gains more than a transient could, and gains faster as the time doubles."""
    if not curve.has_blocks or curve.rate <= 0:
        return False
    gain, allowed = late_growth(cell, curve, transient)
    return gain > allowed and curve.level(0.75, 1) > gap.perturbation_level


def late_fall(curve: Curve, least: float) -> tuple[float, float]:
    """Return the gap's fall from the second quarter to the last, and `least` with the sampling error."""
    error = curve.quantile * curve.rate_se * curve.length / 2 if curve.variance_rate else 0.0
    return curve.level(0.25, 0.5) - curve.level(0.75, 1), least + min(error, 3 * least)


def keeps_falling(curve: Curve, least: float) -> bool:
    """Tell whether the gap falls by `least` over the second half, peaks included, without levelling off."""
    if not curve.has_blocks or np.ptp(curve.y[curve.part(0.25, 1)]) < least:
        return False
    fall, asked = late_fall(curve, least)
    if not fall > asked:
        return False
    early = curve.level(0.25, 0.5) - curve.level(0.5, 0.75)
    return fall - early > 0.7 * early > 0


def way_to_vanish(curve: Curve, gap: GapLevels, unknowns: int) -> float:
    """Return how far the last quarter reaches above a level far below any distance between wells."""
    level = max(min(curve.y[0], math.log(unknowns)) - DEEP_FALL, round_off_level(curve, gap))
    return float(curve.y[curve.part(0.75, 1)].max() + curve.bias - level)


def has_vanished(curve: Curve, gap: GapLevels, unknowns: int) -> bool:
    return bool(curve.y[-1] == -math.inf or way_to_vanish(curve, gap, unknowns) <= 0)


def is_flat(cell: Cell, curve: Curve, resolution: float = _RESOLUTION) -> bool:
    """Tell whether the gap is at rest: it neither creeps at a steady pace nor starts to leave a saddle."""
    if not curve.has_blocks:
        return False
    late = curve.blocks[2:]
    round_off = 1e-13 * (1 + abs(curve.y[-1])) + cell.round_off * curve.length
    change = float(np.ptp(late))
    is_slowing = abs(late[-1] - late[-2]) <= abs(late[1] - late[0]) + round_off
    has_moved = np.ptp(curve.y) > 1000 * change
    return bool(change < min(round_off, _RESOLUTION) or (change < resolution and is_slowing and has_moved))


def _has_no_trend(curve: Curve) -> bool:
    if not curve.has_blocks:
        return False
    place = np.arange(BLOCKS) - (BLOCKS - 1) / 2
    centred = curve.blocks - curve.blocks.mean()
    trend = place @ centred / (place @ place)
    trend_se = math.sqrt(np.sum((centred - trend * place) ** 2) / (BLOCKS - 2) / (place @ place))
    is_level = abs(trend) < 3 * trend_se or np.ptp(centred) < 1e-3 * curve.scatter_in_blocks
    return bool(is_level and np.ptp(centred) < 0.3 and centred.std(ddof=1) < 0.5 * curve.scatter_in_blocks)


def is_stationary(curve: Curve) -> bool:
    """Tell whether the gap keeps returning to one level, as it did at half the time, and does not wander."""
    return _has_no_trend(curve) and _has_no_trend(curve.head(len(curve.y) // 2 + 1))


def repeats_itself(curve: Curve) -> bool:
    """Tell whether the last three eighths of the curve copy an earlier stretch, at the same level."""
    if not curve.has_blocks:
        return False
    count = 3 * (len(curve.y) - 1) // 8
    place = np.arange(len(curve.y))
    late = curve.y[-count:]
    lags = np.arange(count / 2, count, 0.25)[:, None]
    changes = late - np.interp(place[-count:] - lags, place, curve.y)
    change = changes[np.argmin(abs(changes).mean(axis=1))]
    misfit = abs(change).mean()
    swing = abs(late - late.mean()).mean()
    return bool(misfit < 0.1 * swing and abs(change.mean()) < min(0.02, 0.3 * misfit + _RESOLUTION))


def has_small_fluctuations(curve: Curve) -> bool:
    """Tell whether, after a large move, the gap only trembles, as it does in a well with weak noise."""
    if not curve.has_blocks or np.ptp(curve.blocks) > min(0.02, np.ptp(curve.y) / 30):
        return False
    turns = np.count_nonzero(np.diff(np.sign(curve.slopes)))
    return bool(turns >= 2 and abs(curve.slopes.mean()) < curve.slopes.std() / 2)


def drifts_too_slowly(curve: Curve, most_steps: int) -> bool:
    """Tell whether the gap drifts without returning, so slowly that it will go nowhere in `most_steps`."""
    is_slow = np.ptp(curve.y) * most_steps / curve.length < 0.1
    return bool(is_slow and curve.has_blocks and curve.blocks.std() > curve.scatter_in_blocks)


def is_dominated_by_bias(curve: Curve, errors: float = 0.0) -> bool:
    """Tell whether the estimate's bias rivals the gap's movement, so that more steps would not help.

    The movement is taken so many standard `errors` larger.
    """
    movement = (abs(curve.rate) + errors * np.nan_to_num(curve.rate_se)) * curve.length
    return bool(curve.variance[-1] > MOST_VARIANCE and curve.bias > 0.35 * movement)


def paths_differ(curve: Curve, spread: float = 6.0) -> bool:
    """Tell whether pairs differ so much that a few may miss what some of them do.

    White perturbations alone give a relative variance of up to 2.
    """
    return bool(curve.variance.max() * curve.paths > spread)


def has_rebounded(curve: Curve) -> bool:
    """Tell whether the gap grew for a while, which shows that the states had not yet settled."""
    return bool(np.nanmax(curve.y - np.minimum.accumulate(curve.y)) > 5)


def has_outgrown(y: np.ndarray, unknowns: int) -> bool:
    """Tell whether the gap is 10¹² times as wide as it began, and as any state of ordinary size."""
    return bool(np.nanmax(y) > max(y[0], math.log(unknowns)) + 55)
