"""sweep.zarr, read and written a chunk at a time. A cell counts as finished only if its checksum holds."""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.model.cell import is_finished
from spdesweep.store.attributes import read_attributes
from spdesweep.store.chunks import ChunkedArray
from spdesweep.store.layout import array_path, chunk_order, region_of_fields
from spdesweep.store.variables import SWEEP_VARIABLES, WINDOW_VARIABLES, sweep_variables
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.sweep import Sweep, sweep_from_json


def _canonical(values: np.ndarray) -> np.ndarray:
    """Return values whose bytes can be compared. All NaNs count alike, as Zarr may give back another NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8", order="C", copy=False)


def _checksums(rows: np.ndarray) -> list[int]:
    """Compute checksums that are never 0."""
    return [1 + zlib.crc32(row.data) for row in _canonical(rows)]


def places_in(corner: Index, where: np.ndarray) -> Iterator[tuple[Index, Index]]:
    """Yield the selected cells of a chunk, each with its index in the sweep and in the chunk.

    Cells that share a kernel and increments follow one another.
    """
    found = np.argwhere(where)
    found = found[np.lexsort(found.T[chunk_order(where.ndim)])]
    return zip(map(tuple, (found + corner).tolist()), map(tuple, found.tolist()), strict=True)


@dataclass
class Chunk:
    corner: Index
    values: dict[str, np.ndarray]
    # Cells that were finished, and whose data is lost.
    lost: int = 0
    differs_from_disk: bool = False

    @property
    def region(self) -> tuple[slice, ...]:
        return tuple(
            slice(i, i + size) for i, size in zip(self.corner, self.values["status"].shape, strict=True)
        )

    @property
    def window_names(self) -> list[str]:
        return [name for name in WINDOW_VARIABLES if name in self.values]

    @property
    def lacks_paths(self) -> np.ndarray:
        return np.asarray(self.values.get("paths_saved", np.ones_like(self.values["status"])) == 0)

    @property
    def pending(self) -> np.ndarray:
        return np.asarray(~is_finished(self.values["status"]) | self.lacks_paths)

    def places(self, where: np.ndarray) -> Iterator[tuple[Index, Index]]:
        return places_in(self.corner, where)

    def checksums(self) -> np.ndarray:
        status = self.values["status"]
        is_done = is_finished(status)
        sums = np.zeros(status.shape, np.int64)
        if count := int(is_done.sum()):
            summed = (self.values[name] for name in self.window_names if name != "error")
            rows = np.concatenate([values[is_done].reshape(count, -1) for values in summed], axis=1)
            sums[is_done] = _checksums(rows)
        return sums

    def mark_paths(self, local: Any, checksum: int) -> None:
        self.values["paths_saved"][local] = checksum != 0
        self.values["paths_checksum"][local] = checksum

    def blank(self, where: np.ndarray) -> None:
        for name in self.window_names:
            self.values[name][where] = SWEEP_VARIABLES[name].fill


class SweepStore:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.attributes = read_attributes(path)
        self.array = cache(lambda name: ChunkedArray(path / array_path(name)))
        names = sweep_variables(sweep_from_json(self.attributes["config"]))
        self.shape: Index = self.array("status").shape
        self.chunk: Index = self.array("status").chunk
        self.path_names: list[str] = [name for name in ("u_path", "y_path") if name in names]
        self.has_paths = bool(self.path_names)
        unread = self.path_names or ["paths_checksum"]
        self.names = [name for name in names if name not in unread]

    def corners(self) -> Iterator[Index]:
        return itertools.product(*map(range, [0] * len(self.shape), self.shape, self.chunk))

    def corner_of(self, place: Index) -> Index:
        return tuple(i - i % size for i, size in zip(place, self.chunk, strict=True))

    def region_at(self, corner: Index) -> tuple[slice, ...]:
        ends = zip(corner, self.chunk, self.shape, strict=True)
        return tuple(slice(start, min(start + size, end)) for start, size, end in ends)

    def times(self) -> np.ndarray:
        """Read the recorded times, as [step, Δx or one for all, sample]."""
        time = ChunkedArray(self.path / "time").read()[0]
        return time.reshape(len(time), -1, time.shape[-1])

    def read_chunk(self, corner: Index, checks_paths: bool = False) -> Chunk:
        """Read a chunk, in which damaged cells come back as pending."""
        found = {name: self.array(name).read(corner) for name in self.names}
        chunk = Chunk(corner, {name: values for name, (values, _) in found.items()})
        chunk.differs_from_disk, shape = any(flag for _, flag in found.values()), chunk.values["status"].shape
        is_lost = chunk.checksums() != chunk.values["checksum"]
        chunk.blank(is_lost)
        for place, local in chunk.places(np.full(shape, self.has_paths and checks_paths)):
            has_any = chunk.values["paths_saved"][local] or chunk.values["paths_checksum"][local]
            if has_any and (
                chunk.lacks_paths[local]
                or self._checksum_of_paths(place) != chunk.values["paths_checksum"][local]
            ):
                chunk.mark_paths(local, 0)
                is_lost[local] = True
        chunk.lost = int(is_lost.sum())
        chunk.differs_from_disk |= chunk.lost > 0
        return chunk

    def write_chunk(self, chunk: Chunk) -> None:
        chunk.values["checksum"] = chunk.checksums()
        for name in self.names:
            self.array(name).write(chunk.corner, chunk.values[name])

    def _path_chunks(self, place: Index) -> Iterator[tuple[int, slice, ChunkedArray]]:
        """Yield the chunks of a cell's saved paths: 0 for U or 1 for Y, their pairs, and their array."""
        for which, array in enumerate(map(self.array, self.path_names)):
            pairs, size = array.shape[len(place)], array.chunk[len(place)]
            yield from (
                (which, slice(first, min(first + size, pairs)), array) for first in range(0, pairs, size)
            )

    def _checksum_of_paths(self, place: Index) -> int:
        total = 0
        for _, pairs, array in self._path_chunks(place):
            total = zlib.crc32(_canonical(array.read((*place, pairs.start))[0]).data, total)
        return 1 + total

    def read_paths(self, sweep: Sweep, place: Index) -> np.ndarray:
        """Read a cell's saved paths as [U or Y, pair, field, sample, node]."""
        region = region_of_fields(sweep, place)
        paths = np.empty(
            (
                len(self.path_names),
                sweep.spec.save_paths,
                len(region[0]),
                sweep.spec.samples,
                sweep.grid(place).size,
            )
        )
        for which, pairs, array in self._path_chunks(place):
            padded = array.read((*place, pairs.start))[0][(0,) * len(place)]
            paths[which, pairs] = padded[:, *region].reshape(paths[which, pairs].shape)
        return paths

    def write_paths(self, sweep: Sweep, place: Index, paths: np.ndarray | None) -> int:
        """Write a cell's saved paths, or remove them if they are None, and return their checksum."""
        region = region_of_fields(sweep, place)
        total = 0
        for which, pairs, array in self._path_chunks(place):
            padded = np.full((pairs.stop - pairs.start, *array.shape[len(place) + 1 :]), np.nan)
            if paths is not None:
                own = paths[which, pairs]
                padded[:, *region] = own.reshape(*own.shape[:3], *(part.stop for part in region[2:]))
            array.write((*place, pairs.start), padded)
            total = zlib.crc32(_canonical(padded).data, total)
        return 0 if paths is None else 1 + total
