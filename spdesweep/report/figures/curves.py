"""Decay curves."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import FuncFormatter, MaxNLocator

from spdesweep.errors import SweepError
from spdesweep.model.cell import FAILED_STATUSES
from spdesweep.report.figures.panels import FONT_SIZE, Panels, selection_of, style
from spdesweep.report.wording import (
    CURVE_COLOURS,
    axis_named,
    power_of_ten,
    setting_label,
    spread,
    value_label,
)
from spdesweep.sweep.dimensions import cell_dims, step_dim

_DASHES: Any = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_TIMES = partial(MaxNLocator, 3, steps=[1, 2, 2.5, 5, 10])


def label_time(axes: Axes) -> None:
    axes.xaxis.set_major_locator(_TIMES())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: value_label("time", value)))
    axes.set_xlabel("time")


def _power_label(value: float) -> str:
    whole = math.floor(value + 1e-9)
    if abs(value - whole) < 1e-9:
        return power_of_ten(whole)
    return f"{10**value:.3g}" if abs(value) < 3 else f"{10 ** (value - whole):.3g}·{power_of_ten(whole)}"


def _within(ticks: Any, low: float, high: float) -> list[float]:
    return [tick for tick in ticks if low <= tick <= high]


def _frame(axes: Axes, end: float, heights: np.ndarray) -> None:
    """Set limits and ticks. The vertical axis holds log₁₀, as gaps such as 10⁻⁵⁰⁰ fit in no float."""
    low, high = (heights.min(), heights.max()) if len(heights) else (0, 0)
    margin = max(0.05 * (high - low), 0.01)
    xlim, (low, high) = (-0.03 * end, 1.03 * end), (low - margin, high + margin)
    axes.set(xlim=xlim, ylim=(low, high))
    times = _within(_TIMES().tick_values(*xlim), *xlim)
    axes.xaxis.set_ticks(times, [value_label("time", time) for time in times])
    axes.xaxis.set_label_text("time")
    ticks = _within(MaxNLocator(5, integer=True, min_n_ticks=2).tick_values(low, high), low, high)
    if high - low < 1:
        # Round values, not round logarithms.
        unit = math.floor(low)
        plain = np.array(
            MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(10 ** (low - unit), 10 ** (high - unit))
        )
        ticks = _within(np.log10(plain[plain > 0]) + unit, low, high)
    axes.yaxis.set_ticks(ticks, list(map(_power_label, ticks)))


def _has_band(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Tell which curves get an error band. One that is thinner than its line would only fill the file."""
    known = np.where(np.isfinite(values), values, np.nan)
    height = np.fmax.reduce(known, axis=-1) - np.fmin.reduce(known, axis=-1)
    return np.asarray(np.fmax.reduce(errors + 0 * known, axis=-1) > 0.002 * height)


def _draw_curves(axes: Axes, part: xr.Dataset) -> None:
    """Draw curves and their bands from arrays [curve, sample]."""
    values, errors = part.log_ms_gap.values / np.log(10), 1.96 * part.log_ms_gap_se.values / np.log(10)
    times, heights = np.broadcast_to(part.time.values, values.shape), list[np.ndarray]()
    has_failed = (
        np.isin(part.status.values, FAILED_STATUSES) if "status" in part else np.zeros(len(values), bool)
    )
    for index, (colour, dash) in enumerate(zip(CURVE_COLOURS[: len(values)], _DASHES, strict=False)):
        known = np.isfinite(values[index])
        time, value, error = times[index, known], values[index, known], np.nan_to_num(errors[index, known])
        heights.append(value)
        axes.add_artist(Line2D(time, value, color=colour, linestyle=dash, linewidth=1.3))
        if _has_band(values[index], errors[index]):
            heights.append(rim := np.r_[value - error, (value + error)[::-1]])
            band = np.c_[np.r_[time, time[::-1]], rim]
            axes.add_artist(Polygon(band, color=colour, alpha=0.25, linewidth=0))
        if has_failed[index]:
            axes.add_artist(Line2D(time[-1:], value[-1:], marker="x", color=colour))
    _frame(axes, end := float(np.nanmax(times)), drawn := np.concatenate(heights))
    if has_failed.all() and not np.isfinite(values[:, 1:]).any():
        note, middle = f"failed by t = {value_label('time', times[0, 1])}", drawn.mean() if len(drawn) else 0
        axes.text(end / 2, middle, note, fontsize=FONT_SIZE, clip_on=False, ha="center", va="center")


@style
def decay(ds: xr.Dataset, hue: str | None = None) -> Figure:
    """Plot E‖U−Y‖² against time in semilog scale, with a curve for each value of `hue`.

    Each combination of the other axes has a panel. By default `hue` is Δx, or the next axis that has several
    values.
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
    panels = Panels(cells.transpose(..., hue, "sample"), within=(hue, "sample"))
    looks = list(zip(cells[hue], CURVE_COLOURS, _DASHES, strict=False))
    legend = [
        Line2D([], [], color=c, linestyle=dash, label=setting_label(hue, value)) for value, c, dash in looks
    ]
    has_band = _has_band(panels.dataset.log_ms_gap.values, 1.96 * panels.dataset.log_ms_gap_se.values).any()
    extras: list[Any] = [Patch(color="0.8", label="95% band")] * bool(has_band)
    if "status" in cells and panels.dataset.status.isin(FAILED_STATUSES).any():
        extras.append(Line2D([], [], color="k", marker="x", linestyle="", label="then diverged or failed"))
    figure = Figure()
    drawn = panels.draw(figure, "Mean-square gap between two solutions", [*legend, *extras], gap=0.7)
    for number, (axes, part) in enumerate(drawn):
        _draw_curves(axes, part)
        if number % panels.columns == 0:
            axes.yaxis.set_label_text("E‖U − Y‖²")
    return figure
