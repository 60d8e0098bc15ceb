"""The Wiener increments between the recorded times: their sums in the kernel, and their place in space."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value
from spdesweep.model.cell import Cell
from spdesweep.model.noise import NoiseTerm
from spdesweep.solver.step.driver import Traced
from spdesweep.space.numbering import numbering_of
from spdesweep.symbolic.expressions import ZERO


class SummedNormals(NamedTuple):
    """Adds the normals of each step to the first slot that is not before it."""

    steps: np.ndarray
    normals: np.ndarray
    # [slot, block, row, lane]
    sums: np.ndarray

    def keeping(self: Traced, code: Code, block: Array, index: Value) -> Callable[[Value], None]:
        slot = Mutable(code.integer(0))

        def keep(step: Value) -> None:
            with code.when(step > self.steps[slot.value]):
                slot.value += 1
            with code.when(step > 0), code.loop(self.sums.shape[2]) as row:
                self.sums[slot.value, index].rows[row] += self.normals.rows[row]

        return keep


class Process(NamedTuple):
    """Where one real field finds the increments of one term of the noise."""

    field: int
    # Added to the field's name.
    suffix: str
    # The row among a step's normals for each node in the grid's order, or for each face.
    rows: np.ndarray
    factor: float
    # With a conservative noise: the axis across whose faces it passes.
    along: int | None = None


def _rows_of_faces(cell: Cell, along: int) -> np.ndarray:
    """Return the increment at the lower face of each node, and at the upper face of the last."""
    grid = cell.grid
    numbering = numbering_of(grid)
    lower, upper = (
        numbering.face_numbers[2 * along + end][np.argsort(numbering.order)].reshape(grid.shape)
        for end in (0, 1)
    )
    axis = -1 - along
    faces = np.concatenate([lower, upper.take([-1], axis)], axis)
    return faces.take(range(grid.axes[along].face_count), axis)


def processes_of(cell: Cell) -> Iterator[Process]:
    grid = cell.grid
    terms = cell.problem.noise.terms
    in_order = np.argsort(numbering_of(grid).order).reshape(grid.shape)
    stems = [field.name.partition(".")[0] for field in cell.problem.model.fields]

    def moves(term: NoiseTerm, field: int) -> bool:
        return any(g != ZERO for stem, g in zip(stems, term.g, strict=True) if stem == stems[field])

    first = 0
    for number, term in enumerate(terms, 1):
        law = term.law
        factor = math.sqrt(cell.dt / (grid.volume if law.covariance == "white" else 1))
        suffix = f"_{number}" if len(terms) > 1 else ""
        for field, process in enumerate(term.process_of):
            if not moves(term, field):
                continue
            start = first + process * law.increments(grid)
            if not law.is_conservative:
                rows = 0 * in_order if law.covariance == "scalar" else in_order
                yield Process(field, suffix, start + rows, factor)
                continue
            for along, name in enumerate("xy"[: len(grid.axes)]):
                own = f"{suffix}_{name}" if len(grid.axes) > 1 else suffix
                yield Process(field, own, start + _rows_of_faces(cell, along), factor, along)
        first += term.processes * law.increments(grid)
