"""All the programs that one cell needs, in one table, and where its routines find them."""

from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import Cell
from spdesweep.problem.semidiscrete import System
from spdesweep.schemes.stages import Stage
from spdesweep.solver.step import krylov
from spdesweep.solver.step.kernel import Kernel, shared
from spdesweep.solver.step.transforms import NO_TRANSFORM, Transform, colouring, filtering, solving
from spdesweep.solver.vector.native import aligned_zeros
from spdesweep.solver.vector.passes import write_passes

# With a larger θh‖A‖, a solve in single precision would slow the chord iteration down.
_STIFFEST_ROUGH_STEP = 1e4


class Repertoire(NamedTuple):
    routine: int
    # The noise's program comes first. Then comes each stage's, and then each stage's rough one.
    table: np.ndarray
    starts: np.ndarray
    scratch: np.ndarray


def is_rough(cell: Cell, stage: Stage) -> bool:
    """A linear equation is solved in one pass, which must be exact."""
    iterates = cell.grid.is_rectangle and stage.reaction and not cell.stepped.model.is_linear
    return bool(iterates and stage.operator * abs(cell.spectrum).max() < _STIFFEST_ROUGH_STEP)


def _of_stage(cell: Cell, system: System, stage: Stage, width: int, is_single: bool = False) -> Transform:
    if stage.filters:
        return filtering(system, cell.dt, tuple(stage.filters), width)
    if cell.grid.is_rectangle and (stage.operator or stage.reaction):
        return solving(system, stage.operator * cell.dt, stage.reaction * cell.dt, width, is_single)
    return NO_TRANSFORM


def repertoire_of(cell: Cell, system: System, width: int) -> Repertoire:
    noise, stages = cell.problem.noise, cell.method.stages
    is_coloured = noise.is_coloured and cell.sigma
    programs = [
        colouring(noise.law, cell.grid, noise.processes, width) if is_coloured else NO_TRANSFORM,
        *(_of_stage(cell, system, stage, width) for stage in stages),
        *(_of_stage(cell, system, s, width, True) if is_rough(cell, s) else NO_TRANSFORM for s in stages),
    ]
    table = np.concatenate([program.table for program in programs])
    return Repertoire(
        shared(width, write_passes).address if len(table) else 0,
        table,
        np.cumsum([len(program.table) for program in programs]),
        aligned_zeros(max(program.scratch_rows for program in programs), width),
    )


def solver_settings(cell: Cell, kernel: Kernel, repertoire: Repertoire, index: int) -> dict[str, float]:
    """Of an implicit stage on a rectangle."""
    stages, (routine, table, starts, scratch) = cell.method.stages, repertoire
    rough = shared(kernel.width, write_passes, True).address if is_rough(cell, stages[index]) else 0
    return {
        "basis_size": krylov.basis_size(cell.unknowns, kernel.width),
        "krylov": kernel.krylov(),
        "transform": routine,
        "program": table.ctypes.data + 8 * starts[index],
        "scratch": scratch.ctypes.data,
        "rough_transform": rough,
        "rough_program": table.ctypes.data + 8 * starts[len(stages) + index],
    }
