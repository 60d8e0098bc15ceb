"""The cells that `refine` adds between the grid's steps. They are found by identity, so none goes stale."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.files import replacing
from spdesweep.sweep.folder import Folder


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def load_arrays(path: Path) -> dict[str, Any]:
    with np.load(path) as archive:
        return dict(archive)


def save_probes(folder: Folder, rows: Sequence[Mapping[str, Any]]) -> None:
    """Each row holds a cell's `digest`, its `dt`, its `time` and its variables of sweep.zarr."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    save_arrays(folder.refined / f"{uuid.uuid4().hex}.npz", columns)


def load_probes(folder: Folder, seen: set[Path]) -> Iterator[dict[str, np.ndarray]]:
    """The files that are not yet in `seen`, to which they are added."""
    for path in sorted(set(folder.refined.glob("*.npz")) - seen):
        seen.add(path)
        yield load_arrays(path)
