"""One step of one block, put together from the compiled routines."""

import numpy as np

from spdesweep.solver.step.frame import APART, HAS_REMAINDER, HEAD
from spdesweep.solver.step.kernel import Stepper
from spdesweep.solver.step.rescue import Solve, rescue
from spdesweep.solver.vector.native import call, helper


@helper
def draw(stepper: Stepper, step: int, index: int, first_path: int) -> np.int64:
    """The address of one block's increments."""
    kept, normals = stepper.kept, np.int64(stepper.normals.ctypes.data)
    if step < kept.normals.shape[1]:
        strides = kept.normals.strides
        normals = np.int64(kept.normals.ctypes.data) + index * strides[0] + step * strides[1]
        if step < kept.drawn[index]:
            return normals
        kept.drawn[index] += step == kept.drawn[index]
    call(stepper.draw, stepper.request.ctypes.data, normals, step, first_path, 0)
    if stepper.transform:
        plan, scratch = stepper.transform_plan.ctypes.data, stepper.transform_scratch.ctypes.data
        call(stepper.transform, plan, normals, scratch, 0, 0)
    return normals


@helper
def _by_newton(stepper: Stepper, block: np.ndarray, normals: int, is_apart: bool, sides: int) -> None:
    way = stepper.apart if is_apart else stepper.together
    table, address, work = np.int64(stepper.table.ctypes.data), block.ctypes.data, stepper.work.ctypes.data
    call(way.explicit_side, table, address, work, normals, 0)
    for side in range(sides):
        if call(way.solve_second if side else way.solve_state, table, address, work, side, 0):
            linearise, is_gap = (
                way.linearise_second if side else way.linearise_state,
                side == 1 and not is_apart,
            )
            shape = stepper.reach, stepper.fields, stepper.is_restricted, stepper.runaway
            rescue(Solve(linearise, table, block, stepper.work, side, is_gap, *shape))


@helper
def _in_both_ways(stepper: Stepper, block: np.ndarray, normals: int) -> None:
    """Where only some pairs are apart: those go through a copy. In each pass the others have no gap."""
    spare, size = stepper.spare, (len(block) - HEAD) // 2
    for row in range(len(block)):
        for lane in range(block.shape[1]):
            is_blanked = row >= HEAD + size and not block[APART, lane]
            spare[row, lane] = block[row - size if is_blanked else row, lane]
            if row >= HEAD + size and block[APART, lane]:
                block[row, lane] = 0.0
    table, work = stepper.table.ctypes.data, stepper.work.ctypes.data
    for turn in range(2):
        way, part = (stepper.apart, spare) if turn else (stepper.together, block)
        stepper.work[HAS_REMAINDER, 0] = 0
        quick = way.linear_step or way.chord_step
        if not quick or call(quick, table, part.ctypes.data, work, normals, 0):
            _by_newton(stepper, part, normals, turn == 1, np.int64(2))
    stepper.work[HAS_REMAINDER, 0] = 0
    for lane in range(block.shape[1]):
        if block[APART, lane]:
            for row in range(len(block)):
                block[row, lane] = spare[row, lane]


@helper
def step_block(stepper: Stepper, blocks: np.ndarray, index: int, normals: int, sides: int) -> bool:
    """Returns whether a pair has failed. Where `sides` is 1 the gap is zero, and Newton passes it over."""
    table, work = stepper.table.ctypes.data, stepper.work.ctypes.data
    block, apart = np.int64(blocks.ctypes.data) + index * blocks.strides[0], 0.0
    for lane in range(blocks.shape[2]):
        apart += blocks[index, APART, lane]
    if 0 < apart < blocks.shape[2]:
        _in_both_ways(stepper, blocks[index], normals)
    else:
        way = stepper.apart if apart else stepper.together
        quick = way.linear_step or way.chord_step
        if not quick or call(quick, table, block, work, normals, 0):
            _by_newton(stepper, blocks[index], normals, apart > 0, sides)
    return call(stepper.settle, table, block, work, 0, 0) != 0
