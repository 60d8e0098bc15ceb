"""An index that finds a value by the number that the config gave, although axes are kept to 12 digits."""

from typing import Any

import pandas as pd

from spdesweep.config.values import rounded


def _as_stored(label: Any) -> Any:
    return rounded(label) if isinstance(label, float) else label


class RoundedIndex(pd.Index):
    """Floats, among which a label that is not there is looked for again once it is rounded.

    >>> RoundedIndex([0.0153846153846, 0.3]).get_indexer([0.1 + 0.2, 1 / 65, 0.0153846153846, 0.0154])
    array([ 1,  0,  0, -1])
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        plain = pd.Index(*arguments, **options)
        return cls._simple_new(plain.to_numpy(), plain.name) if plain.dtype == float else plain

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(key if key in self else _as_stored(key))

    def get_indexer(self, target: Any, method: Any = None, limit: Any = None, tolerance: Any = None) -> Any:
        labels = pd.Index(target)
        if labels.dtype == float:
            labels = labels.where(labels.isin(self), labels.map(rounded))
        return super().get_indexer(labels, method, limit, tolerance)

    def slice_indexer(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        return super().slice_indexer(*(key if key in self else _as_stored(key) for key in (start, end)), step)

    def append(self, other: Any) -> Any:
        return RoundedIndex(super().append(other))

    def union(self, other: Any, sort: Any = None) -> Any:
        return RoundedIndex(super().union(other, sort))

    def intersection(self, other: Any, sort: Any = False) -> Any:
        return RoundedIndex(super().intersection(other, sort))
