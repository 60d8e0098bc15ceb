"""Maps of an interval's nodes: through the modes, as a dense product or by a banded solve."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spdesweep.jit.chains import Banded, Chain, Weighted, cost_of, fused
from spdesweep.jit.programs import SCRATCH, Lines
from spdesweep.solver.linear.transforms import GridProgram, StageMatrix, Waves
from spdesweep.space.fourier import basis_of, densely, picking, summing
from spdesweep.space.numbering import numbering_of
from spdesweep.space.operators import LinearPart, eigensystem, pencil_of


class LineProgram(GridProgram):
    @property
    def _folding(self) -> sparse.csr_array:
        """Return the matrix that takes the nodes from left to right into the system's order."""
        return picking(numbering_of(self.grid).order, self.grid.size)

    def along(self, chain: Chain, along: int, source: Lines, target: Lines) -> None:
        if isinstance(solve := chain[0], Banded):
            left, right = (self._folding @ matrix @ self._folding.T for matrix in solve[:2])
            self.add([Banded(left, right, np.arange(self.grid.size))], source, target)
        else:
            self.add(fused([sparse.csr_array(self._folding.T), *chain, self._folding]), source, target)

    def _densely(self, sources: Sequence[Lines], matrices: Sequence[np.ndarray], target: Lines) -> None:
        """Sum a matrix times each source. The matrices have the nodes from left to right."""
        order = numbering_of(self.grid).order
        first = sources[0].first
        rows = np.add.outer([own.first - first for own in sources], np.argsort(order) * sources[0].stride)
        gather = Weighted(rows.reshape(1, -1, 1), np.ones((1, rows.size, 1)))
        self.add([gather, *densely(np.hstack(matrices)[order])], sources[0], target)

    def through_modes(self, sources: Sequence[Lines], gains: np.ndarray, targets: Sequence[Lines]) -> None:
        (axis,) = self.grid.axes
        size = self.grid.size
        count = len(sources)
        there, back = basis_of(axis)
        if count * cost_of(there) + len(targets) * cost_of(back) > len(targets) * count * size * (size + 6):
            vectors = axis.modes().at(np.arange(size)) * np.sqrt(axis.dx)
            for own, target in zip(gains.transpose(1, 2, 0), targets, strict=True):
                self._densely(sources, [(vectors * gain) @ vectors.T for gain in own], target)
        elif gains.shape[1:] == (1, 1):
            self.along(
                [*there, picking(np.arange(size), size, gains.ravel()), *back], 0, sources[0], targets[0]
            )
        else:
            modes = Lines(SCRATCH, self.reserve(count * size))
            for index, source in enumerate(sources):
                own = modes._replace(first=modes.first + index * size)
                self.add(fused([sparse.csr_array(self._folding.T), *there]), source, own)
            for own, target in zip(gains.transpose(1, 2, 0), targets, strict=True):
                weights = sparse.hstack(list(map(sparse.diags_array, own)), format="csr")
                self.add(fused([weights, *back, self._folding]), modes, target)

    def sum_waves(self, waves: Waves, source: Lines, target: Lines) -> None:
        pick = picking(waves.rows, waves.rows.max() + 1)
        placing = waves.placing
        chain = summing(waves.waves[0].times(waves.factors), waves.nodes[0])
        self.add(fused([pick, *chain, self._folding if placing is None else placing]), source, target)

    def functions(self, part: LinearPart, sources: Sequence[Lines], gains: np.ndarray, target: Lines) -> None:
        if part.is_uniform:
            return super().functions(part, sources, gains, target)
        _, vectors, inverse = eigensystem(part, self.grid)
        return self._densely(sources, [(vectors * gain) @ inverse for gain in gains], target)

    def multiply(self, part: LinearPart, source: Lines, target: Lines) -> None:
        if (axis := self.grid.axes[0]).mass is None or not part.spreads:
            return super().multiply(part, source, target)
        left, right = pencil_of(part, self.grid)
        return self.along([Banded(left, -right, axis.banding_order)], 0, source, target)

    def solve(self, matrix: StageMatrix, source: Lines, target: Lines) -> None:
        part = matrix.part
        (axis,) = self.grid.axes
        if not matrix.weight:
            return super().solve(matrix, source, target)
        if part.is_uniform and any(matrix.slopes):
            part = part._replace(diffusion=part.diffusion + matrix.slopes[0] / matrix.weight)
        if axis.mass is None or not (part.spreads and matrix.is_definite(self.grid)):
            return super().solve(matrix, source, target)
        left, right = pencil_of(part, self.grid)
        solve = Banded(matrix.value * left + matrix.weight * right, left, axis.banding_order)
        return self.along([solve], 0, source, target)
