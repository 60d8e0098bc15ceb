"""How many pairs fail, and when. A weighted population cannot tell, so they go on under their own law."""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array, traced
from spdesweep.jit.lanes import Code, Mutable, Value, where
from spdesweep.solver.step.driver import Traced, draw, step_block
from spdesweep.solver.step.kernel_layout import FAILURE, HAS_REMAINDER


class FailureCount(NamedTuple):
    failed_at: np.ndarray  # [block, lane]: the step of a pair's failure, or 0
    failure: np.ndarray
    counted: np.ndarray  # the steps taken, as one number

    @classmethod
    def blank(cls, blocks: int, width: int) -> "FailureCount":
        failed_at, failure = np.zeros((2, blocks, width), np.int64)
        return cls(failed_at, failure, np.zeros(1, np.int64))


def _is_any_left(code: Code, failed_at: Array) -> Value:
    is_left = Mutable(code.truth(False))
    with code.loop(code.width) as lane:
        is_left.value |= failed_at[lane] < 1
    return is_left.value


@traced
def count_failures(
    code: Code,
    stepper: Traced,
    population: Traced,
    fresh: Array,
    tally: Traced,
    first_path: Value,
    until: Value,
) -> None:
    """Step each block to `until`. A failed pair starts afresh, uncounted, so that its lane stays finite."""
    blocks, reached = population.unweighted, population.reached
    with code.loop(blocks.shape[0]) as index, code.section() as leave:
        block, failed_at = blocks[index], tally.failed_at[index]
        stepper.work[HAS_REMAINDER, 0] = 0
        leave(~_is_any_left(code, failed_at))
        with code.loop(reached[index], 2**62) as step:
            with code.when((has_failed := block.rows[FAILURE] > 0).any()):
                with (
                    code.loop(code.width) as lane,
                    code.when((block[FAILURE, lane] > 0) & (failed_at[lane] < 1)),
                ):
                    failed_at[lane], tally.failure[index, lane] = step, block[FAILURE, lane].as_integer()
                leave(~_is_any_left(code, failed_at))
                stepper.work[HAS_REMAINDER, 0] = 0
                with code.loop(block.shape[0]) as row:
                    block.rows[row] = where(has_failed, fresh[index].rows[row], block.rows[row])
            leave(step >= until)
            normals = draw(code, stepper, step, index, first_path + index * code.width)
            step_block(code, stepper, block, step.as_float(), normals)
            reached[index] = step + 1
    tally.counted[0] = until
