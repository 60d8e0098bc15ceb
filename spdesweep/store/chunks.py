"""The chunks of one Zarr array, read and written whole. Zarr's own calls take twenty times as long."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from zarr.codecs import ZstdCodec

from spdesweep.errors import SweepError
from spdesweep.files import replacing
from spdesweep.sweep.dimensions import Index

# What an array must be created with.
ENCODING: dict[str, Any] = {
    "chunk_key_encoding": {"name": "default", "separator": "."},
    "compressors": [ZstdCodec(level=0, checksum=True)],
}


def content_of(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def decompressed(content: bytes) -> bytes | None:
    """Decompress a chunk, or return None if it fails the checks of the Zstandard format."""
    try:
        return bytes(Zstd().decode(content))
    except (RuntimeError, ValueError, IndexError, OverflowError, MemoryError, SystemError):
        return None


def damage_in(place: object) -> SweepError:
    return SweepError(f"{place}: is damaged. Run the sweep again to mend it.")


class ChunkedArray:
    """A chunk is named by the first index in it, in which trailing zeros may be left out."""

    def __init__(self, path: Path) -> None:
        metadata = json.loads((path / "zarr.json").read_bytes())
        self.path = path
        self.is_text = metadata["data_type"] == "string"
        self.shape: Index = tuple(metadata["shape"])
        self.chunk: Index = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.dtype = np.dtype(object) if self.is_text else np.dtype(metadata["data_type"]).newbyteorder("<")
        self._fill = np.array(metadata["fill_value"], self.dtype)

    def _located(self, corner: Index) -> tuple[Path, tuple[slice, ...]]:
        """Return a chunk's file, and the part of the chunk that lies inside the array."""
        corner += (0,) * (len(self.shape) - len(corner))
        name = ".".join(["c", *(str(i // size) for i, size in zip(corner, self.chunk, strict=True))])
        return self.path / name, tuple(slice(end - i) for i, end in zip(corner, self.shape, strict=True))

    def _blank(self) -> np.ndarray:
        return np.full(self.chunk, self._fill)

    def read(self, corner: Index = ()) -> tuple[np.ndarray, bool]:
        """Return a chunk, and whether its file is damaged. A lost or damaged chunk holds the fill value."""
        path, inside = self._located(corner)
        if (content := content_of(path)) is None:
            return self._blank()[inside], False
        if (plain := decompressed(content)) is None:
            return self._blank()[inside], True
        try:
            values = VLenUTF8().decode(plain) if self.is_text else np.frombuffer(plain, self.dtype)
            return values.reshape(self.chunk)[inside].copy(), False
        except (ValueError, IndexError, MemoryError):
            return self._blank()[inside], True

    def write(self, corner: Index, values: np.ndarray) -> None:
        """Write a chunk, which is synced before its rename. What it replaces is never read."""
        path, inside = self._located(corner)
        whole = self._blank()
        whole[inside] = values.reshape(whole[inside].shape)
        if (np.isnan(whole) if self.dtype.kind == "f" else whole == self._fill).all():
            path.unlink(missing_ok=True)
            return
        with replacing(path) as scratch:
            scratch.write_bytes(
                Zstd(checksum=True).encode(VLenUTF8().encode(whole.ravel()) if self.is_text else whole)
            )
