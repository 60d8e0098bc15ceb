"""The one loop over the steps of paths under their own law.

Where the increments come from, and what is kept on the way, are passed as values. Their methods run while the
loop is compiled, on a copy in which each array is an `Array`.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from spdesweep.jit.arrays import Array, BoundRoutine
from spdesweep.jit.lanes import Code, Mutable, Value, where
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import Failure
from spdesweep.solver.ensemble.hooks import NO_HOOKS, Hooks, observe, step_unless_stopped, watch
from spdesweep.solver.ensemble.initial import InitialPairs
from spdesweep.solver.step.driver import Traced, draw
from spdesweep.solver.step.kernel_layout import FAILURE, HAS_REMAINDER, HEAD
from spdesweep.solver.step.stepper import Stepper

# Later than any step.
NEVER = 2**62


class Source(Protocol):
    def increments(
        self, code: Code, stepper: Traced, block: Array, index: Value
    ) -> AbstractContextManager[Callable[[Value], Value]]:
        """Give a function from a step to the address of this block's normals."""


class Keeper(Protocol):
    def keeping(self, code: Code, block: Array, index: Value) -> Callable[[Value], None]:
        """Return what is called with the steps that this block has taken, after each and at its start."""


class FirstFailure(NamedTuple):
    kind: Failure
    step: int


class Paths(NamedTuple):
    """All that changes while blocks of paths are stepped."""

    blocks: np.ndarray
    # The steps that each block has taken.
    reached: np.ndarray
    # [block, lane]: the step in which a path failed, or 0, and its `Failure`.
    failed_at: np.ndarray
    failure: np.ndarray
    # The time is this many steps ahead of their count.
    later: np.ndarray

    @classmethod
    def of(cls, blocks: np.ndarray, reached: np.ndarray | None = None) -> "Paths":
        """Go on with these blocks in place."""
        count, _, width = blocks.shape
        failed_at, failure = np.zeros((2, count, width), np.int64)
        return cls(
            blocks, np.zeros(count, np.int64) if reached is None else reached, failed_at, failure, np.zeros(1)
        )

    @classmethod
    def starting(cls, blocks: np.ndarray) -> "Paths":
        paths = cls.of(aligned_zeros(*blocks.shape))
        paths.blocks[:] = blocks
        return paths

    def first_failure(self, start: InitialPairs) -> FirstFailure | None:
        """Return the earliest failure, and of several in one step that of the first path."""
        if not self.failed_at.any():
            return None
        first = np.where(self.failed_at > 0, self.failed_at, NEVER).argmin()
        kind = Failure(self.failure.flat[first]) if start.is_finite else Failure.UNDEFINED_START
        return FirstFailure(kind, int(self.failed_at.flat[first]))


class Drawn(NamedTuple):
    """Each path's own increments. The first block starts with this path."""

    first_path: int = 0

    @contextmanager
    def increments(
        self: Traced, code: Code, stepper: Traced, block: Array, index: Value
    ) -> Iterator[Callable[[Value], Value]]:
        yield lambda step: draw(code, stepper, step, index, self.first_path + index * code.width)


class Kept(NamedTuple):
    """Keeps states and observables, as [slot, block, unknown or observable, lane]."""

    # The rising times of the slots, in units of which a step has `length`. Unused slots have `NEVER`.
    times: np.ndarray
    states: np.ndarray
    observed: np.ndarray = np.zeros((0, 0, 0, 0))
    hooks: Hooks = NO_HOOKS
    length: int = 1

    def expect(self, times: np.ndarray) -> None:
        self.times[:] = NEVER
        self.times[: len(times)] = times

    def keeping(self: Traced, code: Code, block: Array, index: Value) -> Callable[[Value], None]:
        slot = Mutable(code.integer(0))

        def keep(step: Value) -> None:
            with code.section() as leave, code.loop(slot.value, self.times.shape[0] - 1):
                leave(self.times[slot.value] >= step * self.length)
                slot.value += 1
            with code.when(self.times[slot.value].equals(step * self.length)):
                with code.loop(self.states.shape[2]) as row:
                    self.states[slot.value, index].rows[row] = block.rows[row + HEAD]
                observe(code, self.hooks, step, block, index, self.observed[slot.value, index])

        return keep


def _is_any_left(code: Code, failed_at: Array) -> Value:
    is_left = Mutable(code.truth(False))
    with code.loop(code.width) as lane:
        is_left.value |= failed_at[lane] < 1
    return is_left.value


def _note_failures(code: Code, paths: Traced, index: Value, step: Value) -> None:
    block = paths.blocks[index]
    with (
        code.loop(code.width) as lane,
        code.when((block[FAILURE, lane] > 0) & (paths.failed_at[index, lane] < 1)),
    ):
        paths.failed_at[index, lane] = step
        paths.failure[index, lane] = block[FAILURE, lane].as_integer()


def _walk(
    code: Code, stepper: Traced, paths: Traced, fresh: Array, hooks: Traced, source: Source, keepers: Traced
) -> None:
    until = code.arguments[1]
    with code.loop(paths.blocks.shape[0]) as index:
        block = paths.blocks[index]
        keeps = [keeper.keeping(code, block, index) for keeper in keepers]
        stepper.work[HAS_REMAINDER, 0] = 0
        with source.increments(code, stepper, block, index) as normals_of, code.section() as leave:
            leave(~_is_any_left(code, paths.failed_at[index]))
            watch(code, hooks, paths.reached[index], block, index)
            with code.when(paths.reached[index] < 1):
                for keep in keeps:
                    keep(code.integer(0))
            with code.loop(paths.reached[index], NEVER) as step:
                has_failed = block.rows[FAILURE] > 0
                with code.when(has_failed.any()):
                    _note_failures(code, paths, index, step)
                    leave((fresh.shape[0] < 1) | ~_is_any_left(code, paths.failed_at[index]))
                    stepper.work[HAS_REMAINDER, 0] = 0
                    with code.loop(block.shape[0]) as row:
                        block.rows[row] = where(has_failed, fresh[index].rows[row], block.rows[row])
                leave(step >= until)
                now = step.as_float() + paths.later[0]
                step_unless_stopped(code, stepper, hooks, block, index, now, normals_of(step))
                watch(code, hooks, step + 1, block, index)
                paths.reached[index] = step + 1
                for keep in keeps:
                    keep(step + 1)


_DRAWN = Drawn()


def walk(
    stepper: Stepper,
    paths: Paths,
    source: Source = _DRAWN,
    *keepers: Keeper,
    hooks: Hooks = NO_HOOKS,
    fresh: np.ndarray | None = None,
) -> BoundRoutine:
    """Return a call that steps each block up to a given step. Where it pauses changes no number.

    A block stops at its first failure. Given `fresh` blocks, the other paths go on, and the lane of the
    failed one starts afresh so that it stays finite.
    """
    newton = stepper.damped_newton._replace(ends_at_failure=fresh is None and not len(hooks.stand_ins))
    fresh = paths.blocks[:0] if fresh is None else fresh
    return BoundRoutine(
        _walk, stepper.width, stepper._replace(damped_newton=newton), paths, fresh, hooks, source, keepers
    )
