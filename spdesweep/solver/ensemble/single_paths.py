"""Single paths under their own law, with their states at given steps and sums that have the mean zero.

Let p be a smooth mode's weight in a field before a step, and w its weight in that step's increments. As w is
independent of the past, the sums of w, pw and p²w over the steps are martingales. They hold most of the
sampling error of a time average of ‖U‖², and so serve as control variates.
"""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array, traced
from spdesweep.jit.lanes import Code, Memory, Mutable, Value
from spdesweep.model.cell import Cell
from spdesweep.solver.step.driver import Traced, draw, step_block
from spdesweep.solver.step.kernel_layout import FAILURE, HAS_REMAINDER, HEAD
from spdesweep.space.grid import Grid
from spdesweep.space.numbering import numbering_of

MODES, POWERS = 3, 3


class Projections(NamedTuple):
    # [node, mode], with the nodes in the system's order.
    modes: np.ndarray
    # Each field's first row of the normals, and the rows from one node's normal to the next.
    first_rows: np.ndarray
    stride: int


def _smoothest_modes(grid: Grid) -> np.ndarray:
    along = [axis.modes().only(np.arange(MODES) % axis.size).at(np.arange(axis.size)) for axis in grid.axes]
    numbers = [(0, 0), (1, 0), (0, 1)] if len(along) > 1 else [(k,) for k in range(MODES)]
    modes = [
        np.prod([grid.spread(axis, along[axis][:, k]) for axis, k in enumerate(own)], axis=0)
        for own in numbers
    ]
    return np.ascontiguousarray(np.transpose(modes)[numbering_of(grid).order])


def projections_of(cell: Cell) -> Projections:
    """Read the first term of the noise. Any other weights would give sums of mean zero too."""
    term = cell.problem.noise.terms[0]
    first_rows = np.array(term.process_of, np.int64) * (count := term.law.increments(cell.grid))
    return Projections(_smoothest_modes(cell.grid), first_rows, int(count >= cell.grid.size))


def _add_to_martingales(code: Code, projections: Traced, block: Array, normals: Memory, sums: Array) -> None:
    fields = projections.first_rows.shape[0]
    with code.loop(fields) as f:
        states, increments = ([Mutable(code.number(0)) for _ in range(MODES)] for _ in range(2))
        own = normals.from_row(projections.first_rows[f])
        with code.loop(projections.modes.shape[0]) as node:
            u, normal = block.rows[node * fields + f + HEAD], own[node * projections.stride]
            for k in range(MODES):
                weight = projections.modes.rows.number(node * MODES + k)
                states[k].value += weight * u
                increments[k].value += weight * normal
        for k in range(MODES):
            term = increments[k].value
            for power in range(POWERS):
                sums[f].rows[k * POWERS + power] += term
                term = term * states[k].value


@traced
def take_steps(code: Code, stepper: Traced, blocks: Array, first: Value, last: Value, later: Value) -> None:
    """Step every block, and return the step at which a path failed, or 0. Time is `later` steps ahead."""
    with code.loop(blocks.shape[0]) as index:
        stepper.work[HAS_REMAINDER, 0] = 0
        with code.loop(first, last) as step:
            normals = draw(code, stepper, step, index, index * code.width)
            with code.when(step_block(code, stepper, blocks[index], step.as_float() + later, normals)):
                code.finish(step + 1)


@traced
def step_and_keep(
    code: Code,
    stepper: Traced,
    projections: Traced,
    blocks: Array,
    steps: Array,
    states: Array,
    martingales: Array,
    failure: Array,
) -> None:
    """Step from `steps[0]`, and keep the states at the other `steps` as [step, block, unknown, lane].

    `martingales` is [block, field, sum, lane]. `failure` gets the earliest failed step and its `Failure`.
    """
    with code.loop(blocks.shape[0]) as index, code.section() as leave, code.loop(states.shape[0]) as sample:
        block: Array = blocks[index]
        stepper.work[HAS_REMAINDER, 0] = 0
        with code.loop(steps[sample], steps[sample + 1]) as step:
            normals = draw(code, stepper, step, index, index * code.width)
            _add_to_martingales(code, projections, block, Memory(normals), martingales[index])
            with code.when(step_block(code, stepper, block, step.as_float(), normals)):
                _note_failure(code, block, step + 1, failure)
                leave()
        with code.loop(stepper.size) as row:
            states[sample, index].rows[row] = block.rows[row + HEAD]


def _note_failure(code: Code, block: Array, step: Value, failure: Array) -> None:
    with code.loop(code.width) as lane:
        is_first = (failure[0] < 1) | (step < failure[0])
        with code.when(is_first & (block[FAILURE, lane] > 0)):
            failure[0], failure[1] = step, block[FAILURE, lane].as_integer()
