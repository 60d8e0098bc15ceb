"""What the studies add to a region map: contours of error and of bias, and the recommended cell."""

from typing import Any

import numpy as np
import xarray as xr
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spdesweep.report.wording import RECOMMENDED, percent

STUDIED = ("strong_error", "reference_norm", "recommended", "stationary_bias", "stationary_bias_se")
_ERROR: dict[str, Any] = {"color": "#8b0000", "linewidth": 1.0, "linestyle": "solid"}
_BIAS: dict[str, Any] = {"color": "#5e2d91", "linewidth": 1.0, "linestyle": "dashed"}


def _contours(
    axes: Axes, values: np.ndarray, levels: list[float], look: dict[str, Any], share: float
) -> None:
    """Draw contours between the cells' centres and on to the map's edge, labelled this `share` across."""
    x, y = (np.r_[-0.5, np.arange(size), size - 0.5] for size in values.shape)
    heights = np.ma.masked_invalid(np.log(np.pad(values, 1, "edge").T))
    for level in levels:
        if not (heights.count() and heights.min() < np.log(level) < heights.max()):
            continue
        contours = contour_generator(x, y, heights, line_type="Separate")
        lines = list(map(np.asarray, contours.lines(np.log(level))))
        for line in lines:
            axes.add_artist(Line2D(*np.transpose(line), **look))
        if lines:
            points = max(lines, key=len)
            across = np.sort(points[:, 0])[[0, -1]] @ [1 - share, share]
            height = points[np.argmin(abs(points[:, 0] - across)), 1]
            axes.text(
                across,
                height,
                percent(level),
                color=look["color"],
                fontsize=7,
                ha="center",
                va="bottom",
                clip_on=True,
            )


@np.errstate(all="ignore")
def draw_contours(axes: Axes, cells: xr.Dataset, tolerance: float) -> None:
    if "strong_error" in cells and "reference_norm" in cells:
        levels = [tolerance / 10, tolerance, min(1, tolerance * 10)] if tolerance else [0.01, 0.1]
        _contours(axes, (cells.strong_error / cells.reference_norm).values, levels, _ERROR, 0.3)
    if "stationary_bias" in cells and "stationary_bias_se" in cells:
        # A bias within its sampling error would draw contours of noise.
        bias = np.where(
            abs(cells.stationary_bias) < 2 * cells.stationary_bias_se, 1e-3, abs(cells.stationary_bias)
        )
        _contours(axes, bias, [0.02, 0.2], _BIAS, 0.7)
    if "recommended" in cells:
        axes.add_artist(Line2D(*np.nonzero(cells.recommended.values), **RECOMMENDED))


def contour_legend(cells: xr.Dataset) -> list[Line2D]:
    entries = {
        "strong_error": (_ERROR, "relative strong error"),
        "stationary_bias": (_BIAS, "size of the stationary bias"),
    }
    legend = [
        Line2D([], [], **look, label=label)
        for name, (look, label) in entries.items()
        if name in cells and cells[name].count() > 1
    ]
    return legend + [Line2D([], [], **RECOMMENDED, label="recommended")] * bool(
        cells.get("recommended", np.False_).any()
    )
