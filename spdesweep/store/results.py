"""A read-only view of a sweep's results: sweep.zarr, with the records that are not yet in it."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from spdesweep.experiments.contractivity.pooling import pool_batches
from spdesweep.experiments.contractivity.window import SavedPaths, batches_of
from spdesweep.experiments.linear_means import ExactMeanSquares, has_exact_means, with_exact_means
from spdesweep.experiments.protocol import Experiment, Record
from spdesweep.model.cell import Cell, Status, is_finished
from spdesweep.store.folder import Folder
from spdesweep.store.records import Records
from spdesweep.store.store import Chunk, SweepStore
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.sweep import Sweep


def parts_of_window(cell: Cell) -> list[Experiment]:
    return [*batches_of(cell), *([ExactMeanSquares()] if has_exact_means(cell, cell.steps * cell.dt) else [])]


class Results:
    def __init__(self, sweep: Sweep, folder: Folder, record_files: Iterable[str] = ()) -> None:
        """`record_files` are opened by name, since the listing of a shared folder may lag."""
        folder.check_store(sweep.digest)
        self.sweep = sweep
        self.folder = folder
        self.store = SweepStore(folder.store)
        self.records = Records(folder)
        self.records.scan(record_files)
        self.saved_paths = SavedPaths(sweep.spec.save_paths)

    def window_experiments(self, cell: Cell) -> list[Experiment]:
        """List the experiments whose results go into a cell of sweep.zarr."""
        return [*parts_of_window(cell), *([self.saved_paths] if self.saved_paths.pairs else [])]

    def recorded_windows(
        self, cells: Sequence[Cell], parts_of: Callable[[Cell], Sequence[Experiment]] = parts_of_window
    ) -> list[Record]:
        """Pool the parts of each cell's window. A cell that lacks one has only a status and an error."""
        found: list[Record] = []
        whole: dict[int, list[Record]] = {}
        for index, cell in enumerate(cells):
            keys = [part.key(cell) for part in parts_of(cell)]
            if all(key in self.records for key in keys):
                parts = [record for key in keys if (record := self.records.first(key))]
                whole |= {index: parts} if len(parts) == len(keys) else {}
            reason = "" if index in whole else next(filter(None, map(self.records.error, keys)), "")
            found.append({"status": Status.ERROR if reason else Status.PENDING, "error": reason})
        batches = [parts[: cells[index].batches] for index, parts in whole.items()]
        for index, pooled in zip(
            whole, pool_batches([cells[index] for index in whole], batches), strict=True
        ):
            for exact in whole[index][cells[index].batches :]:
                pooled |= with_exact_means(pooled, exact)
            found[index] = {**found[index], **pooled}
        return found

    def chunk(self, corner: Index, checks_paths: bool = False) -> Chunk:
        """Read a chunk of the store, and fill its unfinished cells from the records."""
        chunk = self.store.read_chunk(corner, checks_paths)
        before = chunk.values["status"].copy()
        # Without records a pending cell stays so, and its key would take most of a large plan's time.
        lacking = dict(chunk.places(~is_finished(before) if self.records else before == Status.ERROR))
        windows = self.recorded_windows(list(map(self.sweep.cell, lacking)))
        for local, window in zip(lacking.values(), windows, strict=True):
            for name in window.keys() & chunk.values.keys():
                chunk.values[name][local] = window[name]
        chunk.differs_from_disk |= bool((before != chunk.values["status"]).any())
        return chunk

    def chunks(self, checks_paths: bool = False) -> Iterator[Chunk]:
        return (self.chunk(corner, checks_paths) for corner in self.store.corners())

    def gathered(self, of_chunk: Callable[[Chunk], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Join what a function finds in each chunk into arrays over all cells."""
        shape = self.sweep.shape
        whole = dict[str, np.ndarray]()
        for chunk in self.chunks():
            for name, part in of_chunk(chunk).items():
                if name not in whole:
                    whole[name] = np.empty(shape + part.shape[len(shape) :], part.dtype)
                whole[name][chunk.region] = part
        return whole

    def errors(self, chunk: Chunk) -> list[str]:
        """List the reason for each cell whose window or saved paths ended in error."""
        reasons = chunk.values["error"][chunk.values["status"] == Status.ERROR].tolist()
        for place, _ in chunk.places(chunk.lacks_paths & is_finished(chunk.values["status"])):
            reasons += filter(None, [self.records.error(self.saved_paths.key(self.sweep.cell(place)))])
        return list(reasons)
