"""A population of pairs, stepped, weighted by its gaps and resampled, as docs/method.md describes."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import CURVES
from spdesweep.solver.ensemble.constants import EXTENT, REACTION_NORM_SQUARED, STATE_SQUARES
from spdesweep.solver.step.driver import draw, step_block
from spdesweep.solver.step.frame import EXPONENT, FAILURE, GAP, HAS_REMAINDER, HEAD, SQUARES, STEP
from spdesweep.solver.step.stepper import Stepper
from spdesweep.solver.vector.native import call, compiled, helper

LOG_SQUARES, VARIANCE, ESS, MEAN_STATE, MEAN_NORM, MEAN_NORM_SQUARED = range(len(CURVES))

PROGRESS = np.dtype(
    [
        ("step", np.int64),
        ("sample", np.int64),
        ("interval", np.int64),  # steps between two looks at the weights
        ("resamplings", np.int64),
        ("last_ess", np.float64),
        ("closed_variance", np.float64),  # of the estimate's logarithm, from finished epochs
        ("closed_slope_variance", np.float64),
        ("failure", np.int64),  # the `Failure` that ended the run
        ("failed_step", np.int64),
    ]
)

# An epoch ends when the weight descends from fewer ancestors than this, in effect.
_FEWEST_ANCESTORS = 10.0
_GOLDEN = 0.6180339887498949


class Population(NamedTuple):
    """All that changes in a run, so a copy of it is a checkpoint."""

    pairs: np.ndarray
    unweighted: np.ndarray  # from the first resampling on, the pairs under their own law
    log_offset: np.ndarray  # a pair's weight is exp(log_offset)·‖Z‖²
    ancestor: np.ndarray
    influence: np.ndarray  # of each ancestor on the slope
    own_slope: np.ndarray  # of each pair's ln‖Z‖², under its own law
    curves: np.ndarray
    largest: np.ndarray  # of each observed row
    progress: np.ndarray

    @classmethod
    def of(cls, pairs: np.ndarray, paths: int, steps: np.ndarray, fields: int) -> "Population":
        progress = np.zeros(1, PROGRESS)
        progress["interval"], progress["step"] = 1, steps[0]
        return cls(
            pairs=pairs,
            unweighted=pairs[:0],
            log_offset=np.zeros(paths),
            ancestor=np.arange(paths),
            influence=np.zeros(paths),
            own_slope=np.zeros(paths),
            curves=np.zeros((len(CURVES), len(steps))),
            largest=np.full(EXTENT + 2 * fields, -np.inf),
            progress=progress,
        )


class Schedule(NamedTuple):
    sample_steps: np.ndarray
    slope_weights: np.ndarray
    first_path: int
    resample_below: float  # an effective sample size
    resampling_phase: float
    swapped: bool  # the block holds Y as its state, and U as the partner
    is_linear: bool
    # Between two looks at the weights, which is where a run can pause.
    longest_interval: int
    # The routines that measure at the state and at its partner. With 0, the gap alone is measured.
    observers: tuple[int, int]


@helper
def _weigh(population: Population, weights: np.ndarray) -> tuple[float, float]:
    """Fill in weights that sum to 1. Returns the log of their mean before that, and the ESS."""
    pairs, paths, width = population.pairs, len(weights), population.pairs.shape[2]
    top = -np.inf
    for path in range(paths):
        block, lane = divmod(path, width)
        weights[path] = population.log_offset[path] + pairs[block, EXPONENT, lane] * math.log(4.0)
        if pairs[block, GAP, lane] > 0:
            top = max(top, weights[path])
    total = squares = 0.0
    for path in range(paths):
        block, lane = divmod(path, width)
        excess = weights[path] - top
        weights[path] = pairs[block, GAP, lane] * (math.exp(excess) if excess < 0 else 1.0)
        total += weights[path]
    for path in range(paths):
        weights[path] = weights[path] / total if total > 0 else 1 / paths
        squares += weights[path] ** 2
    return top + np.log(total / paths), 1 / squares


@helper
def _credit_ancestors(population: Population, weights: np.ndarray, shares: np.ndarray, slope: float) -> float:
    """Add this time's part to each ancestor's influence. Returns the epoch's variance so far."""
    paths, spread = len(weights), 0.0
    for path in range(paths):
        shares[path] = -1 / paths
    for path in range(paths):
        shares[population.ancestor[path]] += weights[path]
    for path in range(paths):
        population.influence[path] += slope * shares[path]
        spread += shares[path] ** 2
    return spread


@helper
def _resample(population: Population, weights: np.ndarray, log_mean: float, uniform: float) -> None:
    """Systematic resampling in place. Copies part ways because noise belongs to the slot."""
    pairs, paths, width = population.pairs, len(weights), population.pairs.shape[2]
    reached, taken = uniform, 0
    for path in range(paths):
        reached += weights[path] * paths
        whole = paths if path == paths - 1 else min(paths, int(reached))
        weights[path], taken = whole - taken, whole
    parent = 0
    for slot in range(pairs.shape[0] * width):
        source = paths - 1
        if slot < paths:
            if weights[slot] > 0:
                continue
            while weights[parent] < 2:
                parent += 1
            weights[parent] -= 1
            source, population.ancestor[slot] = parent, population.ancestor[parent]
        for row in range(pairs.shape[1]):
            pairs[slot // width, row, slot % width] = pairs[source // width, row, source % width]
    for path in range(paths):
        block, lane = divmod(path, width)
        log_squares = np.log(max(pairs[block, GAP, lane], 1e-300))
        population.log_offset[path] = log_mean - log_squares - pairs[block, EXPONENT, lane] * math.log(4.0)


@helper
def _add_to_slope(population: Population, block: np.ndarray, path: int, weight: float) -> None:
    lane = path % block.shape[1]
    if weight and block[GAP, lane] > 0:
        population.own_slope[path] += weight * (
            math.log(block[GAP, lane]) + block[EXPONENT, lane] * math.log(4.0)
        )
    elif weight:
        population.own_slope[path] = -np.inf


@helper
def _observe(
    stepper: Stepper, population: Population, schedule: Schedule, index: int, observed: np.ndarray
) -> None:
    """Add one block to this sample's means, which are over U under its own law, and to the maxima."""
    curves, largest = population.curves, population.largest
    progress, paths, width = population.progress[0], len(population.ancestor), observed.shape[1]
    # The last stage's time is that of the step's end.
    table = stepper.tables[len(stepper.tables) - 1]
    table[STEP] = schedule.sample_steps[progress.sample] - 1
    for partner in range(2):
        is_u = (partner == 1) == schedule.swapped
        blocks = population.unweighted if is_u and progress.resamplings else population.pairs
        block = np.int64(blocks.ctypes.data) + index * blocks.strides[0]
        call(schedule.observers[partner], table.ctypes.data, block, 0, 0, observed.ctypes.data)
        for lane in range(min(width, paths - index * width)):
            for row in range(len(largest)):
                largest[row] = max(largest[row], observed[row, lane])
            if is_u:
                _add_to_slope(
                    population, blocks[index], index * width + lane, schedule.slope_weights[progress.sample]
                )
                curves[MEAN_STATE, progress.sample] += observed[STATE_SQUARES, lane] / paths
                curves[MEAN_NORM, progress.sample] += math.sqrt(observed[REACTION_NORM_SQUARED, lane]) / paths
                curves[MEAN_NORM_SQUARED, progress.sample] += observed[REACTION_NORM_SQUARED, lane] / paths


@helper
def _copy_unweighted(population: Population) -> None:
    pairs = population.pairs
    for block in range(pairs.shape[0]):
        for row in range(pairs.shape[1]):
            for lane in range(pairs.shape[2]):
                population.unweighted[block, row, lane] = pairs[block, row, lane]


@helper
def _shrink(population: Population) -> None:
    """Chosen paths grow even where the mean square falls. A linear gap needs neither size nor state."""
    pairs, width = population.pairs, population.pairs.shape[2]
    for path in range(len(population.log_offset)):
        population.log_offset[path] += pairs[path // width, EXPONENT, path % width] * math.log(4.0)
    for block in range(pairs.shape[0]):
        for row in range((HEAD + pairs.shape[1]) // 2):
            if row >= HEAD or row in (EXPONENT, SQUARES):
                for lane in range(width):
                    pairs[block, row, lane] = 0.0


@helper
def _select(
    population: Population, schedule: Schedule, weights: np.ndarray, shares: np.ndarray, log_mean: float
) -> None:
    progress, paths = population.progress[0], len(weights)
    if progress.resamplings == 0 and schedule.observers[0]:
        _copy_unweighted(population)
    ends_epoch = _credit_ancestors(population, weights, shares, 0.0) + 1 / paths > 1 / _FEWEST_ANCESTORS
    if ends_epoch:
        # An error made by now stays in every later sample.
        later = 0.0
        for sample in range(progress.sample, len(schedule.slope_weights)):
            later += schedule.slope_weights[sample]
        spread = _credit_ancestors(population, weights, shares, later)
        variance = -math.log(1 - min(spread, 0.99))
        progress.closed_variance += variance
        for path in range(paths):
            progress.closed_slope_variance += population.influence[path] ** 2 * variance / spread
            population.influence[path] = 0.0
    progress.resamplings += 1
    _resample(population, weights, log_mean, (schedule.resampling_phase + progress.step * _GOLDEN) % 1.0)
    if schedule.is_linear:
        _shrink(population)
    if ends_epoch:
        for path in range(paths):
            population.ancestor[path] = path


@compiled
def advance(stepper: Stepper, population: Population, schedule: Schedule, until: int) -> None:
    """Go on until the step `until` is reached or passed. Where a run pauses changes none of its numbers."""
    progress, paths, width = population.progress[0], len(population.ancestor), population.pairs.shape[2]
    scratch, observed = np.zeros((2, paths)), np.zeros((len(population.largest), width))
    weights, shares = scratch[0], scratch[1]
    while progress.sample < len(schedule.sample_steps) and (progress.step < until or progress.sample == 0):
        stop = min(progress.step + progress.interval, schedule.sample_steps[progress.sample])
        is_sample = stop == schedule.sample_steps[progress.sample]
        copies = 2 if progress.resamplings and schedule.observers[0] else 1
        for index in range(population.pairs.shape[0]):
            for step in range(progress.step, stop):
                normals = draw(stepper, step, index, schedule.first_path + index * width)
                for copy in range(copies):
                    blocks = population.unweighted if copy else population.pairs
                    if step == progress.step or copies > 1:
                        stepper.work[HAS_REMAINDER, 0] = 0
                    if step_block(stepper, blocks[index], step, normals, np.int64(2)):
                        progress.failed_step = step + 1
                        for lane in range(width):
                            progress.failure = progress.failure or int(blocks[index, FAILURE, lane])
                        return
            if is_sample and schedule.observers[0]:
                _observe(stepper, population, schedule, index, observed)
        log_mean, ess = _weigh(population, weights)
        if is_sample:
            spread = _credit_ancestors(population, weights, shares, schedule.slope_weights[progress.sample])
            population.curves[LOG_SQUARES, progress.sample] = log_mean
            population.curves[VARIANCE, progress.sample] = progress.closed_variance - math.log(
                1 - min(spread, 0.99)
            )
            population.curves[ESS, progress.sample] = ess
            progress.sample += 1
        # Look often enough that the weights cannot collapse unseen, and no more often.
        if ess < 0.8 * progress.last_ess:
            progress.interval = max(1, (stop - progress.step) // 2)
        elif ess > 0.93 * progress.last_ess and stop - progress.step == progress.interval:
            progress.interval = min(2 * progress.interval, schedule.longest_interval)
        progress.step, progress.last_ess = stop, ess
        if stop > schedule.sample_steps[0] and ess < schedule.resample_below:
            _select(population, schedule, weights, shares, log_mean)
            progress.last_ess = paths
