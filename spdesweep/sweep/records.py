"""Results as workers leave them: rows in files that are written once and never changed.

A row is found by the identity of its work, so none goes stale, and no two processes write one file.
Not seeing a file costs a recomputation, never a result.
"""

import logging
import uuid
import zipfile
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.files import replacing
from spdesweep.sweep.folder import Folder

log = logging.getLogger(__name__)

Row = Mapping[str, Any]

_CACHED_BYTES = 100_000_000


def save_arrays(path: Path, arrays: Row) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def load_arrays(path: Path, names: Sequence[str] = ()) -> dict[str, Any] | None:
    """None if the file is missing or damaged, which the checksums of a zip file show."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return {name: archive[name] for name in names or archive.files}
    except (FileNotFoundError, EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile):
        return None


def save_rows(folder: Folder, rows: Iterable[Row]) -> list[str]:
    """Each row has its `key` and its `kind`. Returns the names of the new files."""
    alike: dict[Any, list[Row]] = defaultdict(list)
    for row in rows:
        alike[row["kind"], tuple(map(np.shape, row.values()))].append(row)
    names = []
    for (kind, _), group in alike.items():
        names.append(f"{kind}-{uuid.uuid4().hex}.npz")
        columns = {name: np.array([row[name] for row in group]) for name in group[0] if name != "kind"}
        save_arrays(folder.records / names[-1], columns)
    return names


def error_row(key: str, reason: str) -> Row:
    return {"kind": "error", "key": f"error-{key}", "reason": reason}


class Records:
    def __init__(self, folder: Folder) -> None:
        self.path = folder.records
        self.damaged: set[str] = set()
        self._keys: dict[str, list[str]] = {}
        self._places: dict[str, list[tuple[str, int]]] = defaultdict(list)
        self._cache: OrderedDict[str, dict[str, Any]] = OrderedDict()
        self.look()

    def look(self, names: Iterable[str] | None = None) -> None:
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

    def rows(self, key: str) -> Iterator[Row]:
        for name, index in self._places.get(key, ()):
            if columns := self._columns(name):
                yield {column: values[index] for column, values in columns.items() if column != "bytes"}

    def row(self, key: str) -> Row | None:
        return next(self.rows(key), None)

    def error(self, key: str) -> str | None:
        row = self.row(f"error-{key}")
        return None if row is None else str(row["reason"])

    def discard(self, is_spent: Callable[[str], bool]) -> None:
        """Delete the damaged files, and those whose rows are all spent."""
        for name in self.damaged | {name for name, keys in self._keys.items() if all(map(is_spent, keys))}:
            (self.path / name).unlink(missing_ok=True)
