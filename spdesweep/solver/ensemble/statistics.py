"""What is kept of single paths under their own law: observables, and the sums of the fields."""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value
from spdesweep.solver.ensemble.hooks import NO_HOOKS, Hooks, observe
from spdesweep.solver.ensemble.observer import state_in
from spdesweep.solver.step.driver import Traced


class PathStatistics(NamedTuple):
    hooks: Hooks = NO_HOOKS
    # [sample, block, observable, lane], for the latest samples only: the first index wraps round.
    observed: np.ndarray = np.zeros((1, 0, 0, 0))
    # [sample, unknown, 3]: the first path's value, and the sums of the others' offsets from it and of their
    # squares.
    field_sums: np.ndarray = np.zeros((0, 0, 0))


def _add_to_field_sums(
    code: Code, sums: Array, block: Array, lanes: Value, is_first: Value, is_partner: Value, spare: Array
) -> None:
    with code.loop(sums.shape[0]) as row:
        spare.rows[0] = state_in(block.rows, row, sums.shape[0], is_partner)
        with code.when(is_first):
            sums[row, 0] = spare[0, 0]
        total, squares = Mutable(sums[row, 1]), Mutable(sums[row, 2])
        with code.loop(lanes) as lane:
            offset = spare[0, lane] - sums[row, 0]
            total.value = total.value + offset
            squares.value = squares.value + offset * offset
        sums[row, 1], sums[row, 2] = total.value, squares.value


def add_block(
    code: Code,
    statistics: Traced,
    schedule: Traced,
    sample: Value,
    index: Value,
    block: Array,
    lanes: Value,
    spare: Array,
) -> None:
    """Take in the first `lanes` paths of the block with this `index`, at a sample."""
    rows = statistics.observed.shape[0]
    observed = statistics.observed[sample - sample // rows * rows, index]
    observe(code, statistics.hooks, schedule.sample_steps[sample], block, index, observed)
    _add_to_field_sums(code, statistics.field_sums[sample], block, lanes, index < 1, schedule.swapped, spare)
