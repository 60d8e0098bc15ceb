"""Sequential Monte Carlo for E‖Z‖²: pairs are stepped, weighted by their gaps and resampled."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array, BoundRoutine
from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where
from spdesweep.model.cell import CURVES
from spdesweep.solver.ensemble.constants import EXTENT, REACTION_NORM_SQUARED, STATE_SQUARES
from spdesweep.solver.ensemble.hooks import step_unless_stopped, watch
from spdesweep.solver.ensemble.resampling import (
    LOG_4,
    add_to_ancestors,
    balance,
    importance_weights,
    renormalise,
    resampling_step,
    variance_of_log,
    weigh_fields,
)
from spdesweep.solver.ensemble.statistics import PathStatistics, add_block
from spdesweep.solver.step.driver import Traced, draw
from spdesweep.solver.step.kernel_layout import (
    EXPONENT,
    FAILURE,
    GAP_SQUARES,
    HAS_REMAINDER,
)
from spdesweep.solver.step.stepper import Stepper
from spdesweep.solver.step.tables import OWN_TIME, STEP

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


class Population(NamedTuple):
    """All that changes in a run, so a copy of it is a checkpoint."""

    pairs: np.ndarray
    unweighted: np.ndarray  # from the first resampling on, the pairs under their own law
    reached: np.ndarray  # the step of each block under its own law; they differ after a failure
    log_offset: np.ndarray  # a pair's weight is exp(log_offset)·‖Z‖²
    ancestor: np.ndarray
    influence: np.ndarray  # of each ancestor on the slope
    own_slope: np.ndarray  # of each pair's ln‖Z‖², under its own law
    curves: np.ndarray
    largest: np.ndarray  # [the state or its partner, observed row]
    state_squares: np.ndarray  # [sample, path]: Σu² of the first paths
    progress: np.ndarray

    @classmethod
    def of(cls, pairs: np.ndarray, paths: int, steps: np.ndarray, fields: int) -> "Population":
        progress = np.zeros(1, PROGRESS)
        progress["interval"], progress["step"] = 1, steps[0]
        return cls(
            pairs=pairs,
            unweighted=pairs[:0],
            reached=np.full(len(pairs), steps[0]),
            log_offset=np.zeros(paths),
            ancestor=np.arange(paths),
            influence=np.zeros(paths),
            own_slope=np.zeros(paths),
            curves=np.zeros((len(CURVES), len(steps))),
            largest=np.full((2, EXTENT + 2 * fields), -np.inf),
            state_squares=np.zeros((0, 0)),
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
    # At most this many steps lie between two looks at the weights, which is where a run can pause.
    longest_interval: int
    # The routines that measure at the state and at its partner. With 0, the gap alone is measured.
    observers: tuple[int, int]
    # Each field's weight in the gap's norm. Without any, the fields count alike in their own units.
    field_weights: np.ndarray
    # Pairs are resampled so that each field's gap keeps its own rare paths, and not by weight alone.
    balances_fields: bool
    statistics: PathStatistics = PathStatistics()


def _add_to_slope(code: Code, population: Traced, block: Array, path: Value, weight: Value) -> None:
    lane = path & (code.width - 1)
    slopes = population.own_slope
    with code.when(~weight.equals(0)):
        log_squares = block[GAP_SQUARES, lane].log() + block[EXPONENT, lane] * LOG_4
        slopes[path] = where(block[GAP_SQUARES, lane] > 0, slopes[path] + weight * log_squares, -math.inf)


def _observe(
    code: Code, stepper: Traced, population: Traced, schedule: Traced, index: Value, observed: Array
) -> None:
    """Add one block to this sample's means, and to the maxima. Both are of the paths under their own law."""
    curves = population.curves
    largest = population.largest
    pairs = population.pairs
    sample = population.progress["sample"]
    paths = population.ancestor.shape[0]
    table = stepper.tables[0]
    table[STEP] = schedule.sample_steps[sample].as_float() - table[OWN_TIME]
    own = where(population.progress["resamplings"] > 0, population.unweighted.address, pairs.address)
    block = pairs.at(own)[index]
    lanes = minimum(paths - index * code.width, code.width)
    watch(code, schedule.statistics.hooks, schedule.sample_steps[sample], block, index)
    add_block(code, schedule.statistics, schedule, sample, index, block, lanes, observed)
    with code.loop(stepper.members) as partner:
        is_u = partner.equals(schedule.swapped)
        routine = where(partner < 1, *schedule.observers)
        zero = code.integer(0)
        code.call(routine, table.address, block.address, zero, zero, observed.address)
        with code.loop(lanes) as lane:
            with code.loop(largest.shape[1]) as row:
                largest[partner, row] = maximum(largest[partner, row], observed[row, lane])
            with code.when(is_u):
                _add_to_slope(
                    code, population, block, index * code.width + lane, schedule.slope_weights[sample]
                )
                with code.when(index * code.width + lane < population.state_squares.shape[1]):
                    population.state_squares[sample, index * code.width + lane] = observed[
                        STATE_SQUARES, lane
                    ]
                squared = observed[REACTION_NORM_SQUARED, lane]
                curves[MEAN_STATE, sample] += observed[STATE_SQUARES, lane] / paths.as_float()
                curves[MEAN_NORM, sample] += squared.sqrt() / paths.as_float()
                curves[MEAN_NORM_SQUARED, sample] += squared / paths.as_float()


def _step_to(
    code: Code, stepper: Traced, population: Traced, schedule: Traced, index: Value, stop: Value
) -> None:
    """Step one block, and its unweighted copy if it has one. A failure ends the routine."""
    progress = population.progress
    pairs = population.pairs
    hooks = schedule.statistics.hooks
    has_copy = (progress["resamplings"] > 0) & (schedule.observers[0] > 0)
    first = progress["step"]
    with code.loop(first, stop) as step:
        normals = draw(code, stepper, step, index, schedule.first_path + index * code.width)
        with code.loop(has_copy.as_integer() + 1) as copy:
            block = pairs.at(where(copy > 0, population.unweighted.address, pairs.address))[index]
            with code.when(step.equals(first) | has_copy):
                stepper.work[HAS_REMAINDER, 0] = 0
            population.reached[index] = step + copy.equals(has_copy.as_integer()).as_integer()
            with code.when(step_unless_stopped(code, stepper, hooks, block, index, step.as_float(), normals)):
                progress["failed_step"] = step + 1
                with code.loop(code.width) as lane, code.when(progress["failure"] < 1):
                    progress["failure"] = block[FAILURE, lane].as_integer()
                code.finish()
            with code.when(copy.equals(has_copy.as_integer())):
                watch(code, hooks, step + 1, block, index)


def _advance(code: Code, stepper: Traced, population: Traced, schedule: Traced, *scratch: Array) -> None:
    until = code.arguments[1]
    progress = population.progress
    curves = population.curves
    weights, shares, balanced, parts, observed = scratch
    with code.loop(2**62):
        first = progress["step"]
        sample = progress["sample"]
        interval = progress["interval"]
        with code.when(~((sample < schedule.sample_steps.shape[0]) & ((first < until) | (sample < 1)))):
            code.finish()
        stop = minimum(first + interval, schedule.sample_steps[sample])
        is_sample = stop.equals(schedule.sample_steps[sample])
        with code.loop(population.pairs.shape[0]) as index:
            _step_to(code, stepper, population, schedule, index, stop)
            with code.when(schedule.field_weights.shape[0] > 0):
                weigh_fields(code, stepper.size, population.pairs[index], schedule.field_weights)
                with code.when(progress["resamplings"] > 0):
                    weigh_fields(code, stepper.size, population.unweighted[index], schedule.field_weights)
            with code.when(is_sample & (schedule.observers[0] > 0)):
                _observe(code, stepper, population, schedule, index, observed)
        log_mean, ess = importance_weights(code, population, weights)
        with code.when(is_sample):
            spread = add_to_ancestors(code, population, weights, shares, schedule.slope_weights[sample])
            curves[LOG_SQUARES, sample] = log_mean
            curves[ESS, sample] = ess
            curves[VARIANCE, sample] = progress["closed_variance"] + variance_of_log(spread)
            progress["sample"] += 1
        chances = weights.at(where(schedule.balances_fields > 0, balanced.address, weights.address))
        spread_out = Mutable(ess)
        with code.when(schedule.balances_fields > 0):
            spread_out.value = balance(code, stepper, population, weights, chances, parts)
        ess = spread_out.value
        # Look often enough that the weights cannot collapse unseen, and no more often.
        with code.when(ess < progress["last_ess"] * 0.8):
            progress["interval"] = maximum((stop - first) >> 1, 1)
        with code.when((ess > progress["last_ess"] * 0.93) & interval.equals(stop - first)):
            progress["interval"] = minimum(interval * 2, schedule.longest_interval)
        progress["step"] = stop
        progress["last_ess"] = ess
        with code.when((stop > schedule.sample_steps[0]) & (ess < schedule.resample_below)):
            with code.loop(weights.shape[0]) as path:
                population.log_offset[path] = log_mean
                with code.when((schedule.balances_fields > 0) & (chances[path] > 0)):
                    population.log_offset[path] += (weights[path] / chances[path]).log()
            resampling_step(code, population, schedule, chances, shares)
            with code.when(schedule.is_linear > 0):
                renormalise(code, stepper, population)
            progress["last_ess"] = weights.shape[0].as_float()


def bind_advance(stepper: Stepper, population: Population, schedule: Schedule) -> BoundRoutine:
    """Return a call that steps on to a given step, or past it. Where a run pauses changes no number."""
    by_path = np.zeros((3, len(population.ancestor)))
    by_lane = np.zeros(len(population.pairs) * stepper.width)
    scratch = *by_path, by_lane, np.zeros((population.largest.shape[1], stepper.width))
    return BoundRoutine(_advance, stepper.width, stepper, population, schedule, *scratch)
