"""What the transforms of intervals and rectangles share. A transform is a program for jit/passes.py."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spdesweep.jit.chains import Chain, Weighted
from spdesweep.jit.programs import Lines, Program
from spdesweep.space.fourier import densely, picking
from spdesweep.space.grid import Grid
from spdesweep.space.modes import FourierModes
from spdesweep.space.operators import LinearPart, spectrum_of


class Transform(NamedTuple):
    table: np.ndarray
    scratch_rows: int

    @classmethod
    def of(cls, program: Program) -> "Transform":
        return cls(program.table(), program.scratch_rows)


NO_TRANSFORM = Transform(np.zeros(0), 0)


class Waves(NamedTuple):
    """A sum of products of a wave along each axis, whose weights are rows of a source times factors."""

    waves: tuple[FourierModes, ...]
    # With the waves along x last.
    rows: np.ndarray
    factors: np.ndarray
    # Where the waves of each axis are read.
    nodes: tuple[np.ndarray, ...]
    # On an interval: takes those values to the rows of the target, if these are not the nodes.
    placing: sparse.csr_array | None = None


class StageMatrix(NamedTuple):
    """value·I + weight·A + Σ slope·B for one field, where −B is the second derivative along an axis."""

    value: float
    weight: float
    part: LinearPart
    slopes: Sequence[float]

    def spectrum(self, grid: Grid) -> np.ndarray:
        added = (slope * grid.spread(a, grid.axes[a].spectrum()) for a, slope in enumerate(self.slopes))
        return np.asarray(sum(added, self.value + self.weight * spectrum_of((self.part,), grid)[0]))

    def is_definite(self, grid: Grid) -> bool:
        return bool((spectrum := self.spectrum(grid)).min() > 1e-13 * spectrum.max())


class GridProgram(Program, ABC):
    """A program whose maps act on whole fields of one grid."""

    def __init__(self, width: int, grid: Grid, is_single: bool = False) -> None:
        super().__init__(width, is_single)
        self.grid = grid

    def field(self, array: int, first: int = 0, fields: int = 1) -> Lines:
        """Address one of several interleaved fields, as lines along x."""
        return Lines(array, first, fields, fields * self.grid.axes[0].size)

    @contextmanager
    def for_field(self, part: LinearPart) -> Iterator[None]:
        """Plan with the modes of a field's own kinds of end."""
        shared = self.grid
        self.grid = self.grid.with_boundaries(part.boundaries)
        yield
        self.grid = shared

    def copy(self, rows: int, source: Lines, target: Lines) -> None:
        self.add([picking(np.arange(rows), rows)], source, target)

    def product(self, matrix: np.ndarray, source: Lines, target: Lines) -> None:
        """Multiply rows that follow one another by a dense matrix."""
        self.add([picking(np.arange(matrix.shape[1]), matrix.shape[1]), *densely(matrix)], source, target)

    def combine(self, sources: Sequence[Lines], gains: Sequence[float], target: Lines) -> None:
        """Add up weighted sources node by node. They lie alike in one array."""
        size = self.grid.axes[0].size
        columns = np.add.outer(
            np.arange(size) * sources[0].stride, [s.first - sources[0].first for s in sources]
        )
        self.add(
            [Weighted(columns[None], np.tile(gains, (1, size, 1)))],
            sources[0],
            target,
            self.grid.size // size,
        )

    @abstractmethod
    def along(self, chain: Chain, along: int, source: Lines, target: Lines) -> None:
        """Apply a chain to each line of nodes along an axis."""

    @abstractmethod
    def through_modes(self, sources: Sequence[Lines], gains: np.ndarray, targets: Sequence[Lines]) -> None:
        """Make each target a sum over the sources, with gains[mode, target, source]."""

    @abstractmethod
    def sum_waves(self, waves: Waves, source: Lines, target: Lines) -> None: ...

    def functions(self, part: LinearPart, sources: Sequence[Lines], gains: np.ndarray, target: Lines) -> None:
        """Sum a function of A times each source. `gains` are its values on A's spectrum, [source, mode]."""
        if part.spreads:
            self.through_modes(sources, gains.T[:, None], [target])
        else:
            self.combine(sources, gains[:, 0].tolist(), target)

    def multiply(self, part: LinearPart, source: Lines, target: Lines) -> None:
        """Apply −A."""
        self.functions(part, [source], -spectrum_of((part,), self.grid), target)

    def solve(self, matrix: StageMatrix, source: Lines, target: Lines) -> None:
        gains = 1 / matrix.spectrum(self.grid)[None]
        if any(matrix.slopes):
            self.through_modes([source], gains.T[:, None], [target])
        else:
            self.functions(matrix.part, [source], gains, target)
