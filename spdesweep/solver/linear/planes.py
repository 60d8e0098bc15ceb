"""Maps of a rectangle's nodes, a line at a time: through the modes of both axes, or of one and a sweep."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded

from spdesweep.jit.chains import Chain, Substitution, Weighted, cost_of
from spdesweep.jit.programs import SCRATCH, Lines
from spdesweep.solver.linear.transforms import GridProgram, StageMatrix, Waves
from spdesweep.space.fourier import basis_of, summing
from spdesweep.space.grid import Grid


class PlaneProgram(GridProgram):
    def __init__(self, width: int, grid: Grid, is_single: bool = False) -> None:
        super().__init__(width, grid, is_single)
        self._spare = list[int]()

    def along(self, chain: Chain, along: int, source: Lines, target: Lines) -> None:
        ends = (source.crosswise(), target.crosswise()) if along else (source, target)
        self.add(chain, *ends, self.grid.shape[along])

    def sum_waves(self, waves: Waves, source: Lines, target: Lines) -> None:
        along_x, along_y = map(summing, waves.waves, waves.nodes)
        lines = len(waves.rows)
        nx = self.grid.axes[0].size
        gather = Weighted(waves.rows[..., None] * source.stride, waves.factors[..., None])
        half_way = Lines(SCRATCH, self.reserve(lines * nx), 1, lines)
        self.add([gather, *along_x], source._replace(line_stride=0), half_way.crosswise(), lines)
        self.add(along_y, half_way, target.crosswise(), nx)

    def _spare_plane(self, number: int, line_stride: int) -> Lines:
        self._spare += [self.reserve(self.grid.size) for _ in range(len(self._spare), number + 1)]
        return Lines(SCRATCH, self._spare[number], 1, line_stride)

    def through_modes(self, sources: Sequence[Lines], gains: np.ndarray, targets: Sequence[Lines]) -> None:
        ny, nx = self.grid.shape
        along_x, along_y = map(basis_of, self.grid.axes)
        weights = [self._spare_plane(1 + index, ny) for index in range(len(sources))]
        for source, own in zip(sources, weights, strict=True):
            self.add(along_x.there, source, own.crosswise(), ny)
            self.add(along_y.there, own, own, nx)
        columns = np.add.outer(np.arange(ny), [own.first - weights[0].first for own in weights])
        by_line = gains.reshape(ny, nx, *gains.shape[1:]).swapaxes(0, 1)
        half_way = self._spare_plane(0, nx)
        for index, target in enumerate(targets):
            self.add(
                [Weighted(columns, by_line[:, :, index]), *along_y.back], weights[0], half_way.crosswise(), nx
            )
            self.add(along_x.back, half_way, target, ny)

    def _sweep_axis(self) -> int | None:
        """Choose y for the banded solve, as lines along x lie together, unless that costs much more."""
        costs = {
            along: cost_of(basis_of(other).there) / other.size * (1 if along else 1.5)
            for along, (axis, other) in enumerate(zip(self.grid.axes, self.grid.axes[::-1], strict=True))
            if axis.is_banded
        }
        return min(costs, key=costs.__getitem__, default=None)

    def solve(self, matrix: StageMatrix, source: Lines, target: Lines) -> None:
        grid = self.grid
        along = self._sweep_axis()
        value, weight, part, added = matrix
        slopes = [weight * part.diffusion.value + own for own in added]
        square = weight * part.hyperdiffusion.value
        if along is None or not (square or any(slopes)) or not matrix.is_definite(grid):
            return super().solve(matrix, source, target)
        swept = grid.axes[along]
        other = grid.axes[1 - along]
        b = other.spectrum()
        band = -swept.difference(2).matrix
        factors = value + (slopes[1 - along] + square * b) * b, slopes[along] + 2 * square * b, square + 0 * b
        powers = sparse.eye_array(swept.size), band, band @ band
        bands = np.zeros((3 if square else 2, other.size, swept.size))
        for k, diagonal in enumerate(bands):
            for factor, power in zip(factors, powers, strict=True):
                diagonal[:, : max(0, swept.size - k)] += np.outer(factor, power.diagonal(k))
        lower = cholesky_banded(bands.reshape(len(bands), -1), lower=True).reshape(bands.shape).T
        ends = (source, target) if along else (source.crosswise(), target.crosswise())
        return self._sweep(lower, 1 - along, *ends)

    def _sweep(self, lower: np.ndarray, transformed: int, source: Lines, target: Lines) -> None:
        """Substitute with Cholesky's factors lower[line, mode, distance].

        Each mode is a system of its own.
        """
        lines, size, width = lower.shape
        basis = basis_of(self.grid.axes[transformed])
        line = np.arange(lines)[:, None, None]
        distance = np.arange(width)

        def substitution(entries: np.ndarray) -> Substitution:
            return Substitution(np.where(distance, -entries * (line >= distance), 1) / entries[..., :1])

        by_row = np.stack([np.roll(lower[..., k], k, axis=0) for k in range(width)], axis=-1)
        weights = self._spare_plane(0, size)
        self.add([*basis.there, substitution(by_row)], source, weights, lines)
        self.add(
            [substitution(lower[::-1]), *basis.back],
            weights.from_last(lines),
            target.from_last(lines),
            lines,
        )
