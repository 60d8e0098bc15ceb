"""One Brownian path for many step sizes.

Lévy's construction halves [0, T] again and again, so every level is of the same path, and only one branch of
the tree is in memory. Times and W are in units of the finest interval and of its root.
"""

import math

import numpy as np

from spdesweep.solver.step.driver import draw, step_block
from spdesweep.solver.step.frame import HAS_REMAINDER
from spdesweep.solver.step.stepper import Stepper
from spdesweep.solver.vector.native import compiled, helper

# A time this close to a point of the tree is that point.
SLACK = 1e-6


@helper
def _halve(stepper: Stepper, stack: np.ndarray, level: int, interval: int, first_path: int) -> None:
    """Leave this interval's increment in stack[level + 1]. stack[d] waits with the right half at depth d."""
    tree, leaf = interval >> level, interval & ((1 << level) - 1)
    normals, depth, own = stepper.normals.reshape(-1), level, stack[level + 1]
    stepper.request[0] = tree
    if leaf == 0:
        draw(stepper, 0, 0, first_path)
        for i in range(len(own)):
            own[i] = normals[i] * math.sqrt(1 << level)
        depth = 0
    else:
        while not (leaf >> (level - depth)) & 1:
            depth -= 1
        for i in range(len(own)):
            own[i] = stack[depth, i]
    for parent in range(depth, level):
        draw(stepper, (1 << parent) + (leaf >> (level - parent)), 0, first_path)
        spread = math.sqrt(1 << (level - parent)) / 2
        for i in range(len(own)):
            stack[parent + 1, i] = own[i] / 2 - spread * normals[i]
            own[i] -= stack[parent + 1, i]


@compiled
def extend(stepper: Stepper, stack: np.ndarray, path: np.ndarray, first: int, first_path: int) -> None:
    """Fill path[1:] from path[0], which is W at the start of the interval `first`."""
    level = len(stack) - 2
    for row in range(len(path) - 1):
        _halve(stepper, stack, level, first + row, first_path)
        for i in range(path.shape[1]):
            path[row + 1, i] = path[row, i] + stack[level + 1, i]


@compiled
def follow(
    stepper: Stepper,
    block: np.ndarray,
    reached: np.ndarray,
    path: np.ndarray,
    steps: tuple[int, int, int],
    clock: tuple[float, float, float],
) -> bool:
    """Take steps along `path`, from where W is `reached`. Returns whether a path has failed.

    `steps` are the first, the one past the last, and the first path's number. `clock` is a step's length,
    the time of path[0], and the time in steps at which step 0 begins. Between points, W is a bridge.
    """
    (length, start, offset), normals = clock, stepper.normals.reshape(-1)
    stepper.work[HAS_REMAINDER, 0] = 0
    for step in range(steps[0], steps[1]):
        time = (step + 1) * length - start
        row = int(time + SLACK)
        share = time - row if time - row > SLACK else 0.0
        if share:
            draw(stepper, step, 0, steps[2])
        spread, later, unit = math.sqrt(share * (1 - share)), row + (share > 0), 1 / math.sqrt(length)
        for i in range(len(reached)):
            now = path[row, i] + share * (path[later, i] - path[row, i]) + spread * normals[i]
            normals[i], reached[i] = (now - reached[i]) * unit, now
        if step_block(stepper, block, step + offset, np.int64(normals.ctypes.data), np.int64(1)):
            return True
    return False
