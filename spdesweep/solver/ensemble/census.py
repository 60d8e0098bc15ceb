"""How many pairs fail, and when. A weighted population cannot tell, so they are run again as they are."""

from typing import NamedTuple

import numpy as np

from spdesweep.solver.ensemble.population import Population, Schedule, advance
from spdesweep.solver.step.frame import FAILURE
from spdesweep.solver.step.increments import Kept
from spdesweep.solver.step.stepper import Stepper


class Census(NamedTuple):
    failed_at: np.ndarray  # [block, lane]: the step of a pair's failure, or 0
    failure: np.ndarray
    counted: np.ndarray  # the steps taken, as one number

    @classmethod
    def blank(cls, blocks: int, width: int) -> "Census":
        failed_at, failure = np.zeros((2, blocks, width), np.int64)
        return cls(failed_at, failure, np.zeros(1, np.int64))


def count(
    stepper: Stepper, blocks: np.ndarray, fresh: np.ndarray, census: Census, schedule: Schedule, until: int
) -> None:
    """Step each block to `until`. A failed pair starts afresh, uncounted, so that its lane stays finite."""
    width, ends = blocks.shape[2], np.array([census.counted[0], until])
    plain = schedule._replace(
        sample_steps=ends, slope_weights=np.zeros(2), resample_below=0.0, observers=(0, 0)
    )
    for index, (block, failed_at, failure) in enumerate(zip(blocks, *census[:2], strict=True)):
        one = slice(index, index + 1)
        population = Population.of(blocks[one], width, ends, stepper.fields)
        own = stepper._replace(kept=Kept(*(part[one] for part in stepper.kept)))
        progress = population.progress[0]
        while progress["step"] < until and not failed_at.all():
            advance(own, population, plain._replace(first_path=schedule.first_path + index * width), until)
            if progress["failure"]:
                has_failed = block[FAILURE] > 0
                is_new = has_failed & (failed_at == 0)
                failed_at[is_new], failure[is_new] = progress["failed_step"], block[FAILURE, is_new]
                block[:, has_failed] = fresh[index][:, has_failed]
                progress["step"], progress["failure"] = progress["failed_step"], 0
    census.counted[0] = until
