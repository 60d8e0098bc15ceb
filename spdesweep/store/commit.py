"""Committing the records of windows to sweep.zarr. Only one process at a time may do that."""

import time
from collections.abc import Iterable

import numpy as np

from spdesweep.files import flush_to_disk
from spdesweep.store.field_sums import fold
from spdesweep.store.results import Results
from spdesweep.store.store import Chunk
from spdesweep.sweep.dimensions import Index

_COMMIT_SECONDS = 3.0


def commit_chunk(results: Results, corner: Index) -> Chunk:
    """Write what the records add to this chunk, and return it."""
    chunk = results.chunk(corner)
    sweep = results.sweep
    if chunk.differs_from_disk or chunk.lacks_paths.any():
        with results.folder.locked_store(sweep.digest):
            for place, local in chunk.places(chunk.lacks_paths):
                if record := results.records.first(results.saved_paths.key(sweep.cell(place))):
                    chunk.mark_paths(local, results.store.write_paths(sweep, place, record["fields"]))
                    del record
                    chunk.differs_from_disk = True
            if chunk.differs_from_disk:
                results.store.write_chunk(chunk)
    return chunk


def commit_all(results: Results) -> np.ndarray:
    """Commit every chunk, and return where cells are still pending."""
    pending = np.zeros(results.sweep.shape, bool)
    for corner in results.store.corners():
        chunk = commit_chunk(results, corner)
        pending[chunk.region] = chunk.pending
    return pending


class LiveCommits:
    """Keeps sweep.zarr a few seconds behind the workers, for those who watch it during a run."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self._corners = set[Index]()
        self._committed_at = time.monotonic()

    def add(self, places: Iterable[Index]) -> None:
        for place in set(places):
            self._corners.add(self.results.store.corner_of(place))
            if self.results.sweep.spec.field_statistics:
                fold(self.results.records, self.results.sweep.cell(place))
        if time.monotonic() - self._committed_at > _COMMIT_SECONDS:
            self.flush()

    def flush(self) -> None:
        for corner in sorted(self._corners):
            commit_chunk(self.results, corner)
        self._corners = set()
        self._committed_at = time.monotonic()


def remove_leftovers(results: Results, is_stored: np.ndarray) -> int:
    """Sync the store, delete half-written files and the records that it holds, and count the latter."""
    folder = results.folder
    with folder.locked_store(results.sweep.digest):
        for path in [*folder.store.rglob("*"), *folder.records.glob(".*.partial")]:
            if path.is_dir():
                flush_to_disk(path)
            elif path.suffix == ".partial":
                path.unlink(missing_ok=True)
        for place in np.ndindex(results.sweep.shape) if results.sweep.spec.field_statistics else ():
            fold(results.records, results.sweep.cell(place))
        cells = map(results.sweep.cell, np.argwhere(is_stored).tolist())
        spent = {experiment.key(cell) for cell in cells for experiment in results.window_experiments(cell)}
        files = results.records.files_without_use(spent.__contains__)
        for name in files:
            (folder.records / name).unlink(missing_ok=True)
    return len(files)
