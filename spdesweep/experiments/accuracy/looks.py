"""The steps at which a cell is compared with its reference, and their sums cut down to a record's size."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

# Past this many steps, the first quarter of so many looks is at every step and the rest are irregular.
_MOST_LOOKS = 2**15
# A record keeps one look from each of at most so many stretches of time.
_KEPT_LOOKS = 101


@lru_cache(maxsize=16)
def looked_steps(steps: int) -> np.ndarray:
    """Return every step if that can be afforded. Else no period hides between the steps that are picked."""
    if steps <= _MOST_LOOKS:
        return np.arange(steps + 1)
    early = _MOST_LOOKS // 4
    later = np.random.default_rng(0).choice(steps - early, _MOST_LOOKS - early, replace=False)
    return np.concatenate([np.arange(early), early + np.sort(later), [steps]])


def kept_looks(rows: Sequence[np.ndarray], leading: np.ndarray) -> np.ndarray:
    """Keep of each stretch of time the look at which `leading` peaks. The first look stands alone.

    All arrays are [look, field, half of the paths]. The largest of many noisy values is too large, so each
    half is read where the other peaks, unless that has no paths.
    """
    guide = np.where(np.flip(leading.any(axis=(0, 1))), leading[..., ::-1], leading)
    stretches = np.array_split(np.arange(1, len(leading)), min(len(leading), _KEPT_LOOKS) - 1)
    picked = np.array([looks[guide[looks].argmax(axis=0)] for looks in [np.arange(1), *stretches]])
    return np.array([np.take_along_axis(row, picked, axis=0) for row in rows])


def unseen_rise(curve: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return how far a curve [look, field] may rise between the looks beside its peak."""
    rises = abs(np.diff(curve, axis=0)) * (np.diff(steps) > 1)[:, None]
    beside = np.clip(curve.argmax(axis=0) + np.array([[-1], [0]]), 0, len(rises) - 1)
    return np.asarray(np.take_along_axis(rises, beside, axis=0).max(axis=0))
