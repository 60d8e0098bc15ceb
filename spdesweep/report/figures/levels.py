"""The levels of a mean to a tolerance: what each adds, how much that varies, and what it costs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from spdesweep.experiments.accuracy.intervals import INTERVAL
from spdesweep.report.figures.curves import note_in
from spdesweep.report.figures.panels import GivenAxes, Panels, Size, is_one_axes
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.style import style
from spdesweep.report.figures.ticks import label_powers
from spdesweep.report.wording import CURVE_COLOURS, is_of_equation, setting_label

_NEEDED = [f"level_{name}" for name in ("mean", "mean_se", "variance", "cost", "paths", "dt", "dx")]
_LABELS = {"mean": "size of the mean", "variance": "variance of one path", "cost": "estimated seconds"}
_LOOKS: dict[str, dict[str, Any]] = {
    "the plain mean": {"color": "k", "marker": "D"},
    "change on halving Δt": {"color": CURVE_COLOURS[0], "marker": "o"},
    "change on halving Δx": {"color": CURVE_COLOURS[1], "marker": "s"},
}
_OF_ONE_PATH: dict[str, Any] = {"markerfacecolor": "w", "linestyle": ":"}


def _kinds(part: xr.Dataset) -> np.ndarray:
    """Give each level its place among the looks."""
    kinds = np.where(part.level_halves_dx.values == 1, 2, 1)
    kinds[0] = 0
    return np.where(np.isfinite(part.level_dt.values), kinds, -1)


def _draw_levels(axes: Axes, part: xr.Dataset) -> None:
    shown = part.shown.item()
    is_cost = shown == "cost"
    values = abs(part[f"level_{shown}"].values) * (part.level_paths.values if is_cost else 1)
    axes.set(xlabel="level", ylabel=_LABELS[shown])
    if not (values > 0).any():
        note_in(axes, "not measured" if np.isnan(values).all() else "all are 0")
        axes.set(xticks=[], yticks=[])
        return
    values = np.where(values > 0, values, np.nan)
    for kind, look in enumerate(_LOOKS.values()):
        levels = np.flatnonzero(_kinds(part) == kind)
        own = values[levels]
        axes.plot(levels, own, **look, markersize=4, linewidth=1)
        if is_cost:
            axes.plot(
                levels, part.level_cost.values[levels], **look | _OF_ONE_PATH, markersize=4, linewidth=1
            )
        if shown == "mean":
            doubt = INTERVAL * part.level_mean_se.values[levels]
            axes.vlines(levels, np.maximum(own - doubt, own / 10), own + doubt, look["color"], linewidth=0.7)
    axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label_powers(axes.yaxis)


def _span(part: xr.Dataset) -> list[str]:
    if part.shown != "mean" or part.level_dt.isnull().all():
        return []
    return [
        f"down to {setting_label('dt', float(part.level_dt.min()))}",
        setting_label("dx", float(part.level_dx.min())),
    ]


@style
def levels(ds: xr.Dataset, *, ax: GivenAxes = None, size: Size = None, title: str | None = None) -> Figure:
    """Plot each level's change of the mean with its 95% interval, its variance and its cost.

    Args:
        ds: A sweep with a mapping as `accuracy`, or any selection of it.
        ax: Axes to draw the changes into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    cells = selection_of(ds, [*_NEEDED, "level_halves_dx"]).drop_dims(
        ["scheme", "theta", "dt"], errors="ignore"
    )
    if is_of_equation(ds):
        cells = cells.isel(dx=0, drop=True)
    cells = cells.assign_coords(shown=["mean"] if is_one_axes(ax) else list(_LABELS))
    panels = Panels(cells, ("level",), ax, size, title)
    looks = list(_LOOKS.items())[: 2 + is_of_equation(ds)]
    legend = [Line2D([], [], **look, markersize=4, linewidth=1, label=label) for label, look in looks]
    if not is_one_axes(ax):
        legend.append(
            Line2D([], [], color="0.4", marker="o", markersize=4, **_OF_ONE_PATH, label="cost of one path")
        )
    for axes, part in panels.draw("The levels of the mean", legend, _span):
        _draw_levels(axes, part)
    return panels.finished()
