"""An index that finds a value by the number that the config gave, although axes are kept to 12 digits."""

from typing import Any

import numpy as np
import pandas as pd

from spdesweep.config.values import rounded


class RoundedIndex(pd.Index):
    """Floats, among which a label that is not there stands for the one that it rounds to.

    >>> RoundedIndex([0.0153846153846, 0.3]).get_indexer([0.1 + 0.2, 1 / 65, 0.0154])
    array([ 1,  0, -1])
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        plain = pd.Index(*arguments, **options)
        return cls._simple_new(plain.to_numpy(), plain.name) if plain.dtype == float else plain

    def __reduce__(self) -> Any:
        """Pickle as a plain index, which loads without spdesweep."""
        return pd.Index(self.to_numpy(), name=self.name).__reduce__()

    def _as_stored(self, label: Any) -> Any:
        if not isinstance(label, float | np.floating) or label in self:
            return label
        if (stored := rounded(float(label))) in self:
            return stored
        # xarray has widened a label of single precision by now.
        with np.errstate(over="ignore"):
            alike = self.to_numpy()[self.to_numpy().astype(np.float32).astype(float) == float(label)]
        return alike[0] if len(alike) == 1 else label

    def _all_as_stored(self, labels: Any) -> Any:
        labels = pd.Index(labels)
        if labels.dtype.kind != "f":
            return labels
        return pd.Index([float(self._as_stored(label)) for label in labels], dtype=float, name=labels.name)

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._as_stored(key))

    def get_indexer(self, target: Any, method: Any = None, limit: Any = None, tolerance: Any = None) -> Any:
        given, stored = pd.Index(target), self._all_as_stored(target)
        # Another index's union holds both spellings of a label, and only one of them may get the cell.
        return super().get_indexer(given.where(stored.isin(given), stored), method, limit, tolerance)

    def slice_indexer(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        return super().slice_indexer(self._as_stored(start), self._as_stored(end), step)

    def append(self, other: Any) -> Any:
        return RoundedIndex(super().append(other))

    def _in_their_spelling(self, other: Any) -> Any:
        """Respell the labels that another index has too, as that one could not find them by ours."""
        theirs = dict(zip(self._all_as_stored(other), other, strict=True))
        return pd.Index([theirs.get(label, label) for label in self], name=self.name)

    def union(self, other: Any, sort: Any = None) -> Any:
        return RoundedIndex(self._in_their_spelling(other).union(other, sort))

    def intersection(self, other: Any, sort: Any = False) -> Any:
        return RoundedIndex(self._in_their_spelling(other).intersection(other, sort))
