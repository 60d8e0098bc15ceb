"""One Brownian path for many step sizes.

Lévy's construction halves [0, T] again and again, so every level is of the same path, and only one branch of
the tree is in memory. Times and W are in units of the finest interval and of its root.
"""

from spdesweep.jit.arrays import Array, traced
from spdesweep.jit.lanes import Code, Mutable, Value, where
from spdesweep.solver.step.driver import Traced, draw, step_block
from spdesweep.solver.step.kernel_layout import HAS_REMAINDER

# A time this close to a point of the tree is that point.
SLACK = 1e-6


def _halve(
    code: Code, stepper: Traced, stack: Array, level: Value, interval: Value, first_path: Value
) -> None:
    """Leave this interval's increment in stack[level + 1]. stack[d] waits with the right half at depth d."""
    one, normals, own = code.integer(1), stepper.normals.flat(), stack[level + 1]
    leaf, depth = interval & ((one << level) - 1), Mutable(level)
    stepper.request[0] = (interval >> level).as_float()
    with code.when(leaf < 1):
        draw(code, stepper, code.integer(0), 0, first_path)
        with code.loop(own.shape[0]) as i:
            own[i] = normals[i] * (one << level).as_float().sqrt()
        depth.value = code.integer(0)
    with code.when(leaf > 0):
        with code.section() as leave, code.loop(level) as bit:
            leave(((leaf >> bit) & 1) > 0)
            depth.value -= 1
        with code.loop(own.shape[0]) as i:
            own[i] = stack[depth.value, i]
    with code.loop(depth.value, level) as parent:
        draw(code, stepper, (one << parent) + (leaf >> (level - parent)), 0, first_path)
        spread = (one << (level - parent)).as_float().sqrt() / 2
        with code.loop(own.shape[0]) as i:
            stack[parent + 1, i] = own[i] / 2 - spread * normals[i]
            own[i] -= stack[parent + 1, i]


@traced
def extend(code: Code, stepper: Traced, stack: Array, path: Array, first: Value, first_path: Value) -> None:
    """Fill path[1:] from path[0], which is W at the start of the interval `first`."""
    level = stack.shape[0] - 2
    with code.loop(path.shape[0] - 1) as row:
        _halve(code, stepper, stack, level, first + row, first_path)
        with code.loop(path.shape[1]) as i:
            path[row + 1, i] = path[row, i] + stack[level + 1, i]


@traced
def follow(
    code: Code,
    stepper: Traced,
    block: Array,
    reached: Array,
    path: Array,
    steps: tuple[Value, Value, Value],
    clock: tuple[Value, Value, Value],
) -> None:
    """Take steps along `path`, from where W is `reached`. Return the step at which a path failed, or 0.

    `steps` are the first, the one past the last, and the first path's number. `clock` is a step's length,
    the time of path[0], and the time in steps at which step 0 begins. Between points, W is a bridge.
    """
    (length, start, offset), normals = clock, stepper.normals.flat()
    stepper.work[HAS_REMAINDER, 0] = 0
    with code.loop(*steps[:2]) as step:
        time = (step + 1).as_float() * length - start
        row = (time + SLACK).as_integer()
        is_between = time - row.as_float() > SLACK
        share, later = where(is_between, time - row.as_float(), 0), row + is_between.as_integer()
        with code.when(is_between):
            draw(code, stepper, step, 0, steps[2])
        spread, unit = (share * (1 - share)).sqrt(), 1 / length.sqrt()
        with code.loop(reached.shape[0]) as i:
            now = path[row, i] + share * (path[later, i] - path[row, i]) + spread * normals[i]
            normals[i], reached[i] = (now - reached[i]) * unit, now
        with code.when(step_block(code, stepper, block, step.as_float() + offset, normals.address, 1)):
            code.finish(step + 1)
