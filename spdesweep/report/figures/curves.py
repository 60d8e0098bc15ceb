"""Decay curves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon

from spdesweep.errors import SweepError
from spdesweep.report.figures.panels import GivenAxes, Panels, Size
from spdesweep.report.figures.selection import has_failed, selection_of
from spdesweep.report.figures.style import DASHES, style
from spdesweep.report.figures.ticks import label_evenly, label_logarithms
from spdesweep.report.wording import (
    CURVE_COLOURS,
    axis_named,
    setting_label,
    spread,
    value_label,
)
from spdesweep.sweep.dimensions import cell_dims, step_dim


def label_time(axes: Axes) -> None:
    label_evenly(axes.xaxis, 3)
    axes.set_xlabel("time")


def note_in(axes: Axes, text: str) -> None:
    """Say in the middle of a panel why it is empty."""
    size = axes.xaxis.get_tick_params()["labelsize"]
    axes.text(0.5, 0.6, text, fontsize=size, ha="center", va="center", transform=axes.transAxes)


def mark_failure(axes: Axes, time: np.ndarray, value: np.ndarray, colour: str) -> None:
    """Put a cross on the last known point of a curve."""
    known = np.isfinite(value)
    axes.add_artist(Line2D(time[known][-1:], value[known][-1:], marker="x", color=colour, clip_on=False))


def curve_legend(cells: xr.Dataset, hue: str) -> list[Line2D]:
    return [
        Line2D([], [], color=colour, linestyle=dash, label=setting_label(hue, value))
        for value, colour, dash in zip(cells[hue], CURVE_COLOURS, DASHES, strict=False)
    ]


def failure_legend(cells: xr.Dataset) -> list[Line2D]:
    cross = Line2D([], [], color="k", marker="x", linestyle="", label="then diverged or failed")
    return [cross] if has_failed(cells).any() else []


def _frame(axes: Axes, end: float, heights: np.ndarray) -> None:
    low, high = (heights.min(), heights.max()) if len(heights) else (0, 0)
    margin = max(0.05 * (high - low), 0.01)
    axes.set(xlim=(-0.03 * end, 1.03 * end), ylim=(low - margin, high + margin))
    label_time(axes)
    label_logarithms(axes.yaxis)


def _has_band(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Tell which curves get an error band. One that is thinner than its line would only fill the file."""
    known = np.where(np.isfinite(values), values, np.nan)
    height = np.fmax.reduce(known, axis=-1) - np.fmin.reduce(known, axis=-1)
    return np.asarray(np.fmax.reduce(errors + 0 * known, axis=-1) > 0.002 * height)


def _draw_curves(axes: Axes, part: xr.Dataset) -> None:
    """Draw curves and their bands from arrays [curve, sample]."""
    values = part.log_ms_gap.values / np.log(10)
    errors = 1.96 * part.log_ms_gap_se.values / np.log(10)
    times = np.broadcast_to(part.time.values, values.shape)
    heights = list[np.ndarray]()
    failed = np.broadcast_to(has_failed(part), len(values))
    for index, (colour, dash) in enumerate(zip(CURVE_COLOURS[: len(values)], DASHES, strict=False)):
        known = np.isfinite(values[index])
        time = times[index, known]
        value = values[index, known]
        error = np.nan_to_num(errors[index, known])
        heights.append(value)
        axes.add_artist(Line2D(time, value, color=colour, linestyle=dash, linewidth=1.3))
        if _has_band(values[index], errors[index]):
            heights.append(rim := np.r_[value - error, (value + error)[::-1]])
            band = np.c_[np.r_[time, time[::-1]], rim]
            axes.add_artist(Polygon(band, color=colour, alpha=0.25, linewidth=0))
        if failed[index]:
            mark_failure(axes, time, value, colour)
    _frame(axes, float(np.nanmax(times)), np.concatenate(heights))
    if failed.all() and not np.isfinite(values[:, 1:]).any():
        note_in(axes, f"failed by\nt = {value_label('time', times[0, 1])}")


@style
def decay(
    ds: xr.Dataset,
    hue: str | None = None,
    *,
    ax: GivenAxes = None,
    size: Size = None,
    title: str | None = None,
) -> Figure:
    """Plot E‖U−Y‖² against time in semilog scale, with a panel for each combination of the other axes.

    Args:
        ds: A sweep, or any selection of it.
        hue: The axis whose values each get a curve. By default it is Δx, or the next that has several values.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    cells = selection_of(ds, ["log_ms_gap", "log_ms_gap_se", "time"], ["status"], keeps_theta=hue == "theta")
    order = [
        "dx",
        "theta",
        "sigma",
        "scheme",
        *(dim for dim in cell_dims(cells.dims)[::-1] if dim != step_dim(cells.coords)),
        step_dim(cells.coords),
    ]
    choices = [dim for dim in dict.fromkeys(order) if dim in cells.dims]
    hue = axis_named(cells, hue) if hue else max(choices, key=lambda dim: cells.sizes[dim] > 1, default="dx")
    if hue not in cells.dims or hue == "sample" or "sample" not in cells.dims:
        raise SweepError(
            f'cannot draw curves by "{hue}". Keep the sample dimension, and give one of {choices}.'
        )
    cells = cells.isel({hue: spread(cells.sizes[hue], len(CURVE_COLOURS))})
    panels = Panels(cells.transpose(..., hue, "sample"), (hue, "sample"), ax, size, title)
    has_band = _has_band(panels.dataset.log_ms_gap.values, 1.96 * panels.dataset.log_ms_gap_se.values).any()
    extras: list[Any] = [Patch(color="0.8", label="95% band")] if has_band else []
    extras += failure_legend(panels.dataset)
    drawn = panels.draw("Mean-square gap between two solutions", [*curve_legend(cells, hue), *extras])
    for number, (axes, part) in enumerate(drawn):
        _draw_curves(axes, part)
        if panels.is_left(number):
            axes.yaxis.set_label_text("E‖U − Y‖²")
    return panels.finished()
