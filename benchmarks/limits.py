"""A step's limit: its normals and its linear algebra, each timed alone on one block of pairs."""

import time
from functools import partial

import numpy as np

from spdesweep.jit.lanes import Code
from spdesweep.model.cell import Cell
from spdesweep.model.terms import Terms
from spdesweep.solver.step import newton
from spdesweep.solver.step.equations import ImplicitStage
from spdesweep.solver.step.kernel_layout import KernelLayout

_REPEATS, _TURNS = 20, 30


def write_sweep(code: Code, terms: Terms, equation: ImplicitStage) -> None:
    """Write one Newton iteration and nothing else: the unit in which the speed limit is stated."""
    layout = KernelLayout(code, terms)
    elimination = newton.elimination_for(equation)
    newton._eliminate(layout, equation, elimination)
    newton._update(layout, equation, elimination, code.number(0) < 1)


def limit_of(cell: Cell) -> float:
    """Return nanoseconds for one pair and step.

    An implicit reaction counts with the sweeps that plain Newton needs, or on a rectangle with one transform.
    Any other stage counts with its one pass over the nodes and its transform.
    """
    # Importing these fixes the cache folder, which the benchmark chooses.
    from harness.cells import without_chord
    from spdesweep.experiments.contractivity.window_run import WindowRun
    from spdesweep.jit import native
    from spdesweep.jit.lanes import Code, Memory
    from spdesweep.solver.step import kernel_layout
    from spdesweep.solver.step.kernel import StageRoutines
    from spdesweep.solver.step.stepper import kernel_for

    def write_repeat(code: Code) -> None:
        with code.loop(code.integer(_REPEATS)):
            code.call(*map(Memory(code.arguments[0]).whole, range(5)))

    def alone(*words: np.ndarray | int) -> float:
        call = np.array([own.ctypes.data if isinstance(own, np.ndarray) else own for own in words], np.int64)
        repeat, best = partial(native.build(kernel.width, write_repeat), np.append(call, [0, 0])), np.inf
        for _ in range(_TURNS):
            block[:], started = start, time.perf_counter()
            repeat()
            best = min(best, time.perf_counter() - started)
        return best / _REPEATS * 1e9 / kernel.width

    kernel, sweeps = kernel_for(cell, cell.is_paired), []
    run = WindowRun(cell, range(kernel.width))
    stepper, plans, block = without_chord(run.stepper), run.stepper.plans, run.population.pairs
    run.stepper = stepper
    for step in range(5, cell.steps + 1, 5):
        run.advance_to(step)
        sweeps.append(block[0, kernel_layout.SWEEPS : kernel_layout.SWEEPS + 2, 0].sum())
    start = block.copy()
    total = alone(stepper.draw, stepper.request, stepper.white if len(stepper.white) else stepper.normals)
    if len(stepper.white):
        total += alone(plans.routine, plans.table, stepper.white, stepper.normals, plans.scratch)
    for index, stage in enumerate(cell.method.stages):
        routines, places = (
            StageRoutines(*stepper.routines[0, index]),
            (stepper.tables[index], block, stepper.work),
        )
        if routines.direct:
            total += alone(routines.direct, *places, stepper.normals)
        if stage.reaction and cell.space.is_banded:
            total += np.mean(sweeps) * alone(kernel.address(write_sweep, kernel.equation), *places)
        elif routines.squares or stage.reaction:
            total += stepper.members * alone(
                plans.routine, plans.address_of(index), stepper.kept, stepper.spare, plans.scratch
            )
    return float(total)
