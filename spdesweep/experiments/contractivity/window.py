"""A cell's window: the steps and pairs that the config asks for."""

from dataclasses import dataclass

from spdesweep.experiments.protocol import Experiment, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.symbolic.expressions import Expr


def _name_of_window(cell: Cell) -> str:
    return cell.digest if cell.is_paired else f"{cell.digest}-single"


@dataclass(frozen=True)
class WindowBatch(Experiment):
    """One of the independent populations into which a window's pairs are divided."""

    index: int
    kind = "batch"
    plural = "windows"

    def key(self, cell: Cell) -> str:
        return f"{_name_of_window(cell)}-{self.index}"

    def by_product_key(self, cell: Cell, observable: Expr | None) -> str:
        """Return the key of an observable's record, or with None that of the fields' statistics."""
        return digest_of("observed", self.key(cell), observable)

    def record_keys(self, cell: Cell) -> list[str]:
        by_products = *cell.observables, *([None] if cell.field_statistics else [])
        return [self.key(cell), *(self.by_product_key(cell, own) for own in by_products)]

    def checkpoint_key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.contractivity.window_run import WindowRun
        from spdesweep.experiments.observables.observed_run import ObservedWindowRun

        first, end = (index * cell.paths // cell.batches for index in (self.index, self.index + 1))
        return (ObservedWindowRun if cell.observables or cell.field_statistics else WindowRun)(
            cell, range(first, end)
        )


@dataclass(frozen=True)
class SavedPaths(Experiment):
    """The first pairs of a window, under their own law, with their fields at every sample."""

    pairs: int
    kind = "paths"
    plural = "windows"

    def key(self, cell: Cell) -> str:
        return f"{_name_of_window(cell)}-paths-{self.pairs}"

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.contractivity.window_run import SavedPathsRun

        return SavedPathsRun(cell, self.pairs)


def batches_of(cell: Cell) -> list[WindowBatch]:
    return list(map(WindowBatch, range(cell.batches)))
