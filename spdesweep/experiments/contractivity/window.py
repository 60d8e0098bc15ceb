"""A cell's window: the steps and pairs that the config asks for."""

from dataclasses import dataclass

from spdesweep.experiments.protocol import Experiment, Run
from spdesweep.model.cell import Cell


@dataclass(frozen=True)
class WindowBatch(Experiment):
    """One of the independent populations into which a window's pairs are divided."""

    index: int
    kind = "batch"

    def key(self, cell: Cell) -> str:
        return f"{cell.digest}-{self.index}"

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.contractivity.window_run import WindowRun

        first, end = (index * cell.paths // cell.batches for index in (self.index, self.index + 1))
        return WindowRun(cell, range(first, end))


@dataclass(frozen=True)
class SavedPaths(Experiment):
    """The first pairs of a window, under their own law, with their fields at every sample."""

    pairs: int
    kind = "paths"

    def key(self, cell: Cell) -> str:
        return f"{cell.digest}-paths-{self.pairs}"

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.contractivity.window_run import SavedPathsRun

        return SavedPathsRun(cell, self.pairs)


def batches_of(cell: Cell) -> list[WindowBatch]:
    return list(map(WindowBatch, range(cell.batches)))
