"""How Zarr reaches the disk. A path is never given to it as text, in which it would take `::` for a URL."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore, WrapperStore

from spdesweep.errors import SweepError
from spdesweep.files import files_under
from spdesweep.store.chunks import damage_in, decompressed
from spdesweep.store.metadata import checked_arrays

# A store of up to this size on disk is read at once, still compressed, and then depends on no file.
HELD_BYTES = 128_000_000


@contextmanager
def consolidating() -> Iterator[None]:
    """Silence Zarr's warning about consolidated metadata, without which xarray would warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns


class _Pinned(WrapperStore[Any]):
    """Gives only the files that were there when it was opened, and only chunks that pass their checks."""

    def __init__(self, path: Path, stamps: dict[str, Any], compressed: set[str]) -> None:
        """`compressed` names the arrays whose chunks are Zstandard frames."""
        self.folder, self.stamps, self.compressed = path, stamps, compressed
        self.is_held = sum(size for size, _ in stamps.values()) <= HELD_BYTES
        if self.is_held:
            buffer = default_buffer_prototype().buffer
            files = {name: buffer.from_bytes((path / name).read_bytes()) for name in stamps}
            super().__init__(MemoryStore(files, read_only=True))
        else:
            super().__init__(LocalStore(path, read_only=True))

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and (self.folder, self.stamps) == (other.folder, other.stamps)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Buffer | None:
        if key not in self.stamps:
            return None
        content = await super().get(key, prototype, byte_range)
        if content is None or not (self.is_held or _stamp(self.folder / key) == self.stamps[key]):
            raise SweepError(
                f"{self.folder}: has changed since this Dataset was opened, and its old values are gone. "
                "Open it again, or call .load() on what you need before the next run."
            )
        is_frame = re.sub(r"/c([./]\d+)*$", "", key) in self.compressed
        if is_frame and decompressed(content.to_bytes()) is None:
            raise damage_in(self.folder / key)
        return content


def pinned(path: Path) -> Store:
    """Open the store as it is now, whatever is written to its folder later. Damaged metadata are refused."""
    arrays = checked_arrays(path)
    # The status first: it is written last, so the cells that it calls done are whole.
    names = sorted(files_under(path), key=lambda name: not name.startswith("status/"))
    stamps = {name: stamp for name in names if (stamp := _stamp(path / name))}
    compressed = {
        name for name, array in arrays.items() if array.get("codecs", [{}])[-1].get("name") == "zstd"
    }
    return _Pinned(path, stamps, compressed)
