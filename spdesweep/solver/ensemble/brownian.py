"""One Brownian path for many step sizes.

Lévy's construction halves [0, T] again and again, so every level is of the same path, and only one branch of
the tree is in memory. Times and W are in units of the finest interval and of its root.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value, maximum
from spdesweep.solver.step.driver import Traced, draw, run_transform
from spdesweep.solver.step.transform_plans import TransformPlans


def _halve(code: Code, stepper: Traced, stack: Array, level: Value, leaf: Value, first_path: Value) -> None:
    """Leave this interval's increment in stack[level + 1]. stack[d] waits with the right half at depth d."""
    one = code.integer(1)
    normals = stepper.normals.rows
    own = stack[level + 1].rows
    rows = stack.shape[1]
    depth = Mutable(level)
    with code.when(leaf < 1):
        draw(code, stepper, code.integer(0), 0, first_path)
        spread = (one << level).as_float().sqrt().spread()
        with code.loop(rows) as i:
            own[i] = normals[i] * spread
        depth.value = code.integer(0)
    with code.when(leaf > 0):
        with code.section() as leave, code.loop(level) as bit:
            leave(((leaf >> bit) & 1) > 0)
            depth.value -= 1
        waiting = stack[depth.value].rows
        with code.loop(rows) as i:
            own[i] = waiting[i]
    with code.loop(depth.value, level) as parent:
        draw(code, stepper, (one << parent) + (leaf >> (level - parent)), 0, first_path)
        spread = ((one << (level - parent)).as_float().sqrt() / 2).spread()
        right = stack[parent + 1].rows
        with code.loop(rows) as i:
            right[i] = half = own[i] * 0.5 - spread * normals[i]
            own[i] -= half


def extend(code: Code, stepper: Traced, stack: Array, path: Array) -> None:
    """Fill the points after path[0], which is W at the start of an interval.

    It is called with that interval, the count of points, and the block's first path.
    """
    first, count, first_path = code.arguments[1:4]
    level = stack.shape[0] - 2
    with code.loop(count) as row:
        _halve(code, stepper, stack, level, first + row, first_path)
        before = path[row].rows
        after = path[row + 1].rows
        increment = stack[level + 1].rows
        with code.loop(path.shape[1]) as i:
            after[i] = before[i] + increment[i]


class Follower(NamedTuple):
    """The increments of a stretch of the Brownian path, for one block of single paths.

    A walk is called with its last step, and then the times of the stretch's first and last point.
    """

    path: np.ndarray
    # W at the end of the block's last step.
    reached: np.ndarray
    # If the path's increments are not the stepper's: where they go, and what turns them into those.
    converted: np.ndarray
    noise: TransformPlans
    # Of one step, in intervals of the path.
    length: int
    # Of one set of the stepper's normals.
    set_rows: int
    # For a convolution: the weight of each interval of a step in each further set of increments, and those
    # sets as far as the step has got.
    weights: np.ndarray
    gathered: np.ndarray

    @contextmanager
    def increments(
        self: Traced, code: Code, stepper: Traced, block: Array, index: Value
    ) -> Iterator[Callable[[Value], Value]]:
        until, start, end = code.arguments[1:4]
        yield partial(_normals_of_step, code, stepper, self, start)
        _gather(code, self, until * self.length - start, end - start, start)


def _gather(code: Code, follower: Traced, first: Value, last: Value, start: Value) -> None:
    """Add the path between these of its points to the further sets of increments."""
    with code.loop(follower.weights.shape[0]) as number, code.loop(maximum(first, 0), last) as point:
        within_step = start + point - (start + point) // follower.length * follower.length
        weight = follower.weights[number, within_step].spread()
        before = follower.path[point].rows
        after = follower.path[point + 1].rows
        total = follower.gathered[number].rows
        with code.loop(follower.reached.shape[0]) as i:
            total[i] += weight * (after[i] - before[i])


def _hand_over(
    code: Code,
    stepper: Traced,
    follower: Traced,
    number: Value | int,
    unit: Value,
    source: Callable[[Value], Value],
) -> None:
    """Turn increments of the path into the stepper's set of normals with this number."""
    normals = stepper.normals[follower.set_rows * number]
    with code.when(follower.noise.routine < 1), code.loop(follower.reached.shape[0]) as i:
        normals.rows[i] = source(i) * unit
    with code.when(follower.noise.routine > 0):
        with code.loop(follower.reached.shape[0]) as i:
            follower.converted.rows[i] = source(i) * unit
        run_transform(code, follower.noise, 0, follower.converted.address, normals.address)


def _normals_of_step(code: Code, stepper: Traced, follower: Traced, start: Value, step: Value) -> Value:
    unit = (1 / follower.length.as_float().sqrt()).spread()
    row = (step + 1) * follower.length - start
    now = follower.path[row].rows
    reached = follower.reached.rows
    _hand_over(code, stepper, follower, 0, unit, lambda i: now[i] - reached[i])
    with code.loop(follower.reached.shape[0]) as i:
        reached[i] = now[i]
    _gather(code, follower, row - follower.length, row, start)
    with code.loop(follower.weights.shape[0]) as number:
        gathered = follower.gathered[number].rows
        _hand_over(code, stepper, follower, number + 1, unit, gathered.__getitem__)
        with code.loop(follower.reached.shape[0]) as i:
            gathered[i] = code.number(0)
    normals: Array = stepper.normals
    return normals.address
