"""Legends that fit a given width."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spdesweep.report.figures.style import inches_of, wrapped

# In units of the font's size: an entry's handle, the room after it, and that between two columns.
_HANDLE = 2.2
_PAD = 0.5
_BETWEEN = 1.2
_LINE = 1.25
_ROW_GAP = 0.3


class FittedLegend(NamedTuple):
    """The arguments of Matplotlib's `legend`, and the height that it will have in inches."""

    options: dict[str, Any]
    height: float

    @classmethod
    def of(cls, handles: Sequence[Any], inches: float, size: float) -> "FittedLegend":
        em = size / 72
        labels = [wrapped(own.get_label(), inches - (_HANDLE + _PAD + 1) * em, size) for own in handles]
        widths = np.array([inches_of(label, size) + (_HANDLE + _PAD + _BETWEEN) * em for label in labels])
        heights = np.array([(label.count("\n") + 1) * _LINE + _ROW_GAP for label in labels]) * em
        counts = range(2, len(labels) + 1)
        count = max((k for k in counts if sum(map(max, np.array_split(widths, k))) <= inches), default=1)
        options = {
            "handles": list(handles),
            "labels": labels,
            "ncols": count,
            "fontsize": size,
            "frameon": False,
            "handlelength": _HANDLE,
            "handletextpad": _PAD,
            "columnspacing": _BETWEEN,
            "labelspacing": _ROW_GAP,
            "borderpad": 0.1,
            "borderaxespad": 0.2,
        }
        return cls(options, float(max(map(sum, np.array_split(heights, count)))))
