"""Sums over the steps of single paths that have the mean zero.

Let p be a smooth mode's weight in a field before a step, and w its weight in that step's increments. As w is
independent of the past, the sums of w, pw and p²w over the steps are martingales. They hold most of the
sampling error of a time average of ‖U‖², and so serve as control variates.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Memory, Mutable, Value
from spdesweep.model.cell import Cell
from spdesweep.solver.step.driver import Traced, draw
from spdesweep.solver.step.kernel_layout import HEAD
from spdesweep.space.grid import Grid
from spdesweep.space.numbering import numbering_of

MODES = 3
POWERS = 3


class Projections(NamedTuple):
    # [node, mode], with the nodes in the system's order.
    modes: np.ndarray
    # Each field's first row of the normals, and the rows from one node's normal to the next.
    first_rows: np.ndarray
    stride: int


def _smoothest_modes(grid: Grid) -> np.ndarray:
    along = [axis.modes().only(np.arange(MODES) % axis.size).at(np.arange(axis.size)) for axis in grid.axes]
    numbers = [(0, 0), (1, 0), (0, 1)] if len(along) > 1 else [(k,) for k in range(MODES)]
    modes = [
        np.prod([grid.spread(axis, along[axis][:, k]) for axis, k in enumerate(own)], axis=0)
        for own in numbers
    ]
    return np.ascontiguousarray(np.transpose(modes)[numbering_of(grid).order])


def projections_of(cell: Cell) -> Projections:
    """Read the first term of the noise. Any other weights would give sums of mean zero too."""
    term = cell.problem.noise.terms[0]
    first_rows = np.array(term.process_of, np.int64) * (count := term.law.increments(cell.grid))
    return Projections(_smoothest_modes(cell.grid), first_rows, int(count >= cell.grid.size))


def _add_to_martingales(code: Code, projections: Traced, block: Array, normals: Memory, sums: Array) -> None:
    fields = projections.first_rows.shape[0]
    with code.loop(fields) as f:
        states, increments = ([Mutable(code.number(0)) for _ in range(MODES)] for _ in range(2))
        own = normals.from_row(projections.first_rows[f])
        with code.loop(projections.modes.shape[0]) as node:
            u = block.rows[node * fields + f + HEAD]
            normal = own[node * projections.stride]
            for k in range(MODES):
                weight = projections.modes.rows.number(node * MODES + k)
                states[k].value += weight * u
                increments[k].value += weight * normal
        for k in range(MODES):
            term = increments[k].value
            for power in range(POWERS):
                sums[f].rows[k * POWERS + power] += term
                term = term * states[k].value


class DrawnAndSummed(NamedTuple):
    """Each path's own increments, which are also added to `sums`, as [block, field, sum, lane]."""

    projections: Projections
    sums: np.ndarray

    @contextmanager
    def increments(
        self: Traced, code: Code, stepper: Traced, block: Array, index: Value
    ) -> Iterator[Callable[[Value], Value]]:
        def normals_of(step: Value) -> Value:
            normals = draw(code, stepper, step, index, index * code.width)
            _add_to_martingales(code, self.projections, block, Memory(normals), self.sums[index])
            return normals

        yield normals_of
