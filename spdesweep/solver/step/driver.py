"""One step of one block, put together from the compiled routines."""

import numpy as np

from spdesweep.solver.step.frame import APART, FILTERED, HAS_REMAINDER, HEAD, STEP, WORK_HEAD
from spdesweep.solver.step.kernel import Way
from spdesweep.solver.step.repertoire import Repertoire
from spdesweep.solver.step.rescue import IS_GAP, SIDE
from spdesweep.solver.step.stepper import Stepper
from spdesweep.solver.vector.native import call, helper, inlined

DIRECT, SUM_SQUARES, CHORD_START, CHORD_PASSES, NEWTON_SIDE, SOLVE, _, LINEARISE, _ = range(len(Way._fields))


@inlined
def _transform(repertoire: Repertoire, start: np.int64, given: int, out: int) -> None:
    program = np.int64(repertoire.table.ctypes.data) + 8 * start
    call(repertoire.routine, program, given, out, repertoire.scratch.ctypes.data, 0)


@inlined
def draw(stepper: Stepper, step: int, index: int, first_path: int) -> np.int64:
    """The address of one block's increments."""
    kept, normals = stepper.kept, np.int64(stepper.normals.ctypes.data)
    is_drawn = False
    if step < kept.normals.shape[1]:
        strides = kept.normals.strides
        normals = np.int64(kept.normals.ctypes.data) + index * strides[0] + step * strides[1]
        is_drawn = step < kept.drawn[index]
        kept.drawn[index] += step == kept.drawn[index]
    if not is_drawn:
        white = np.int64(stepper.white.ctypes.data) if len(stepper.white) else normals
        call(stepper.draw, stepper.request.ctypes.data, white, step, first_path, 0)
        if len(stepper.white):
            _transform(stepper.repertoire, np.int64(0), white, normals)
    return normals


@inlined
def _take_stages(stepper: Stepper, block: np.ndarray, normals: int, apart: int, sides: int) -> None:
    ways, address, work = stepper.ways, np.int64(block.ctypes.data), np.int64(stepper.work.ctypes.data)
    for stage in range(ways.shape[1]):
        table = np.int64(stepper.tables.ctypes.data) + stage * stepper.tables.strides[0]
        if ways.shape[1] > 1:
            stepper.work[HAS_REMAINDER, 0] = 0
        if ways[apart, stage, DIRECT]:
            call(ways[apart, stage, DIRECT], table, address, work, normals, 0)
        elif (
            not ways[apart, stage, CHORD_START]
            or call(ways[apart, stage, CHORD_START], table, address, work, normals, 0)
            or call(ways[apart, stage, CHORD_PASSES], table, address, work, normals, 0)
        ):
            call(ways[apart, stage, NEWTON_SIDE], table, address, work, normals, 0)
            for side in range(sides):
                if call(ways[apart, stage, SOLVE + side], table, address, work, side, 0):
                    request, linearise = stepper.rescue_request, ways[apart, stage, LINEARISE + side]
                    request[SIDE], request[IS_GAP] = side, side == 1 and not apart
                    if not call(stepper.rescue[0], linearise, table, address, work, request.ctypes.data):
                        raise MemoryError
        if ways[apart, stage, SUM_SQUARES]:
            row, size = block.strides[0], (len(block) - HEAD) // 2
            for side in range(sides):
                given = work + (WORK_HEAD + FILTERED[side] * size) * row
                out = address + (HEAD + side * size) * row
                _transform(stepper.repertoire, stepper.repertoire.starts[stage], given, out)
            call(ways[apart, stage, SUM_SQUARES], table, address, work, 0, 0)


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
    for turn in range(2):
        stepper.work[HAS_REMAINDER, 0] = 0
        _take_stages(stepper, spare if turn else block, normals, turn, np.int64(2))
    stepper.work[HAS_REMAINDER, 0] = 0
    for lane in range(block.shape[1]):
        if block[APART, lane]:
            for row in range(len(block)):
                block[row, lane] = spare[row, lane]


@inlined
def step_block(stepper: Stepper, block: np.ndarray, step: int, normals: int, sides: int) -> bool:
    """Returns whether a pair has failed. Where `sides` is 1 the gap is zero, and is passed over."""
    apart = 0.0
    for lane in range(block.shape[1]):
        apart += block[APART, lane]
    for stage in range(len(stepper.tables)):
        stepper.tables[stage, STEP] = step
    if 0 < apart < block.shape[1]:
        _in_both_ways(stepper, block, normals)
    else:
        _take_stages(stepper, block, normals, np.int64(apart > 0), sides)
    return (
        call(stepper.settle, stepper.tables.ctypes.data, block.ctypes.data, stepper.work.ctypes.data, 0, 0)
        != 0
    )
