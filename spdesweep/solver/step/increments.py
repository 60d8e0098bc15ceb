"""Increments kept for the next cell, which would draw the same if only θ, σ or the scheme differ."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from spdesweep.solver.vector.native import aligned_zeros

_MOST_BYTES = 150_000_000


class Kept(NamedTuple):
    normals: np.ndarray  # [block, step, row, lane], for as many of the first steps as fit
    drawn: np.ndarray  # for each block, the steps that are filled in


class _Shelf(threading.local):
    key: Hashable = None
    kept: Kept | None = None
    # For one key after another, as the system takes longer over a fresh page than it takes to fill it.
    room: np.ndarray | None = None
    lent: Callable[[], object]


_shelf = _Shelf()


def kept_for(key: Hashable, blocks: int, steps: int, rows: int, width: int) -> Kept:
    """Nothing is kept at a key's first use: for a cell on its own, that costs more than it saves."""
    key = key, blocks, steps, rows, width
    if key != _shelf.key:
        _shelf.key, _shelf.kept = key, None
        return Kept(np.zeros((blocks, 0, rows, width)), np.zeros(blocks, np.int64))
    if _shelf.kept is None:
        # A run that is still alive may yet read what was kept for it.
        if _shelf.room is None or _shelf.lent() is not None:
            _shelf.room = aligned_zeros(_MOST_BYTES // 8)
        count = min(steps, len(_shelf.room) // (blocks * rows * width))
        normals = _shelf.room[: blocks * count * rows * width].reshape(blocks, count, rows, width)
        _shelf.kept = Kept(normals, drawn := np.zeros(blocks, np.int64))
        _shelf.lent = weakref.ref(drawn)
    return _shelf.kept
