"""The Wiener increments between the recorded times: their sums in the kernel, and their place in space."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spdesweep.config.definitions import Definition
from spdesweep.config.noise_schema import NoiseSpec
from spdesweep.config.noises import real_terms
from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value
from spdesweep.model.cell import Cell
from spdesweep.model.noise import Law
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


class Increments(NamedTuple):
    """Where a field finds the increments of one term of the noise."""

    name: str
    # For a real part and any imaginary one: each node's or face's row among a step's normals, and a factor.
    parts: list[tuple[np.ndarray, float]]
    # With a conservative noise: the axis across whose faces it passes.
    along: int | None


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


def _rows_of(cell: Cell, law: Law) -> dict[int | None, np.ndarray]:
    """Lay out one process's increments: at the nodes, or by axis at the faces."""
    grid = cell.grid
    if law.is_conservative:
        return {along: _rows_of_faces(cell, along) for along in range(len(grid.axes))}
    in_order = np.argsort(numbering_of(grid).order).reshape(grid.shape)
    return {None: 0 * in_order if law.covariance == "scalar" else in_order}


def increments_of(cell: Cell, definition: Definition, spec: NoiseSpec) -> Iterator[Increments]:
    """List the increments of each typed term in each field that it drives."""
    grid = cell.grid
    stems = [field.name.partition(".")[0] for field in cell.problem.model.fields]
    first = 0
    for number, (typed, place) in enumerate(spec.summands, 1):
        terms = real_terms(definition, typed, place)
        law = terms[0].law
        # The first row of the process that drives each real field, in each real term.
        starts = []
        for term in terms:
            starts.append([first + process * law.increments(grid) for process in term.process_of])
            first += term.processes * law.increments(grid)
        for stem in dict.fromkeys(stems):
            own = [f for f, name in enumerate(stems) if name == stem]
            if all(term.g[f] == ZERO for term in terms for f in own):
                continue
            rows_of_parts = [starts[0][own[0]]]
            if typed.complex and len(own) > 1:
                rows_of_parts.append(starts[-1][own[1]])
            variance = cell.dt / (grid.volume if law.covariance == "white" else 1) / len(rows_of_parts)
            name = f"dW_{stem}_{number}" if len(spec.summands) > 1 else f"dW_{stem}"
            for along, rows in _rows_of(cell, law).items():
                suffix = f"_{'xy'[along]}" if along is not None and len(grid.axes) > 1 else ""
                parts = [(start + rows, math.sqrt(variance)) for start in rows_of_parts]
                yield Increments(name + suffix, parts, along)
