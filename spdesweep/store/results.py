"""A read-only view of a sweep's results: sweep.zarr, with the records that are not yet in it."""

from collections.abc import Iterable, Iterator, Sequence

from spdesweep.experiments.contractivity.pooling import pool_batches
from spdesweep.experiments.contractivity.window import SavedPaths, batches_of
from spdesweep.experiments.protocol import Experiment, Record
from spdesweep.model.cell import Cell, Status, is_finished
from spdesweep.store.folder import Folder
from spdesweep.store.records import Records
from spdesweep.store.store import Chunk, SweepStore, check_store
from spdesweep.sweep.sweep import Index, Sweep


class Results:
    def __init__(self, sweep: Sweep, folder: Folder, record_files: Iterable[str] = ()) -> None:
        """`record_files` are opened by name, since the listing of a shared folder may lag."""
        check_store(folder, sweep.digest)
        self.sweep, self.folder = sweep, folder
        self.store, self.records = SweepStore(folder.store), Records(folder)
        self.records.scan(record_files)
        self.saved_paths = SavedPaths(sweep.spec.save_paths)

    def window_experiments(self, cell: Cell) -> list[Experiment]:
        """List the experiments whose results go into a cell of sweep.zarr."""
        return [*batches_of(cell), *[self.saved_paths] * bool(self.saved_paths.pairs)]

    def recorded_windows(self, cells: Sequence[Cell]) -> list[Record]:
        """Pool each cell's batches. A cell that lacks one has only a status and an error."""
        found: list[Record] = []
        whole: dict[int, list[Record]] = {}
        for index, cell in enumerate(cells):
            keys = [batch.key(cell) for batch in batches_of(cell)]
            if all(key in self.records for key in keys):
                batches = [record for key in keys if (record := self.records.first(key))]
                whole |= {index: batches} if len(batches) == len(keys) else {}
            reason = "" if index in whole else next(filter(None, map(self.records.error, keys)), "")
            found.append({"status": Status.ERROR if reason else Status.PENDING, "error": reason})
        for index, pooled in zip(
            whole, pool_batches([cells[i] for i in whole], list(whole.values())), strict=True
        ):
            found[index] = {**found[index], **pooled}
        return found

    def chunk(self, corner: Index, checks_paths: bool = False) -> Chunk:
        """Read a chunk of the store, and fill its unfinished cells from the records."""
        chunk = self.store.read_chunk(corner, checks_paths)
        before = chunk.values["status"].copy()
        lacking = dict(chunk.places(~is_finished(before)))
        windows = self.recorded_windows(list(map(self.sweep.cell, lacking)))
        for local, window in zip(lacking.values(), windows, strict=True):
            for name, value in window.items():
                chunk.values[name][local] = value
        chunk.differs_from_disk |= bool((before != chunk.values["status"]).any())
        return chunk

    def chunks(self, checks_paths: bool = False) -> Iterator[Chunk]:
        return (self.chunk(corner, checks_paths) for corner in self.store.corners())

    def errors(self, chunk: Chunk) -> list[str]:
        """List the reason for each cell whose window or saved paths ended in error."""
        reasons = chunk.values["error"][chunk.values["status"] == Status.ERROR].tolist()
        for place, _ in chunk.places(chunk.lacks_paths & is_finished(chunk.values["status"])):
            reasons += filter(None, [self.records.error(self.saved_paths.key(self.sweep.cell(place)))])
        return list(reasons)
