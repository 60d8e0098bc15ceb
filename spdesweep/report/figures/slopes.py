"""Reference slopes on plots of errors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

_NAMES = {0.25: "¼", 0.5: "½", 1.0: "1", 1.5: "3/2", 2.0: "2", 3.0: "3", 4.0: "4"}
_DASHES: Any = (0, (6, 2)), (0, (1, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (3, 3))
MOST_SLOPES = len(_DASHES)
COSTS = "path_cost", "cpu_seconds"
# A slope spans this share of the axis, at its coarse end, and passes this factor below the errors.
_SPAN = 0.45
_BELOW = 1.8


def slopes_near(orders: np.ndarray) -> list[float]:
    """Choose two usual orders: those nearest to the least and the largest that were fitted, or neighbours.

    >>> slopes_near(np.array([0.55, 0.9])), slopes_near(np.array([1.9])), slopes_near(np.array([]))
    ([0.5, 1.0], [1.0, 2.0], [0.5, 1.0])
    """
    ends = orders[[0, -1]] if orders.size else (0.5, 1)
    low, high = (min(_NAMES, key=lambda own: abs(own - end)) for end in ends)
    if low < high:
        return [low, high]
    return [low / 2, low] if low >= 1 and low / 2 in _NAMES else [low, 2 * low]


def _look(rank: int) -> dict[str, Any]:
    return {"color": "0.45", "linewidth": 0.9, "linestyle": _DASHES[rank], "gid": "slope"}


def slope_legend(orders: list[float], x: str) -> list[Line2D]:
    sign = "−" if x in COSTS else ""
    return [
        Line2D([], [], label=f"slope {sign}{_NAMES.get(own, f'{own:.3g}')}", **_look(k))
        for k, own in enumerate(orders)
    ]


def drawn_points(axes: Axes) -> np.ndarray:
    """Return the points [point, x or y] of a panel's lines that logarithmic axes can show."""
    points = np.concatenate([np.empty((0, 2)), *(np.array(line.get_xydata()) for line in axes.lines)])
    return np.asarray(points[(np.isfinite(points) & (points > 0)).all(axis=1)])


@np.errstate(all="ignore")
def draw_slopes(axes: Axes, orders: list[float], x: str) -> None:
    """Draw the slopes from one point, below the errors that a panel holds."""
    across, up = np.log(drawn_points(axes)).T
    if not (orders and len(across) and np.ptp(across)):
        return
    # The coarse end of the cost is its low end.
    sign = -1 if x in COSTS else 1
    from_end = sign * across - np.max(sign * across)
    ends = np.array([-_SPAN * np.ptp(across), 0])
    near = from_end >= 1.2 * ends[0]
    height = np.min(up[near] - min(orders) * from_end[near]) - np.log(_BELOW)
    for rank, order in enumerate(orders):
        axes.plot(np.exp(sign * (ends + np.max(sign * across))), np.exp(height + order * ends), **_look(rank))
