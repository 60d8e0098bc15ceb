"""How the loops over steps call the observables, and hold the paths that `stop_when` has stopped."""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value, where
from spdesweep.solver.step.driver import Traced, step_block
from spdesweep.solver.step.kernel_layout import FAILURE, HAS_REMAINDER

# The rows of one memory. An event keeps whether it has held, and since when. An integral over time keeps its
# total, and the time and value of its last term.
MEMORY_ROWS = 3
HAS_HELD = TOTAL = 0
TIME = 1
LAST = 2


class Hooks(NamedTuple):
    """An `Observer` as other routines call it. A pair of addresses is zero where there is nothing to do."""

    observe: tuple[int, int] = (0, 0)
    watch: tuple[int, int] = (0, 0)
    dt: float = 0.0
    # [block, row, lane]. With `stop_when`, its event is the first memory.
    memory: np.ndarray = np.zeros((0, 0, 0))
    # With `stop_when`: blocks that are safe to step, and room for one block.
    stand_ins: np.ndarray = np.zeros((0, 0, 0))
    held: np.ndarray = np.zeros((0, 0))


NO_HOOKS = Hooks()


def _call(code: Code, hooks: Traced, addresses: tuple[Value, Value], step: Value, *arrays: Array) -> None:
    block, memory, rows = (array.address for array in arrays)
    with code.when(addresses[0] > 0):
        code.call(*addresses, block, (step.as_float() * hooks.dt).reinterpret(), memory, rows)


def observe(code: Code, hooks: Traced, step: Value, block: Array, index: Value, rows: Array) -> None:
    """Fill `rows` with the observables of the block with this index, which has taken so many steps."""
    _call(code, hooks, hooks.observe, step, block, hooks.memory[index], rows)


def watch(code: Code, hooks: Traced, step: Value, block: Array, index: Value) -> None:
    """Bring the memory of a block up to date, after this many steps."""
    _call(code, hooks, hooks.watch, step, block, hooks.memory[index], block)


def step_unless_stopped(
    code: Code, stepper: Traced, hooks: Traced, block: Array, index: Value, step: Value, normals: Value
) -> Value:
    """Step a block, and return whether a path has failed.

    A stopped state may be one that no step can leave, so its lane steps a stand-in.
    """
    stopped = Mutable(code.number(0))
    has_failed = Mutable(code.truth(False))
    with code.when(hooks.stand_ins.shape[0] > 0):
        stopped.value = hooks.memory[index].rows[HAS_HELD]
    is_stopped = stopped.value > 0
    with code.when((~is_stopped).any()):
        with code.when(is_stopped.any()):
            stepper.work[HAS_REMAINDER, 0] = 0
            with code.loop(block.shape[0]) as row:
                hooks.held.rows[row] = block.rows[row]
            with code.loop(hooks.stand_ins.shape[1]) as row:
                block.rows[row] = where(is_stopped, hooks.stand_ins[index].rows[row], block.rows[row])
        has_failed.value = step_block(code, stepper, block, step, normals)
        with code.when(is_stopped.any()):
            with code.loop(block.shape[0]) as row:
                block.rows[row] = where(is_stopped, hooks.held.rows[row], block.rows[row])
            has_failed.value = (block.rows[FAILURE] > 0).any()
    return has_failed.value
