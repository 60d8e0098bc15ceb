"""Maps of a rectangle's nodes, a line at a time: through the modes of both axes, or of one and a sweep."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded

from spdesweep.jit.chains import Chain, Substitution, Weighted, cost_of
from spdesweep.jit.programs import SCRATCH, Lines
from spdesweep.solver.linear.transforms import GridProgram, StageMatrix, Waves
from spdesweep.space.fourier import basis_of, picking, summing
from spdesweep.space.grid import Grid

# Rows that lie a multiple of this apart share so few sets of the cache that copying the plane costs less.
_CROWDED_STRIDE = 32


class PlaneProgram(GridProgram):
    def __init__(self, width: int, grid: Grid, is_single: bool = False) -> None:
        super().__init__(width, grid, is_single)
        self._spare = list[int]()

    def along(self, chain: Chain, along: int, source: Lines, target: Lines) -> None:
        ny, nx = self.grid.shape
        if not along:
            self.add(chain, source, target, ny)
        elif source.line_stride % _CROWDED_STRIDE:
            self.add(chain, source.crosswise(), target.crosswise(), nx)
        else:
            spare = self._spare_plane(0, nx)
            keep = [picking(np.arange(nx), nx)]
            self.add(keep, source, spare, ny)
            self.add(chain, spare.crosswise(), spare.crosswise(), nx)
            self.add(keep, spare, target, ny)

    def sum_waves(self, waves: Waves, source: Lines, target: Lines) -> None:
        along_x, along_y = map(summing, waves.waves, waves.nodes)
        lines = waves.rows.shape[1]
        ny = self.grid.shape[0]
        gather = Weighted(waves.rows.T[..., None] * source.stride, waves.factors.T[..., None])
        half_way = Lines(SCRATCH, self.reserve((lines | 1) * ny), 1, lines | 1)
        self.add([gather, *along_y], source._replace(line_stride=0), half_way.crosswise(), lines)
        self.add(along_x, half_way, target, ny)

    def _spare_plane(self, number: int, line_stride: int) -> Lines:
        """Address a plane whose lines lie an odd distance apart, so that its columns fit into the cache."""
        rows = self.grid.size + max(self.grid.shape)
        self._spare += [self.reserve(rows) for _ in range(len(self._spare), number + 1)]
        return Lines(SCRATCH, self._spare[number], 1, line_stride | 1)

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
