"""What a reference on a finite mesh lacks of the equation's solution, from its two coarser partners."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.spread import share

# Changes that fall more slowly from one mesh to the next cannot be summed.
SLOWEST_RATIO = 0.75
# The doubt is this share of what is added. It takes the changes to fall by no more than the second factor,
# since the coarsest of three meshes may be too coarse to tell.
_DOUBT = 1 / 3
_FASTEST_RATIO = 0.2
_SIGNIFICANT = 3.0


def _rest(ratio: Any) -> Any:
    """Sum the geometric series that follows a term of 1."""
    return (own := np.clip(ratio, 0, SLOWEST_RATIO)) / (1 - own)


class Extrapolation(NamedTuple):
    """The limit of a squared distance q from the reference is q + of_change·(q − q′) + of_square·‖a‖².

    q′ is that from the next coarser mesh, and a the two meshes' difference. Where the differences keep their
    shape this is Richardson's extrapolation. Where each adds new modes, as under white noise, it is Aitken's.
    """

    of_change: np.ndarray
    of_square: np.ndarray
    # What `of_change` may be.
    most_of_change: np.ndarray

    @classmethod
    def of(cls, products: Mapping[str, np.ndarray], folds_modes: bool) -> "Extrapolation":
        """Take the ratios from the mean products, each as [sample, field, 1]. The last is at a cell's nodes.

        A mesh that `folds_modes` has at its nodes the variance of the modes that it lacks. What a finer one
        then adds between those nodes is only what interpolation loses, and no error of the reference.
        """
        p = products
        kept, squared = (np.nan_to_num(share(p[name], p["bb"])) for name in ("ab", "aa"))
        # The changes of q itself are noisy, so their ratio is taken over all times.
        changes = (2 * p["ea"] + p["aa"]).sum(axis=0), (2 * (p["eb"] + p["ab"]) + p["bb"]).sum(axis=0)
        ratio = np.maximum(kept, np.minimum(np.nan_to_num(share(*changes)), squared))
        own = np.concatenate([kept[:-1], ratio[-1:]]) if folds_modes else ratio
        return cls(_rest(own), _rest(kept) * (1 + _rest(kept)), _rest(ratio))

    def added(self, cross: np.ndarray, square: np.ndarray) -> np.ndarray:
        """Return what the limit has more, given ⟨difference, a⟩ and ‖a‖²."""
        return np.asarray(self.of_square * square - self.of_change * (2 * cross + square))

    def doubt(self, cross: np.ndarray, square: np.ndarray) -> np.ndarray:
        change = abs(2 * cross + square)
        least = _rest(_FASTEST_RATIO) * np.maximum(change, square)
        return np.asarray(_DOUBT * np.maximum(self.most_of_change * change + self.of_square * square, least))


class Limit(NamedTuple):
    """What a mean on the reference's mesh lacks, and the doubt in that."""

    added: float = 0.0
    doubt: float = 0.0
    is_settling: bool = True


def limit_of_mean(values: np.ndarray) -> Limit:
    """Extrapolate the mean of values [mesh, path], from the finest mesh on."""
    changes = values[:2] - values[1:3]
    last, before = changes.mean(axis=1)
    errors = changes.std(axis=1) / math.sqrt(max(1, changes.shape[1] - 1))
    is_clear, was_clear = abs(np.array([last, before])) > _SIGNIFICANT * errors
    if is_clear and abs(last) > SLOWEST_RATIO * abs(before):
        return Limit(0.0, abs(last) * _rest(1), False)
    if not was_clear or last / before < 0:
        return Limit(0.0, math.hypot(last, errors[0]) / 2)
    rest = _rest(last / before)
    return Limit(last * rest, math.hypot(_DOUBT * last * max(rest, _rest(_FASTEST_RATIO)), rest * errors[0]))
