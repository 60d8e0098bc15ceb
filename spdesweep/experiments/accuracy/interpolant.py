"""A solution between its nodes: on the nodes of a finer mesh, with the data at the ends."""

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.space.grid import Grid
from spdesweep.space.numbering import numbering_of
from spdesweep.space.transfer import interpolation
from spdesweep.symbolic.expressions import MESH_WIDTHS, POSITIONS, ZERO, T, evaluate, state


class Interpolant:
    """Interpolates a cell's fields along each axis by a polynomial through at least so many points."""

    def __init__(self, cell: Cell, target: Grid, least_points: int = 0) -> None:
        self.source = cell.grid
        self.target = target
        model = cell.scaled.model
        order = np.argsort(numbering_of(cell.grid).order)
        self.order = order if (np.diff(order) < 0).any() else None
        self.data = model.sides.resolved
        # By field and axis.
        self.maps = [
            [
                interpolation(axis, finer, max(axis.interpolation_points, least_points))
                for axis, finer in zip(
                    cell.grid.with_boundaries(field.boundaries).axes, target.axes, strict=True
                )
            ]
            for field in model.fields
        ]

    def _data(self, f: int, side: int, lines: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Evaluate the data on a side, as [line, time, path]. `lines` is [field, node, line, time, path]."""
        along, end = divmod(side, 2)
        leaves = {state(g): values[-end] for g, values in enumerate(lines)}
        leaves[T] = times[:, None]
        leaves[POSITIONS[along]] = np.float64(self.source.axes[along].ends[end])
        leaves[MESH_WIDTHS[along]] = np.float64(self.source.axes[along].dx)
        if len(self.source.axes) > 1:
            # The axes are interpolated in turn, x first.
            across = self.target.axes[0] if along else self.source.axes[1]
            leaves[POSITIONS[1 - along]] = across.x[:, None, None]
        return np.broadcast_to(evaluate([self.data[f][side]], leaves.__getitem__)[0], lines.shape[2:])

    def _along(self, along: int, lines: np.ndarray, times: np.ndarray) -> np.ndarray:
        found = []
        for f, values in enumerate(lines):
            matrix, ends = self.maps[f][along]
            finer = (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
            for end, weights in enumerate(ends.T):
                if self.data[f][2 * along + end] != ZERO and (rows := np.flatnonzero(weights)).size:
                    finer[rows] += np.multiply.outer(
                        weights[rows], self._data(f, 2 * along + end, lines, times)
                    )
            found.append(finer)
        return found[0][None] if len(found) == 1 else np.array(found)

    def __call__(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Take values [field, node, time, path] in the system's order, and return them with x fastest."""
        if self.order is not None:
            values = values[:, self.order]
        if self.source is self.target:
            return values
        fields, _, *rest = values.shape
        lines = values.reshape(fields, -1, self.source.axes[0].size, *rest)
        for along in self.source.domain.axes:
            lines = self._along(along, lines.swapaxes(1, 2), times)
        return lines.reshape(fields, -1, *rest)
