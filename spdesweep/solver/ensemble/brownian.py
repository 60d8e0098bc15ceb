"""One Brownian path for many step sizes.

Lévy's construction halves [0, T] again and again, so every level is of the same path, and only one branch of
the tree is in memory. Times and W are in units of the finest interval and of its root.
"""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array, traced
from spdesweep.jit.lanes import Code, Mutable, Value
from spdesweep.solver.ensemble.observer import Hooks, observe, watch
from spdesweep.solver.step.driver import Traced, draw, step_block
from spdesweep.solver.step.kernel_layout import HAS_REMAINDER, HEAD


def _halve(code: Code, stepper: Traced, stack: Array, level: Value, leaf: Value, first_path: Value) -> None:
    """Leave this interval's increment in stack[level + 1]. stack[d] waits with the right half at depth d."""
    one, normals, own = code.integer(1), stepper.normals.flat(), stack[level + 1]
    depth = Mutable(level)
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


class Follower(NamedTuple):
    """A block of single paths that is stepped along the Brownian path, and what is kept of it."""

    block: np.ndarray
    # W at the end of its last step.
    reached: np.ndarray
    flags: np.ndarray
    # [slot, unknown or observable, lane]
    states: np.ndarray
    observed: np.ndarray
    # Of one step, in intervals of the path.
    length: int
    hooks: Hooks


def _keep(code: Code, follower: Traced, slot: Value, step: Value) -> None:
    with code.when(slot > -1):
        with code.loop(follower.states.shape[1]) as row:
            follower.states[slot].rows[row] = follower.block.rows[row + HEAD]
        observe(code, follower.hooks, step, follower.block, follower.flags, follower.observed[slot])


def follow(code: Code, stepper: Traced, follower: Traced, path: Array, slots: Array) -> None:
    """Take steps along `path`, and return the step at which a path failed, or 0.

    The call's integers are the first step, the one past the last, and the time of path[0]. A state is kept in
    the slot that `slots` gives for its point of the path, unless that is −1.
    """
    (first, last, start), normals = code.arguments[1:4], stepper.normals.flat()
    stepper.work[HAS_REMAINDER, 0], unit = 0, 1 / follower.length.as_float().sqrt()
    with code.when(start < 1):
        _keep(code, follower, slots[0], start)
    with code.loop(first, last) as step:
        row = (step + 1) * follower.length - start
        with code.loop(follower.reached.shape[0]) as i:
            normals[i], follower.reached[i] = (path[row, i] - follower.reached[i]) * unit, path[row, i]
        with code.when(step_block(code, stepper, follower.block, step.as_float(), normals.address, 1)):
            code.finish(step + 1)
        watch(code, follower.hooks, step + 1, follower.block, follower.flags)
        _keep(code, follower, slots[row], step + 1)
