"""The weights of a population of pairs, its resampling and its genealogy.

The variance is estimated from the genealogy, by grouping the pairs under their ancestors. An epoch is a
stretch of time with one set of ancestors. docs/verdicts.md has the formulas.
"""

import math

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where
from spdesweep.solver.step.driver import Traced
from spdesweep.solver.step.kernel_layout import (
    APART,
    EXPONENT,
    GAP_SQUARES,
    HEAD,
    SQUARES,
)

# An epoch ends when the weight descends from fewer ancestors than this, in effect.
_FEWEST_ANCESTORS = 10.0
_GOLDEN = 0.6180339887498949
LOG_4 = math.log(4)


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


def weigh_fields(code: Code, size: Value, block: Array, field_weights: Array) -> None:
    """Replace a block's sums of squares of the gap by weighted ones, until its next step."""
    fields = field_weights.shape[0]
    total = Mutable(code.number(0))
    with code.loop(fields) as f:
        total.value += _field_squares(code, size, block, f, fields) * field_weights[f].spread()
    block.rows[GAP_SQUARES] = total.value


def balance(
    code: Code, stepper: Traced, population: Traced, weights: Array, chances: Array, parts: Array
) -> Value:
    """Give each field an equal share of the chances of being resampled. Returns their ESS.

    A field whose gap is small now may feed the others later, and its own rare paths must be kept for that.
    """
    pairs = population.pairs
    paths = weights.shape[0]
    total = Mutable(code.scalar(0))
    with code.loop(paths) as path:
        chances[path] = weights[path] * 1e-30
    with code.loop(stepper.fields) as f:
        with code.loop(pairs.shape[0]) as index:
            squares = _field_squares(code, stepper.size, pairs[index], f, stepper.fields)
            whole = pairs[index].rows[GAP_SQUARES]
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


def importance_weights(code: Code, population: Traced, weights: Array) -> tuple[Value, Value]:
    """Fill in weights that sum to 1. Returns the log of their mean before that, and the ESS."""
    pairs = population.pairs
    paths = weights.shape[0]
    top, total, squares = (Mutable(code.scalar(start)) for start in (-math.inf, 0, 0))
    with code.loop(paths) as path:
        weights[path] = population.log_offset[path] + pairs[_entry(code, EXPONENT, path)] * LOG_4
        with code.when(pairs[_entry(code, GAP_SQUARES, path)] > 0):
            top.value = maximum(top.value, weights[path])
    with code.loop(paths) as path:
        excess = weights[path] - top.value
        weights[path] = pairs[_entry(code, GAP_SQUARES, path)]
        with code.when(excess < 0):
            weights[path] *= excess.exp()
        total.value += weights[path]
    with code.loop(paths) as path:
        weights[path] = where(total.value > 0, weights[path] / total.value, 1 / paths.as_float())
        squares.value += weights[path] ** 2
    return top.value + (total.value / paths.as_float()).log(), 1 / squares.value


def add_to_ancestors(code: Code, population: Traced, weights: Array, shares: Array, slope: Value) -> Value:
    """Add this time's part to each ancestor's influence. Returns the epoch's variance so far."""
    paths = weights.shape[0]
    spread = Mutable(code.scalar(0))
    with code.loop(paths) as path:
        shares[path] = -1 / paths.as_float()
    with code.loop(paths) as path:
        shares[population.ancestor[path]] += weights[path]
    with code.loop(paths) as path:
        population.influence[path] += slope * shares[path]
        spread.value += shares[path] ** 2
    return spread.value


def variance_of_log(spread: Value) -> Value:
    return -(1 - minimum(spread, 0.99)).log()


def _resample(code: Code, population: Traced, weights: Array, uniform: Value) -> None:
    """Resample systematically, in place. Copies part ways because the noise belongs to the slot.

    `log_offset` comes with the logarithm of the weight that each copy of a pair gets.
    """
    pairs = population.pairs
    paths = weights.shape[0]
    reached = Mutable(uniform)
    taken = Mutable(code.integer(0))
    parent = Mutable(code.integer(0))
    with code.loop(paths) as path:
        reached.value += weights[path] * paths.as_float()
        whole = where(path < paths - 1, minimum(paths, reached.value.as_integer()), paths)
        weights[path] = (whole - taken.value).as_float()
        taken.value = whole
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
            population.log_offset[path] - log_squares - pairs[_entry(code, EXPONENT, path)] * LOG_4
        )


def renormalise(code: Code, stepper: Traced, population: Traced) -> None:
    """Rescale a linear problem's pairs, whose chosen paths grow even where the mean square falls."""
    pairs = population.pairs
    with code.loop(population.log_offset.shape[0]) as path:
        population.log_offset[path] += pairs[_entry(code, EXPONENT, path)] * LOG_4
    with code.loop(pairs.shape[0]) as index:
        rows = pairs[index].rows
        rows[EXPONENT] = rows[SQUARES] = code.number(0)
        with code.loop(stepper.levels) as level, code.loop(stepper.size) as row:
            rows[level * stepper.size * 2 + HEAD + row] = code.number(0)


def _end_epoch(code: Code, population: Traced, schedule: Traced, weights: Array, shares: Array) -> None:
    """Add the epoch's variance to every later sample, and make each pair a new ancestor."""
    progress = population.progress
    later = Mutable(code.scalar(0))
    with code.loop(progress["sample"], schedule.slope_weights.shape[0]) as sample:
        later.value += schedule.slope_weights[sample]
    spread = add_to_ancestors(code, population, weights, shares, later.value)
    variance = variance_of_log(spread)
    progress["closed_variance"] += variance
    with code.loop(weights.shape[0]) as path:
        progress["closed_slope_variance"] += population.influence[path] ** 2 * variance / spread
        population.influence[path] = 0


def resampling_step(code: Code, population: Traced, schedule: Traced, weights: Array, shares: Array) -> None:
    progress = population.progress
    paths = weights.shape[0]
    pairs = population.pairs
    with (
        code.when((progress["resamplings"] < 1) & (schedule.observers[0] > 0)),
        code.loop(pairs.shape[0] * pairs.shape[1]) as row,
    ):
        population.unweighted.rows[row] = pairs.rows[row]
    spread = add_to_ancestors(code, population, weights, shares, code.scalar(0))
    ends_epoch = spread + 1 / paths.as_float() > 1 / _FEWEST_ANCESTORS
    with code.when(ends_epoch):
        _end_epoch(code, population, schedule, weights, shares)
    progress["resamplings"] += 1
    phase = schedule.resampling_phase + progress["step"].as_float() * _GOLDEN
    _resample(code, population, weights, phase - phase.as_integer().as_float())
    with code.when(ends_epoch), code.loop(paths) as path:
        population.ancestor[path] = path
