"""What the studies add to a region map: contours of error and of bias, and the recommended cell."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spdesweep.report.outlines import level_lines
from spdesweep.report.wording import RECOMMENDED, percent

STUDIED = ("_worst_error", "strong_error", "reference_norm", "recommended")
STUDIED += ("stationary_bias", "stationary_bias_se")  # type: ignore[assignment]
_ERROR = "#8b0000"
_BIAS = "#7b3fb8"
_THIN = {"linewidth": 0.6}
_THICK = {"linewidth": 1.6}


@np.errstate(all="ignore")
def _levels(cells: xr.Dataset, tolerance: float) -> list[tuple[np.ndarray, float, dict[str, Any]]]:
    """List the values, the level and the look of each contour."""
    levels = []
    if "strong_error" in cells and "reference_norm" in cells:
        error = cells.get("_worst_error", cells.strong_error / cells.reference_norm)
        tolerance = tolerance or 0.1
        for level, look in ((tolerance / 10, _THIN), (tolerance, _THICK)):
            levels.append((error, level, {"color": _ERROR, "label": f"error of {percent(level)}", **look}))
    if "stationary_bias" in cells and "stationary_bias_se" in cells:
        # A bias within its sampling error would draw contours of noise.
        size = abs(cells.stationary_bias)
        bias = size.where(~(size < 2 * cells.stationary_bias_se), 1e-3)
        for level, look in ((0.02, _THIN), (0.2, _THICK)):
            label = f"stationary bias of {percent(level)}"
            levels.append((bias, level, {"color": _BIAS, "label": label, **look}))
    return [(np.log(own.transpose(*cells.verdict.dims).values), *rest) for own, *rest in levels]  # type: ignore[misc]


def draw_contours(axes: Axes, cells: xr.Dataset, tolerance: float) -> None:
    for logarithms, level, look in _levels(cells, tolerance):
        for line in level_lines(logarithms, np.log(level)):
            axes.add_artist(Line2D(*line.T, **look))
    if "recommended" in cells:
        axes.add_artist(Line2D(*np.nonzero(cells.recommended.values == 1), **RECOMMENDED))


def contour_legend(cells: xr.Dataset, tolerance: float) -> list[Line2D]:
    """Explain the contours that some panel of cells [..., x, y] has."""
    legend = [
        Line2D([], [], **look)
        for logarithms, level, look in _levels(cells, tolerance)
        if any(level_lines(own, np.log(level)) for own in logarithms.reshape(-1, *logarithms.shape[-2:]))
    ]
    is_recommended = "recommended" in cells and (cells.recommended == 1).any()
    return legend + ([Line2D([], [], **RECOMMENDED, label="recommended")] if is_recommended else [])
