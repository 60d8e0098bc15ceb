"""Results as workers leave them: rows in files that are written once and never changed.

A row is found by the identity of its work, so none goes stale, and no two processes write one file.
Not seeing a file costs a recomputation, never a result.
"""

import logging
import os
import uuid
import zlib
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spdesweep.experiments.protocol import Record
from spdesweep.files import flush_to_disk, replacing
from spdesweep.store.folder import Folder

log = logging.getLogger(__name__)


_CACHED_BYTES = 50_000_000
_CHECKSUM_DIGITS = 8
_PIECE_BYTES = 2**22


def _checksum(file: BinaryIO) -> bytes:
    """Return the checksum of all of a file but its last digits, and stop before those."""
    left = file.seek(0, os.SEEK_END) - _CHECKSUM_DIGITS
    total = 0
    file.seek(0)
    while left > 0 and (piece := file.read(min(left, _PIECE_BYTES))):
        total = zlib.crc32(piece, total)
        left -= len(piece)
    return f"{total:0{_CHECKSUM_DIGITS}x}".encode()


def save_arrays(path: Path, arrays: Record) -> None:
    """Save a NumPy archive whose comment is a checksum of the rest, as zip's own leave out its directory."""
    with replacing(path) as scratch, scratch.open("w+b") as file:
        np.savez(file, **arrays)
        # A zip file ends with the length of its comment.
        file.seek(-2, os.SEEK_END)
        file.write(_CHECKSUM_DIGITS.to_bytes(2, "little") + bytes(_CHECKSUM_DIGITS))
        file.write(_checksum(file))


def load_arrays(path: Path, names: Sequence[str] = ()) -> dict[str, Any] | None:
    """Read a file's arrays, or return None if it is missing or fails its checksum."""
    with suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        if _checksum(file) == file.read():
            file.seek(0)
            with np.load(file) as archive:
                return {name: archive[name] for name in names or archive.files}
    return None


def _column(values: list[Any]) -> np.ndarray:
    # One large value is not copied.
    return np.asarray(values[0])[None] if len(values) == 1 else np.array(values)


def save_records(folder: Folder, records: Iterable[Record]) -> list[str]:
    """Save rows that each have a `key` and a `kind`, and return the names of the new files."""
    alike: dict[Any, list[Record]] = defaultdict(list)
    for record in records:
        # Sums of fields are deleted once they are folded, so each has a file of its own.
        alone = record["key"] if record["kind"] == "fields" else ""
        alike[record["kind"], tuple(map(np.shape, record.values())), alone].append(record)
    names = []
    for (kind, *_), group in alike.items():
        names.append(f"{kind}-{uuid.uuid4().hex}.npz")
        columns = {name: _column([record[name] for record in group]) for name in group[0] if name != "kind"}
        save_arrays(folder.records / names[-1], columns)
    return names


def error_record(key: str, reason: str) -> Record:
    return {"kind": "error", "key": f"error-{key}", "reason": reason}


class Records:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.path = folder.records
        # The rows that have been read, by file and index.
        self._used: set[tuple[str, int]] = set()
        self.damaged: set[str] = set()
        self._keys: dict[str, list[str]] = {}
        self._places: dict[str, list[tuple[str, int]]] = defaultdict(list)
        self._cache: OrderedDict[str, dict[str, Any]] = OrderedDict()
        self.scan()

    def scan(self, names: Iterable[str] | None = None) -> None:
        """Take in new files. Those named are opened directly, as a shared folder's listing may lag."""
        for name in sorted(path.name for path in self.path.glob("[!.]*.npz")) if names is None else names:
            if name not in self._keys and (columns := self._load(name, ["key"])):
                self._keys[name] = columns["key"].tolist()
                for index, key in enumerate(self._keys[name]):
                    self._places[key].append((name, index))

    def _load(self, name: str, columns: Sequence[str] = ()) -> dict[str, Any] | None:
        if name in self.damaged:
            return None
        found = load_arrays(self.path / name, columns)
        if found is None and (self.path / name).exists():
            log.warning(f"{self.path / name}: is damaged. What it held is computed again.")
            self.damaged.add(name)
        return found

    def _columns(self, name: str) -> dict[str, Any] | None:
        if name not in self._cache:
            if (columns := self._load(name)) is None:
                return None
            if (size := sum(column.nbytes for column in columns.values())) > _CACHED_BYTES:
                return columns
            self._cache[name] = columns | {"bytes": size}
            while sum(held["bytes"] for held in self._cache.values()) > _CACHED_BYTES:
                self._cache.popitem(last=False)
        self._cache.move_to_end(name)
        return self._cache[name]

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def __len__(self) -> int:
        return len(self._places)

    def every(self, key: str) -> Iterator[Record]:
        for name, index in self._places.get(key, ()):
            if columns := self._columns(name):
                self._used.add((name, index))
                yield {column: values[index] for column, values in columns.items() if column != "bytes"}

    def first(self, key: str) -> Record | None:
        return next(self.every(key), None)

    def error(self, key: str) -> str | None:
        record = self.first(f"error-{key}")
        return None if record is None else str(record["reason"])

    @property
    def files(self) -> list[str]:
        return sorted(self._keys)

    def files_without_use(self, is_spent: Callable[[str], bool]) -> set[str]:
        """Name the damaged files, and those whose records are all spent."""
        return self.damaged | {name for name, keys in self._keys.items() if all(map(is_spent, keys))}

    def delete(self, keys: set[str]) -> None:
        """Delete the files that hold these keys and no others."""
        names = {name for key in keys for name, _ in self._places.get(key, ())}
        if names := {name for name in names if keys.issuperset(self._keys[name])}:
            # What replaces them must survive a power cut.
            flush_to_disk(self.path)
        for name in names:
            (self.path / name).unlink(missing_ok=True)
            self._cache.pop(name, None)
            for key in set(self._keys.pop(name)):
                self._places[key] = [place for place in self._places[key] if place[0] != name]
                if not self._places[key]:
                    del self._places[key]

    def unused_shares(self) -> dict[str, float]:
        """Return the share of rows that nobody has read, for each file that has such rows."""
        used = Counter(name for name, _ in self._used)
        return {
            name: 1 - used[name] / len(keys) for name, keys in self._keys.items() if used[name] < len(keys)
        }

    def save_used_rows(self, name: str) -> list[str]:
        """Copy the rows of a file that have been read into a new one, and list it if there are any."""
        rows = [index for index in range(len(self._keys[name])) if (name, index) in self._used]
        if not rows or (columns := self._load(name)) is None:
            return []
        new = f"{name.partition('-')[0]}-{uuid.uuid4().hex}.npz"
        save_arrays(self.path / new, {column: values[rows] for column, values in columns.items()})
        return [new]

    def has_ended(self, key: str) -> bool:
        """Tell whether the work with this key has left a result or an error."""
        return self.first(key) is not None or self.error(key) is not None
