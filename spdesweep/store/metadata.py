"""Comparing Zarr's files by what they mean, as the JSON for one array differs between versions of Zarr."""

import json
import warnings
from pathlib import Path
from typing import Any

import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from spdesweep.store.attributes import INTERNAL_GROUP, read_attributes
from spdesweep.store.chunks import content_of, damage_in, decompressed


def _meaning(document: Any) -> str | None:
    """Restate a group's or an array's metadata as this version of Zarr would, if it can read them."""
    content = default_buffer_prototype().buffer.from_bytes(json.dumps(document).encode())
    try:
        with warnings.catch_warnings(action="ignore"):
            node = zarr.open(MemoryStore({"zarr.json": content}, read_only=True), mode="r", zarr_format=3)
            return json.dumps(node.metadata.to_dict(), sort_keys=True, default=str)
    except Exception:  # Zarr's parser raises many kinds.
        return None


def _document(content: bytes | None) -> Any:
    try:
        return json.loads(content or "")
    except ValueError:
        return None


def _agree(one: Any, other: Any) -> bool:
    return one is not None and (one == other or _meaning(one) == (_meaning(other) or ""))


def means_the_same(path: Path, content: bytes) -> bool:
    """Tell whether a file of metadata, or a chunk, holds what `content` does."""
    if (found := content_of(path)) is None or found == content:
        return found is not None
    if path.suffix == ".json":
        return _agree(_document(found), _document(content))
    return decompressed(found) == decompressed(content)


def checked_arrays(store: Path) -> dict[str, dict[str, Any]]:
    """Return the metadata of each array, which the root's copy and the array's own file must agree on."""
    root = _document(content_of(store / "zarr.json"))
    try:
        members = dict(root["consolidated_metadata"]["metadata"])
    except (KeyError, TypeError, ValueError):
        raise damage_in(store / "zarr.json") from None
    if root.get("attributes") != read_attributes(store):
        raise damage_in(store / "zarr.json")
    members.pop(INTERNAL_GROUP, None)
    for name, listed in members.items():
        if not _agree(_document(content_of(store / name / "zarr.json")), listed):
            raise damage_in(f"{store / name / 'zarr.json'}, or its copy in the store's zarr.json")
    return members
