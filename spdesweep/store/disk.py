"""How Zarr reaches the disk. A path is never given to it as text, in which it would take `::` for a URL."""

import asyncio
import os
import re
import warnings
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from spdesweep.errors import SweepError
from spdesweep.files import files_under
from spdesweep.store.chunks import content_of, damage_in, decompressed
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


class _Pinned(Store):
    """Gives only the files that were there when it was opened, and only chunks that pass their checks.

    It wraps no other store, so no way of reading that Zarr adds can pass these checks by.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, path: Path, stamps: dict[str, Any], compressed: set[str]) -> None:
        """`compressed` names the arrays whose chunks are Zstandard frames."""
        super().__init__(read_only=True)
        self.folder = path
        self.stamps = stamps
        self.compressed = compressed
        is_small = sum(size for size, _ in stamps.values()) <= HELD_BYTES
        self.held = {name: (path / name).read_bytes() for name in stamps} if is_small else {}

    def __reduce__(self) -> Any:
        """Pickle a store that is held as one of Zarr's own, which loads without spdesweep."""
        if not self.held:
            return super().__reduce__()
        buffer = default_buffer_prototype().buffer
        files = {name: buffer.from_bytes(content) for name, content in self.held.items()}
        return partial(MemoryStore, read_only=True), (files,)

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and (self.folder, self.stamps) == (other.folder, other.stamps)

    def _content(self, key: str) -> bytes:
        content = self.held[key] if self.held else content_of(self.folder / key)
        if content is None or not (self.held or _stamp(self.folder / key) == self.stamps[key]):
            raise SweepError(
                f"{self.folder}: has changed since this Dataset was opened, and its old values are gone. "
                "Open it again, or call .load() on what you need before the next run."
            )
        if re.sub(r"/c([./]\d+)*$", "", key) in self.compressed and decompressed(content) is None:
            raise damage_in(self.folder / key)
        return content

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Buffer | None:
        if key not in self.stamps:
            return None
        content = prototype.buffer.from_bytes(await asyncio.to_thread(self._content, key))
        return await MemoryStore({key: content}).get(key, prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self.stamps

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.stamps:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in {key.removeprefix(folder).split("/")[0] async for key in self.list_prefix(folder)}:
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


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
