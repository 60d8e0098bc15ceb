"""How many pairs fail, and when. A weighted population cannot tell, so they are run again as they are."""

from typing import NamedTuple

import numpy as np

from spdesweep.solver.step.driver import draw, step_block
from spdesweep.solver.step.frame import FAILURE, HAS_REMAINDER
from spdesweep.solver.step.kernel import Stepper
from spdesweep.solver.vector.native import compiled


class Census(NamedTuple):
    failed_at: np.ndarray  # [block, lane]: the step of a pair's failure, or 0
    failure: np.ndarray
    counted: np.ndarray  # [block]: the steps taken

    @classmethod
    def blank(cls, blocks: int, width: int) -> "Census":
        failed_at, failure = np.zeros((2, blocks, width), np.int64)
        return cls(failed_at, failure, np.zeros(blocks, np.int64))


@compiled
def count(
    stepper: Stepper, blocks: np.ndarray, fresh: np.ndarray, census: Census, first: int, until: int
) -> None:
    """Step each block to `until`. A failed pair starts afresh, uncounted, so that its lane stays finite."""
    width = blocks.shape[2]
    for index in range(len(blocks)):
        stepper.work[HAS_REMAINDER, 0] = 0
        alive = 0
        for lane in range(width):
            alive += census.failed_at[index, lane] == 0
        for step in range(census.counted[index], until if alive else 0):
            normals = draw(stepper, step, index, first + index * width)
            if not step_block(stepper, blocks, index, normals, np.int64(2)):
                continue
            stepper.work[HAS_REMAINDER, 0] = 0
            for lane in range(width):
                if blocks[index, FAILURE, lane]:
                    if census.failed_at[index, lane] == 0:
                        census.failed_at[index, lane], alive = step + 1, alive - 1
                        census.failure[index, lane] = blocks[index, FAILURE, lane]
                    for row in range(blocks.shape[1]):
                        blocks[index, row, lane] = fresh[index, row, lane]
            if alive == 0:
                break
        census.counted[index] = until
