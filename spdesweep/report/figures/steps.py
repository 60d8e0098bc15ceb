"""The schemes' safe steps, side by side."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spdesweep.report.figures.panels import GivenAxes, Panels, Shape, Size
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.style import inches_of, style
from spdesweep.report.figures.ticks import label_logarithms
from spdesweep.report.wording import CURVE_COLOURS, method_rows, setting_label, spread
from spdesweep.sweep.dimensions import DT_RATIO

_MOST_MESHES = 3
_MARKS = {
    "o": "safe up to here; the line ends at the next step tried",
    ">": "no step failed",
    "x": "not shown safe even here",
}


def _marked(low: np.ndarray, high: np.ndarray) -> dict[str, np.ndarray]:
    """Place each mark. Where no step is safe, it stands at the one that failed."""
    places = low + 0 * high, np.where(np.isnan(high), low, np.nan), np.where(np.isnan(low), high, np.nan)
    return dict(zip(_MARKS, places, strict=True))


def _draw_steps(axes: Axes, safe: np.ndarray, unsafe: np.ndarray) -> None:
    """Draw the brackets of the safe steps, from logarithms [row, mesh]."""
    for mesh, colour in zip(range(safe.shape[1]), CURVE_COLOURS, strict=False):
        low, high = safe[:, mesh], unsafe[:, mesh]
        y = np.arange(len(safe)) + 0.25 * (mesh - (safe.shape[1] - 1) / 2)
        axes.hlines(y, low, high, colour, linewidth=1)
        for mark, x in _marked(low, high).items():
            axes.plot(x, y, mark, color=colour, markersize=3.5)


@style
def safe_steps(
    ds: xr.Dataset, *, ax: GivenAxes = None, size: Size = None, title: str | None = None
) -> Figure:
    """Plot `dt_safe` of each scheme, with a colour for each Δx and a panel for each problem.

    Args:
        ds: A sweep, or any selection of it.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    lines = selection_of(ds, ["dt_safe", "dt_unsafe"], keeps_theta=True).drop_vars(
        ["dt", DT_RATIO], errors="ignore"
    )
    lines = lines.isel(dx=spread(lines.sizes["dx"], _MOST_MESHES)).squeeze(
        [d for d in lines.dims if d in ("dt", DT_RATIO)]
    )
    rows = method_rows(lines)
    within = ("scheme", "theta", "dx")
    margin = 0.1 + max(inches_of(row, 8) for row in rows)
    shape = Shape(margin, shares_ticks=True, least_height=0.15 * len(rows))
    panels = Panels(lines.transpose(..., *within), within, ax, size, title, shape)
    legend: list[Any] = [
        Line2D([], [], color=colour, label=setting_label("dx", dx))
        for dx, colour in zip(lines.dx.values, CURVE_COLOURS, strict=False)
    ]
    steps = np.log10(np.ravel([lines.dt_safe, lines.dt_unsafe]))
    steps = steps[np.isfinite(steps)] if np.isfinite(steps).any() else np.zeros(1)
    at: Any = (..., *zip(*(row.values() for row in rows.values()), strict=True), slice(None))
    legend += [
        Line2D([], [], color="k", marker=mark, linestyle="", markersize=4, label=_MARKS[mark])
        for mark, x in _marked(
            *(panels.dataset[name].values[at] for name in ("dt_safe", "dt_unsafe"))
        ).items()
        if np.isfinite(x).any()
    ]
    for number, (axes, part) in enumerate(panels.draw("The largest safe step of each scheme", legend)):
        _draw_steps(axes, np.log10(part.dt_safe.values[at]), np.log10(part.dt_unsafe.values[at]))
        axes.set(xlim=(steps.min() - 0.2, steps.max() + 0.2), ylim=(len(rows) - 0.5, -0.5))
        axes.hlines(np.arange(len(rows) - 1) + 0.5, *axes.get_xlim(), "0.9", linewidth=0.6)
        axes.set_yticks(*((range(len(rows)), list(rows)) if panels.is_left(number) else ([], [])))
        if panels.is_lowest(number):
            axes.set_xlabel("Δt")
        label_logarithms(axes.xaxis)
        axes.tick_params(labelbottom=panels.is_lowest(number))
    return panels.finished()
