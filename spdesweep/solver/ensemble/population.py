"""Sequential Monte Carlo for E‖Z‖²: pairs are stepped, weighted by their gaps and resampled.

The variance is estimated from the genealogy, by grouping the pairs under their ancestors. An epoch is a
stretch of time with one set of ancestors. docs/verdicts.md has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array, BoundRoutine
from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where
from spdesweep.model.cell import CURVES
from spdesweep.solver.ensemble.constants import EXTENT, REACTION_NORM_SQUARED, STATE_SQUARES
from spdesweep.solver.ensemble.observer import watch
from spdesweep.solver.ensemble.statistics import PathStatistics, add_block
from spdesweep.solver.step.driver import Traced, draw, step_block
from spdesweep.solver.step.kernel_layout import (
    APART,
    EXPONENT,
    FAILURE,
    GAP_SQUARES,
    HAS_REMAINDER,
    HEAD,
    SQUARES,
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

# An epoch ends when the weight descends from fewer ancestors than this, in effect.
_FEWEST_ANCESTORS = 10.0
_GOLDEN, _LOG_4 = 0.6180339887498949, math.log(4)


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
    largest: np.ndarray  # of each observed row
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
            largest=np.full(EXTENT + 2 * fields, -np.inf),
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


def _entry(code: Code, row: Value | int, path: Value) -> tuple[Value, Value | int, Value]:
    return path // code.width, row, path & (code.width - 1)


def _field_squares(code: Code, size: Value, block: Array, f: Value, fields: Value) -> Value:
    """Sum the squares of one field's gap, as the block holds it."""
    total = Mutable(code.number(0))
    with code.loop(size // fields) as node:
        u, z = (block.rows[node * fields + f + HEAD + size * member] for member in (0, 1))
        gap = where(block.rows[APART] > 0, u - z, z)
        total.value += gap * gap
    return total.value


def _weigh_fields(code: Code, size: Value, block: Array, field_weights: Array) -> None:
    """Replace a block's sums of squares of the gap by weighted ones, until its next step."""
    fields, total = field_weights.shape[0], Mutable(code.number(0))
    with code.loop(fields) as f:
        total.value += _field_squares(code, size, block, f, fields) * field_weights[f].spread()
    block.rows[GAP_SQUARES] = total.value


def _balance(
    code: Code, stepper: Traced, population: Traced, weights: Array, chances: Array, parts: Array
) -> Value:
    """Give each field an equal share of the chances of being resampled. Returns their ESS.

    A field whose gap is small now may feed the others later, and its own rare paths must be kept for that.
    """
    pairs, paths, total = population.pairs, weights.shape[0], Mutable(code.scalar(0))
    with code.loop(paths) as path:
        chances[path] = weights[path] * 1e-30
    with code.loop(stepper.fields) as f:
        with code.loop(pairs.shape[0]) as index:
            squares, whole = (
                _field_squares(code, stepper.size, pairs[index], f, stepper.fields),
                pairs[index].rows[GAP_SQUARES],
            )
            parts.rows[index] = where(whole > 0, squares / whole, 0)
        of_field = Mutable(code.scalar(0))
        with code.loop(paths) as path:
            of_field.value += weights[path] * parts[path]
        with code.when(of_field.value > 0), code.loop(paths) as path:
            chances[path] += weights[path] * parts[path] / of_field.value
    spread = Mutable(code.scalar(0))
    with code.loop(paths) as path:
        total.value += chances[path]
    with code.loop(paths) as path:
        chances[path] /= total.value
        spread.value += chances[path] ** 2
    return 1 / spread.value


def _importance_weights(code: Code, population: Traced, weights: Array) -> tuple[Value, Value]:
    """Fill in weights that sum to 1. Returns the log of their mean before that, and the ESS."""
    pairs, paths = population.pairs, weights.shape[0]
    top, total, squares = (Mutable(code.scalar(start)) for start in (-math.inf, 0, 0))
    with code.loop(paths) as path:
        weights[path] = population.log_offset[path] + pairs[_entry(code, EXPONENT, path)] * _LOG_4
        with code.when(pairs[_entry(code, GAP_SQUARES, path)] > 0):
            top.value = maximum(top.value, weights[path])
    with code.loop(paths) as path:
        excess, weights[path] = weights[path] - top.value, pairs[_entry(code, GAP_SQUARES, path)]
        with code.when(excess < 0):
            weights[path] *= excess.exp()
        total.value += weights[path]
    with code.loop(paths) as path:
        weights[path] = where(total.value > 0, weights[path] / total.value, 1 / paths.as_float())
        squares.value += weights[path] ** 2
    return top.value + (total.value / paths.as_float()).log(), 1 / squares.value


def _add_to_ancestors(code: Code, population: Traced, weights: Array, shares: Array, slope: Value) -> Value:
    """Add this time's part to each ancestor's influence. Returns the epoch's variance so far."""
    paths, spread = weights.shape[0], Mutable(code.scalar(0))
    with code.loop(paths) as path:
        shares[path] = -1 / paths.as_float()
    with code.loop(paths) as path:
        shares[population.ancestor[path]] += weights[path]
    with code.loop(paths) as path:
        population.influence[path] += slope * shares[path]
        spread.value += shares[path] ** 2
    return spread.value


def _variance_of_log(spread: Value) -> Value:
    return -(1 - minimum(spread, 0.99)).log()


def _resample(code: Code, population: Traced, weights: Array, uniform: Value) -> None:
    """Resample systematically, in place. Copies part ways because the noise belongs to the slot.

    `log_offset` comes with the logarithm of the weight that each copy of a pair gets.
    """
    pairs, paths = population.pairs, weights.shape[0]
    reached, taken, parent = Mutable(uniform), Mutable(code.integer(0)), Mutable(code.integer(0))
    with code.loop(paths) as path:
        reached.value += weights[path] * paths.as_float()
        whole = where(path < paths - 1, minimum(paths, reached.value.as_integer()), paths)
        weights[path], taken.value = (whole - taken.value).as_float(), whole
    with code.loop(pairs.shape[0] * code.width) as slot, code.section() as skip:
        with code.when(slot < paths):
            skip(weights[slot] > 0)
            with code.section() as leave, code.loop(paths):
                leave(~(weights[parent.value] < 2))
                parent.value += 1
            weights[parent.value] -= 1
            population.ancestor[slot] = population.ancestor[parent.value]
            population.log_offset[slot] = population.log_offset[parent.value]
        source = where(slot < paths, parent.value, paths - 1)
        with code.loop(pairs.shape[1]) as row:
            pairs[_entry(code, row, slot)] = pairs[_entry(code, row, source)]
    with code.loop(paths) as path:
        log_squares = maximum(pairs[_entry(code, GAP_SQUARES, path)], 1e-300).log()
        population.log_offset[path] = (
            population.log_offset[path] - log_squares - pairs[_entry(code, EXPONENT, path)] * _LOG_4
        )


def _add_to_slope(code: Code, population: Traced, block: Array, path: Value, weight: Value) -> None:
    lane, slopes = path & (code.width - 1), population.own_slope
    with code.when(~weight.equals(0)):
        log_squares = block[GAP_SQUARES, lane].log() + block[EXPONENT, lane] * _LOG_4
        slopes[path] = where(block[GAP_SQUARES, lane] > 0, slopes[path] + weight * log_squares, -math.inf)


def _observe(
    code: Code, stepper: Traced, population: Traced, schedule: Traced, index: Value, observed: Array
) -> None:
    """Add one block to this sample's means, and to the maxima. Both are of the paths under their own law."""
    curves, largest, pairs = population.curves, population.largest, population.pairs
    sample, paths = population.progress["sample"], population.ancestor.shape[0]
    table = stepper.tables[0]
    table[STEP] = schedule.sample_steps[sample].as_float() - table[OWN_TIME]
    own = where(population.progress["resamplings"] > 0, population.unweighted.address, pairs.address)
    block, lanes = pairs.at(own)[index], minimum(paths - index * code.width, code.width)
    add_block(code, schedule.statistics, schedule, sample, index, block, lanes, observed)
    with code.loop(2) as partner:
        is_u = partner.equals(schedule.swapped)
        routine, zero = where(partner < 1, *schedule.observers), code.integer(0)
        code.call(routine, table.address, block.address, zero, zero, observed.address)
        with code.loop(lanes) as lane:
            with code.loop(largest.shape[0]) as row:
                largest[row] = maximum(largest[row], observed[row, lane])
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


def _renormalise(code: Code, stepper: Traced, population: Traced) -> None:
    """Rescale a linear problem's pairs, whose chosen paths grow even where the mean square falls."""
    pairs = population.pairs
    with code.loop(population.log_offset.shape[0]) as path:
        population.log_offset[path] += pairs[_entry(code, EXPONENT, path)] * _LOG_4
    with code.loop(pairs.shape[0]) as index:
        rows = pairs[index].rows
        rows[EXPONENT] = rows[SQUARES] = code.number(0)
        with code.loop(stepper.levels) as level, code.loop(stepper.size) as row:
            rows[level * stepper.size * 2 + HEAD + row] = code.number(0)


def _end_epoch(code: Code, population: Traced, schedule: Traced, weights: Array, shares: Array) -> None:
    """Add the epoch's variance to every later sample, and make each pair a new ancestor."""
    progress, later = population.progress, Mutable(code.scalar(0))
    with code.loop(progress["sample"], schedule.slope_weights.shape[0]) as sample:
        later.value += schedule.slope_weights[sample]
    spread = _add_to_ancestors(code, population, weights, shares, later.value)
    variance = _variance_of_log(spread)
    progress["closed_variance"] += variance
    with code.loop(weights.shape[0]) as path:
        progress["closed_slope_variance"] += population.influence[path] ** 2 * variance / spread
        population.influence[path] = 0


def _resampling_step(code: Code, population: Traced, schedule: Traced, weights: Array, shares: Array) -> None:
    progress, paths, pairs = population.progress, weights.shape[0], population.pairs
    with (
        code.when((progress["resamplings"] < 1) & (schedule.observers[0] > 0)),
        code.loop(pairs.shape[0] * pairs.shape[1]) as row,
    ):
        population.unweighted.rows[row] = pairs.rows[row]
    spread = _add_to_ancestors(code, population, weights, shares, code.scalar(0))
    ends_epoch = spread + 1 / paths.as_float() > 1 / _FEWEST_ANCESTORS
    with code.when(ends_epoch):
        _end_epoch(code, population, schedule, weights, shares)
    progress["resamplings"] += 1
    phase = schedule.resampling_phase + progress["step"].as_float() * _GOLDEN
    _resample(code, population, weights, phase - phase.as_integer().as_float())
    with code.when(ends_epoch), code.loop(paths) as path:
        population.ancestor[path] = path


def _step_to(
    code: Code, stepper: Traced, population: Traced, schedule: Traced, index: Value, stop: Value
) -> None:
    """Step one block, and its unweighted copy if it has one. A failure ends the routine."""
    progress, pairs = population.progress, population.pairs
    has_copy, first = (progress["resamplings"] > 0) & (schedule.observers[0] > 0), progress["step"]
    with code.loop(first, stop) as step:
        normals = draw(code, stepper, step, index, schedule.first_path + index * code.width)
        with code.loop(has_copy.as_integer() + 1) as copy:
            block = pairs.at(where(copy > 0, population.unweighted.address, pairs.address))[index]
            with code.when(step.equals(first) | has_copy):
                stepper.work[HAS_REMAINDER, 0] = 0
            population.reached[index] = step + copy.equals(has_copy.as_integer()).as_integer()
            with code.when(step_block(code, stepper, block, step.as_float(), normals)):
                progress["failed_step"] = step + 1
                with code.loop(code.width) as lane, code.when(progress["failure"] < 1):
                    progress["failure"] = block[FAILURE, lane].as_integer()
                code.finish()
            with code.when(copy.equals(has_copy.as_integer())):
                watch(code, schedule.statistics.hooks, step + 1, block, schedule.statistics.flags[index])


def _advance(code: Code, stepper: Traced, population: Traced, schedule: Traced, *scratch: Array) -> None:
    until = code.arguments[1]
    progress, curves, (weights, shares, balanced, parts, observed) = (
        population.progress,
        population.curves,
        scratch,
    )
    with code.loop(2**62):
        first, sample, interval = progress["step"], progress["sample"], progress["interval"]
        with code.when(~((sample < schedule.sample_steps.shape[0]) & ((first < until) | (sample < 1)))):
            code.finish()
        stop = minimum(first + interval, schedule.sample_steps[sample])
        is_sample = stop.equals(schedule.sample_steps[sample])
        with code.loop(population.pairs.shape[0]) as index:
            _step_to(code, stepper, population, schedule, index, stop)
            with code.when(schedule.field_weights.shape[0] > 0):
                _weigh_fields(code, stepper.size, population.pairs[index], schedule.field_weights)
                with code.when(progress["resamplings"] > 0):
                    _weigh_fields(code, stepper.size, population.unweighted[index], schedule.field_weights)
            with code.when(is_sample & (schedule.observers[0] > 0)):
                _observe(code, stepper, population, schedule, index, observed)
        log_mean, ess = _importance_weights(code, population, weights)
        with code.when(is_sample):
            spread = _add_to_ancestors(code, population, weights, shares, schedule.slope_weights[sample])
            curves[LOG_SQUARES, sample], curves[ESS, sample] = log_mean, ess
            curves[VARIANCE, sample] = progress["closed_variance"] + _variance_of_log(spread)
            progress["sample"] += 1
        chances, spread_out = (
            weights.at(where(schedule.balances_fields > 0, balanced.address, weights.address)),
            Mutable(ess),
        )
        with code.when(schedule.balances_fields > 0):
            spread_out.value = _balance(code, stepper, population, weights, chances, parts)
        ess = spread_out.value
        # Look often enough that the weights cannot collapse unseen, and no more often.
        with code.when(ess < progress["last_ess"] * 0.8):
            progress["interval"] = maximum((stop - first) >> 1, 1)
        with code.when((ess > progress["last_ess"] * 0.93) & interval.equals(stop - first)):
            progress["interval"] = minimum(interval * 2, schedule.longest_interval)
        progress["step"], progress["last_ess"] = stop, ess
        with code.when((stop > schedule.sample_steps[0]) & (ess < schedule.resample_below)):
            with code.loop(weights.shape[0]) as path:
                population.log_offset[path] = log_mean
                with code.when((schedule.balances_fields > 0) & (chances[path] > 0)):
                    population.log_offset[path] += (weights[path] / chances[path]).log()
            _resampling_step(code, population, schedule, chances, shares)
            with code.when(schedule.is_linear > 0):
                _renormalise(code, stepper, population)
            progress["last_ess"] = weights.shape[0].as_float()


def bind_advance(stepper: Stepper, population: Population, schedule: Schedule) -> BoundRoutine:
    """Return a call that steps on to a given step, or past it. Where a run pauses changes no number."""
    by_path = np.zeros((3, len(population.ancestor)))
    by_lane = np.zeros(len(population.pairs) * stepper.width)
    scratch = *by_path, by_lane, np.zeros((len(population.largest), stepper.width))
    return BoundRoutine(_advance, stepper.width, stepper, population, schedule, *scratch)
