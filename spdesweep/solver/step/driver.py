"""One step of one block, put together from a problem's routines. By address, so one driver serves all."""

from typing import Any

from spdesweep.solver.step.frame import APART, FILTERED, HAS_REMAINDER, HEAD, STEP, WORK_HEAD
from spdesweep.solver.step.kernel import Way
from spdesweep.solver.step.rescue import Solve, rescue
from spdesweep.solver.vector.arrays import Array
from spdesweep.solver.vector.lanes import Code, Value, Variable, where

DIRECT, SUM_SQUARES, CHORD_START, CHORD_PASSES, NEWTON_SIDE, SOLVE, _, LINEARISE, _ = range(len(Way._fields))

# A named tuple such as `Stepper`, as a routine sees it: with an `Array` or a `Value` in each place.
Traced = Any


def _transform(code: Code, repertoire: Traced, start: Value | int, given: Value, out: Value) -> None:
    code.call(
        repertoire.routine, repertoire.table.address + start * 8, given, out, repertoire.scratch.address
    )


def draw(code: Code, stepper: Traced, step: Value, index: Value | int, first_path: Value) -> Value:
    """The address of one block's increments."""
    kept, is_coloured = stepper.kept, stepper.white.shape[0] > 0
    is_kept = step < kept.normals.shape[1]
    normals = where(is_kept, kept.normals[index, step].address, stepper.normals.address)
    with code.section() as leave:
        with code.when(is_kept):
            leave(step < kept.drawn[index])
            kept.drawn[index] += step.equals(kept.drawn[index]).as_integer()
        white = where(is_coloured, stepper.white.address, normals)
        code.call(stepper.draw, stepper.request.address, white, step, first_path)
        with code.when(is_coloured):
            _transform(code, stepper.repertoire, 0, white, normals)
    return normals


def _take_stage(
    code: Code, stepper: Traced, block: Array, normals: Value, apart: Value, sides: Value, stage: Value
) -> None:
    way, table, work = stepper.ways[apart, stage], stepper.tables[stage], stepper.work
    places = table.address, block.address, work.address
    with code.section() as leave:
        with code.when(way[DIRECT] > 0):
            code.call(way[DIRECT], *places, normals)
            leave()
        with code.when(way[CHORD_START] > 0), code.when(code.call(way[CHORD_START], *places, normals) < 1):
            leave(code.call(way[CHORD_PASSES], *places, normals) < 1)
        code.call(way[NEWTON_SIDE], *places, normals)
        with code.loop(sides) as side, code.when(code.call(way[side + SOLVE], *places, side) > 0):
            is_gap = (side > 0) & (apart < 1)
            rescue(code, Solve(way[side + LINEARISE], table, block, work, side, is_gap), stepper.rescue)
    with code.when(way[SUM_SQUARES] > 0):
        size = (block.shape[0] - HEAD) >> 1
        with code.loop(sides) as side:
            given = work[size * (side * (FILTERED[1] - FILTERED[0]) + FILTERED[0]) + WORK_HEAD].address
            start, out = stepper.repertoire.starts[stage], block[side * size + HEAD].address
            _transform(code, stepper.repertoire, start, given, out)
        code.call(way[SUM_SQUARES], *places)


def _split(code: Code, block: Array, spare: Array, is_apart: Value) -> None:
    """The pairs that are apart go through a copy. In each of the two, the other pairs have no gap."""
    size = (block.shape[0] - HEAD) >> 1
    with code.loop(size + HEAD) as row:
        spare.rows[row] = block.rows[row]
    with code.loop(size + HEAD, block.shape[0]) as row:
        spare.rows[row] = where(is_apart, block.rows[row], block.rows[row - size])
        block.rows[row] = where(is_apart, 0, block.rows[row])


def step_block(code: Code, stepper: Traced, block: Array, step: Value, normals: Value, sides: int) -> Value:
    """Returns whether a pair has failed. Where `sides` is 1 the gap is zero, and is passed over.

    `step` is a float, as it may lie between whole steps.
    """
    is_apart, stages = block.rows[APART] > 0, stepper.tables.shape[0]
    is_mixed = is_apart.any() & (~is_apart).any()
    own_sides = Variable(code.integer(sides))
    with code.when(is_mixed):
        _split(code, block, stepper.spare, is_apart)
        own_sides.value = code.integer(2)
    with code.loop(is_mixed.as_integer() + 1) as turn, code.loop(stages) as stage:
        stepper.tables[stage, STEP] = step
        with code.when(is_mixed | (stages > 1)):
            stepper.work[HAS_REMAINDER, 0] = 0
        own = block.at(where(turn > 0, stepper.spare.address, block.address))
        apart = where(is_mixed, turn, is_apart.any().as_integer())
        _take_stage(code, stepper, own, normals, apart, own_sides.value, stage)
    with code.when(is_mixed):
        stepper.work[HAS_REMAINDER, 0] = 0
        with code.loop(block.shape[0]) as row:
            block.rows[row] = where(is_apart, stepper.spare.rows[row], block.rows[row])
    return code.call(stepper.settle, stepper.tables.address, block.address, stepper.work.address) > 0
