"""Increments kept for the next cell, which would draw the same if only θ, σ or the scheme differ."""

import threading
from collections.abc import Hashable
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


_shelf = _Shelf()


def kept_for(key: Hashable, blocks: int, steps: int, rows: int, width: int) -> Kept:
    """Nothing is kept at a key's first use: for a cell on its own, fresh memory costs more than it saves."""

    def room(count: int) -> Kept:
        return Kept(aligned_zeros(blocks, count, rows, width), np.zeros(blocks, np.int64))

    key = key, blocks, steps, rows, width
    if key != _shelf.key:
        _shelf.key, _shelf.kept = key, None
        return room(0)
    _shelf.kept = _shelf.kept or room(min(steps, _MOST_BYTES // (8 * blocks * rows * width)))
    return _shelf.kept
