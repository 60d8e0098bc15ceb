"""The windows of a sweep's cells, from sweep.zarr and from the records that are not yet in it."""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from spdesweep.config.sweep import Index, Sweep
from spdesweep.files import flush_to_disk, locked
from spdesweep.problem.cell import Cell, Status, is_finished
from spdesweep.solver.ensemble.merger import merge
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.records import Records, Row
from spdesweep.sweep.store import Chunk, Store, check_store
from spdesweep.sweep.tasks import Spot, Task, Work

_WRITE_SECONDS = 3.0


class Windows:
    """With `writes`, records are folded into the store as they are met. One process at a time may do that."""

    def __init__(self, sweep: Sweep, folder: Folder, writes: bool) -> None:
        check_store(folder, sweep.digest)
        self.sweep, self.folder, self.writes = sweep, folder, writes
        self.store, self.records, self.costs = Store(folder.store), Records(folder), Costs(sweep)
        self._unwritten: set[Index] = set()
        self._written_at = time.monotonic()

    def _batch_keys(self, cell: Cell) -> list[str]:
        return [f"{cell.digest}-{index}" for index in range(cell.batches)]

    def _paths_key(self, cell: Cell) -> str:
        return f"{cell.digest}-paths-{self.sweep.spec.save_paths}"

    def _lacks(self, key: str) -> bool:
        return self.records.row(key) is None and self.records.error(key) is None

    def recorded(self, cells: Sequence[Cell]) -> list[Row]:
        found: list[Row] = []
        whole: dict[int, list[Row]] = {}
        for index, keys in enumerate(map(self._batch_keys, cells)):
            if all(key in self.records for key in keys):
                rows = [row for key in keys if (row := self.records.row(key))]
                whole |= {index: rows} if len(rows) == len(keys) else {}
            reason = "" if index in whole else next(filter(None, map(self.records.error, keys)), "")
            found.append({"status": Status.ERROR if reason else Status.PENDING, "error": reason})
        for index, merged in zip(whole, merge([cells[i] for i in whole], list(whole.values())), strict=True):
            found[index] = {**found[index], **merged}
        return found

    def batches(self, spot: Spot) -> list[Work]:
        cell = self.sweep.cell(*spot)
        seconds = self.costs.window(spot.place, cell) / cell.batches
        return [Work("batch", key, spot, seconds, index) for index, key in enumerate(self._batch_keys(cell))]

    def works(self, place: Index) -> list[Work]:
        """All that a cell of the grid takes."""
        cell, pairs = self.sweep.cell(place), self.sweep.spec.save_paths
        paths = Work(
            "paths", self._paths_key(cell), Spot(place), self.costs.run(place, pairs, cell.steps), pairs
        )
        return self.batches(Spot(place)) + [paths] * bool(pairs)

    def lacking(self, works: Iterable[Work]) -> list[Work]:
        return [work for work in works if self._lacks(work.key)]

    def wanted(self, chunk: Chunk, where: Any = True) -> Iterator[Work]:
        for place, local in chunk.places(chunk.pending & where):
            is_done = {
                "batch": is_finished(chunk.values["status"][local]),
                "paths": not chunk.lacks_paths[local],
            }
            yield from self.lacking(work for work in self.works(place) if not is_done[work.kind])

    def _fold_paths(self, chunk: Chunk) -> bool:
        has_changed = False
        for place, local in chunk.places(chunk.lacks_paths):
            if row := self.records.row(self._paths_key(self.sweep.cell(place))):
                chunk.mark_paths(local, self.store.write_paths(self.sweep, place, row["fields"]))
                has_changed = True
        return has_changed

    def chunk(self, corner: Index, checks_paths: bool = False) -> Chunk:
        chunk = self.store.read_chunk(corner, checks_paths)
        before = chunk.values["status"].copy()
        lacking = dict(chunk.places(~is_finished(before)))
        for local, row in zip(
            lacking.values(), self.recorded(list(map(self.sweep.cell, lacking))), strict=True
        ):
            for name, value in row.items():
                chunk.values[name][local] = value
        has_changed = chunk.is_damaged or (before != chunk.values["status"]).any()
        if self.writes and (has_changed or chunk.lacks_paths.any()):
            with locked(self.folder.lock("store")):
                check_store(self.folder, self.sweep.digest)
                if self._fold_paths(chunk) or has_changed:
                    self.store.write_chunk(chunk)
        self._unwritten.discard(corner)
        return chunk

    def errors(self, chunk: Chunk) -> list[str]:
        reasons = chunk.values["error"][chunk.values["status"] == Status.ERROR].tolist()
        for place, _ in chunk.places(chunk.lacks_paths & is_finished(chunk.values["status"])):
            reasons += filter(None, [self.records.error(self._paths_key(self.sweep.cell(place)))])
        return list(reasons)

    def receive(self, task: Task, files: list[str]) -> None:
        """Keeps the store close behind the workers, for those who watch it."""
        self.records.look(files)
        if self.writes:
            own = [
                work.spot.place for work in task if work.kind in ("batch", "paths") and work.spot.dt is None
            ]
            self._unwritten.update(map(self.store.corner_of, own))
            if time.monotonic() - self._written_at > _WRITE_SECONDS:
                for corner in sorted(self._unwritten):
                    self.chunk(corner)
                self._written_at = time.monotonic()

    def tidy(self, stored: np.ndarray) -> None:
        """Remove what killed writers left, and the records of the `stored` cells."""
        with locked(self.folder.lock("store")):
            check_store(self.folder, self.sweep.digest)
            for path in [*self.folder.store.rglob("*"), *self.folder.records.glob(".*.partial")]:
                if path.is_dir():
                    flush_to_disk(path)
                elif path.suffix == ".partial":
                    path.unlink(missing_ok=True)
            for path in self.folder.checkpoints.glob("*.npz"):
                if path.name.partition(".")[0] in self.records:
                    path.unlink(missing_ok=True)
            cells = map(self.sweep.cell, np.argwhere(stored).tolist())
            spent = {key for cell in cells for key in (*self._batch_keys(cell), self._paths_key(cell))}
            self.records.discard(spent.__contains__)
