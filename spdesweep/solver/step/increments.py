"""Increments kept for the next cell, which would draw the same if only θ, σ or the scheme differ."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from spdesweep.jit.native import aligned_zeros

_MOST_BYTES = 150_000_000


class IncrementCache(NamedTuple):
    normals: np.ndarray  # [block, step, row, lane], for as many of the first steps as fit
    drawn: np.ndarray  # for each block, the steps that are filled in


class _LastUse(threading.local):
    key: Hashable = None
    cache: IncrementCache | None = None
    # For one key after another, as the system takes longer over a fresh page than it takes to fill it.
    buffer: np.ndarray | None = None
    reader: Callable[[], object]


_last_use = _LastUse()


def increment_cache_for(key: Hashable, blocks: int, steps: int, rows: int, width: int) -> IncrementCache:
    """Return room for a key's increments. Its first use gets none, as a lone cell would only lose time."""
    key = key, blocks, steps, rows, width
    if key != _last_use.key:
        _last_use.key = key
        _last_use.cache = None
        return IncrementCache(np.zeros((blocks, 0, rows, width)), np.zeros(blocks, np.int64))
    if _last_use.cache is None:
        # A run that is still alive may yet read what was kept for it.
        if _last_use.buffer is None or _last_use.reader() is not None:
            _last_use.buffer = aligned_zeros(_MOST_BYTES // 8)
        count = min(steps, len(_last_use.buffer) // (blocks * rows * width))
        normals = _last_use.buffer[: blocks * count * rows * width].reshape(blocks, count, rows, width)
        _last_use.cache = IncrementCache(normals, drawn := np.zeros(blocks, np.int64))
        _last_use.reader = weakref.ref(drawn)
    return _last_use.cache
