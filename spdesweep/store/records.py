"""Results as workers leave them: rows in files that are written once and never changed.

A row is found by the identity of its work, so none goes stale, and no two processes write one file.
Not seeing a file costs a recomputation, never a result.
"""

import io
import logging
import uuid
import zlib
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.experiments.protocol import Record
from spdesweep.files import replacing
from spdesweep.store.chunks import content_of
from spdesweep.store.folder import Folder

log = logging.getLogger(__name__)


_CACHED_BYTES = 100_000_000
_CHECKSUM_DIGITS = 8


def _checksum(body: bytes | memoryview) -> bytes:
    return f"{zlib.crc32(body):0{_CHECKSUM_DIGITS}x}".encode()


def save_arrays(path: Path, arrays: Record) -> None:
    """Save a NumPy archive whose comment is a checksum of the rest, as zip's own leave out its directory."""
    np.savez(archive := io.BytesIO(), **arrays)
    # A zip file ends with the length of its comment.
    body = archive.getvalue()[:-2] + _CHECKSUM_DIGITS.to_bytes(2, "little")
    with replacing(path) as scratch:
        scratch.write_bytes(body + _checksum(body))


def load_arrays(path: Path, names: Sequence[str] = ()) -> dict[str, Any] | None:
    """Read a file's arrays, or return None if it is missing or fails its checksum."""
    content = content_of(path) or b""
    if _checksum(memoryview(content)[:-_CHECKSUM_DIGITS]) != content[-_CHECKSUM_DIGITS:]:
        return None
    with np.load(io.BytesIO(content)) as archive:
        return {name: archive[name] for name in names or archive.files}


def save_records(folder: Folder, records: Iterable[Record]) -> list[str]:
    """Save rows that each have a `key` and a `kind`, and return the names of the new files."""
    alike: dict[Any, list[Record]] = defaultdict(list)
    for record in records:
        alike[record["kind"], tuple(map(np.shape, record.values()))].append(record)
    names = []
    for (kind, _), group in alike.items():
        names.append(f"{kind}-{uuid.uuid4().hex}.npz")
        columns = {name: np.array([record[name] for record in group]) for name in group[0] if name != "kind"}
        save_arrays(folder.records / names[-1], columns)
    return names


def error_record(key: str, reason: str) -> Record:
    return {"kind": "error", "key": f"error-{key}", "reason": reason}


class Records:
    def __init__(self, folder: Folder) -> None:
        self.path = folder.records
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
            self._cache[name] = columns | {"bytes": sum(column.nbytes for column in columns.values())}
            while (
                len(self._cache) > 1 and sum(held["bytes"] for held in self._cache.values()) > _CACHED_BYTES
            ):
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

    def has_ended(self, key: str) -> bool:
        """Tell whether the work with this key has left a result or an error."""
        return self.first(key) is not None or self.error(key) is not None
