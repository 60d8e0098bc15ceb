"""One step of one block, put together from a problem's routines. By address, so one driver serves all."""

from typing import Any

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Memory, Mutable, Value, where
from spdesweep.solver.step.damped_newton import ImplicitEquation, solve_by_damped_newton
from spdesweep.solver.step.kernel import StageRoutines
from spdesweep.solver.step.kernel_layout import APART, HAS_PAST, HAS_REMAINDER, HEAD
from spdesweep.solver.step.tables import INPUTS, OWN_TIME, STEP

DIRECT, SUM_SQUARES, CHORD_START, CHORD_REST, NEWTON_RIGHT_SIDE, SOLVE, _, LINEARISE, _ = range(
    len(StageRoutines._fields)
)

# A named tuple such as `Stepper`, as a routine sees it: with an `Array` or a `Value` in each place.
Traced = Any


def run_transform(code: Code, plans: Traced, start: Value | int, given: Value, out: Value) -> None:
    code.call(plans.routine, plans.table.address + start * 8, given, out, plans.scratch.address)


def draw(code: Code, stepper: Traced, step: Value, index: Value | int, first_path: Value) -> Value:
    """Return the address of one block's increments."""
    cache = stepper.cache
    is_coloured = stepper.white.shape[0] > 0
    is_cached = step < cache.normals.shape[1]
    normals = where(is_cached, cache.normals[index, step].address, stepper.normals.address)
    with code.section() as leave:
        with code.when(is_cached):
            leave(step < cache.drawn[index])
            cache.drawn[index] += step.equals(cache.drawn[index]).as_integer()
        white = where(is_coloured, stepper.white.address, normals)
        code.call(stepper.draw, stepper.request.address, white, step, first_path)
        with code.when(is_coloured):
            run_transform(code, stepper.plans, 0, white, normals)
    return normals


def _take_stage(
    code: Code, stepper: Traced, block: Array, normals: Value, apart: Value, stage: Value
) -> None:
    routines = stepper.routines[apart, stage]
    table = stepper.tables[stage]
    work = stepper.work
    places = table.address, block.address, work.address
    with code.section() as leave:
        with code.when(routines[DIRECT] > 0):
            code.call(routines[DIRECT], *places, normals)
            leave()
        with (
            code.when(routines[CHORD_START] > 0),
            code.when(code.call(routines[CHORD_START], *places, normals) < 1),
        ):
            leave(code.call(routines[CHORD_REST], *places, normals) < 1)
        code.call(routines[NEWTON_RIGHT_SIDE], *places, normals)
        with (
            code.loop(stepper.members) as member,
            code.when(code.call(routines[member + SOLVE], *places, member) > 0),
        ):
            is_gap = (member > 0) & (apart < 1)
            solve_by_damped_newton(
                code,
                ImplicitEquation(routines[member + LINEARISE], table, block, work, member, is_gap),
                stepper.damped_newton,
            )
    with code.when(routines[SUM_SQUARES] > 0):
        with code.loop(stepper.members) as member:
            given = stepper.kept[member, table[INPUTS].as_integer()].address
            start = stepper.plans.starts[stage]
            out = block[member * stepper.size + HEAD].address
            run_transform(code, stepper.plans, start, given, out)
        code.call(routines[SUM_SQUARES], *places)


def _split(code: Code, stepper: Traced, block: Array, is_apart: Value) -> None:
    """Step the pairs that are apart in a copy. In each of the two blocks, the other pairs have no gap."""
    size, spare = stepper.size, stepper.spare
    with code.loop(block.shape[0]) as row:
        spare.rows[row] = block.rows[row]
    with code.loop(stepper.levels) as level, code.loop(size) as unknown:
        row = (level * 2 + 1) * size + HEAD + unknown
        spare.rows[row] = where(is_apart, block.rows[row], block.rows[row - size])
        block.rows[row] = where(is_apart, 0, block.rows[row])


def _keep_past(code: Code, stepper: Traced, block: Array, normals: Value) -> None:
    """Leave the pair from before this step, and the step's normals, to the next step."""
    first = stepper.size * 2 + HEAD
    count = stepper.size * 2
    with code.loop(count) as row:
        block.rows[first + row] = stepper.before.rows[row]
    with code.loop(block.shape[0] - first - count) as row:
        block.rows[first + count + row] = Memory(normals)[row]
    block.rows[HAS_PAST] = code.number(1)


def step_block(code: Code, stepper: Traced, block: Array, step: Value, normals: Value) -> Value:
    """Take one step, and return whether a pair has failed.

    `step` is a float, as it may lie between whole steps.
    """
    is_apart = block.rows[APART] > 0
    is_two_step = stepper.levels > 1
    stages = stepper.tables.shape[0] - is_two_step.as_integer()
    first = Mutable(code.integer(0))
    last = Mutable(stages)
    with code.when(is_two_step):
        with code.loop(stepper.size * 2) as row:
            stepper.before.rows[row] = block.rows[row + HEAD]
        with code.when(~(block.rows[HAS_PAST] > 0).any()):
            first.value = stages
            last.value = stages + 1
    is_mixed = is_apart.any() & (~is_apart).any()
    with code.when(is_mixed):
        _split(code, stepper, block, is_apart)
    with code.loop(is_mixed.as_integer() + 1) as turn, code.loop(first.value, last.value) as stage:
        stepper.tables[stage, STEP] = step
        with code.when(is_mixed | (stages > 1) | ~stepper.tables[0, OWN_TIME].equals(1)):
            stepper.work[HAS_REMAINDER, 0] = 0
        own = block.at(where(turn > 0, stepper.spare.address, block.address))
        apart = where(is_mixed, turn, is_apart.any().as_integer())
        _take_stage(code, stepper, own, normals, apart, stage)
    with code.when(is_mixed):
        stepper.work[HAS_REMAINDER, 0] = 0
        with code.loop(block.shape[0]) as row:
            block.rows[row] = where(is_apart, stepper.spare.rows[row], block.rows[row])
    with code.when(is_two_step):
        _keep_past(code, stepper, block, normals)
    return code.call(stepper.post_step, stepper.tables.address, block.address, stepper.work.address) > 0
