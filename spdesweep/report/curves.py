"""Decay curves."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from spdesweep.config.sweep import cell_dims
from spdesweep.errors import SweepError
from spdesweep.problem.cell import Status
from spdesweep.report.panels import Panels, selection_of, style
from spdesweep.report.wording import CURVE_COLOURS, power_of_ten, setting_label, spread, value_label

_DASHES: Any = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_FAILED = (Status.DIVERGED, Status.SOLVER_FAILED)


def label_time(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: value_label("time", value)))
    axes.set_xlabel("time")


def _label_logarithms(axes: Axes) -> None:
    """The axis holds log₁₀, as gaps such as 10⁻⁵⁰⁰ fit in no float."""
    low, high = axes.get_ylim()
    if high - low < 0.01:
        axes.set_ylim(low := low - 0.01, high := high + 0.01)

    def label(value: float, _: object) -> str:
        whole = math.floor(value + 1e-9)
        if abs(value - whole) < 1e-9:
            return power_of_ten(whole)
        return f"{10**value:.3g}" if abs(value) < 3 else f"{10 ** (value - whole):.3g}·{power_of_ten(whole)}"

    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=2))
    axes.yaxis.set_major_formatter(FuncFormatter(label))


@style
def decay(ds: xr.Dataset, hue: str | None = None) -> Figure:
    """E‖U−Y‖² against time in semilog scale: a curve for each value of `hue`, a panel for each of the rest.

    By default `hue` is Δx, or the next axis that has several values.
    """
    cells = selection_of(ds, ["log_ms_gap", "log_ms_gap_se", "time"], ["status"], keeps_theta=hue == "theta")
    order = [
        "dx",
        "theta",
        "sigma",
        "scheme",
        *(dim for dim in cell_dims(cells.dims)[::-1] if dim != "dt"),
        "dt",
    ]
    choices = [dim for dim in dict.fromkeys(order) if dim in cells.dims]
    hue = hue or max(choices, key=lambda dim: cells.sizes[dim] > 1, default="dx")
    if hue not in cells.dims or hue == "sample" or "sample" not in cells.dims:
        raise SweepError(
            f'cannot draw curves by "{hue}". Keep the sample dimension, and give one of {choices}.'
        )
    cells = cells.isel({hue: spread(cells.sizes[hue], len(CURVE_COLOURS))})
    panels, figure = Panels(cells, within=(hue, "sample")), Figure()
    looks = list(zip(cells[hue].values, CURVE_COLOURS, _DASHES, strict=False))
    legend = [
        Line2D([], [], color=c, linestyle=dash, label=setting_label(hue, value)) for value, c, dash in looks
    ]
    extras: list[Any] = [Patch(color="0.8", label="95% band")] * bool(
        (panels.dataset.log_ms_gap_se > 0).any()
    )
    if "status" in cells and panels.dataset.status.isin(_FAILED).any():
        extras.append(Line2D([], [], color="k", marker="x", linestyle="", label="then diverged or failed"))
    drawn = panels.draw(figure, "Mean-square gap between two solutions", [*legend, *extras], gap=0.7)
    for number, (axes, part) in enumerate(drawn):
        for index, (_, colour, dash) in enumerate(looks):
            curve = part.isel({hue: index})
            time, value = curve.time.values, curve.log_ms_gap.values / np.log(10)
            error, known = 1.96 * curve.log_ms_gap_se.values / np.log(10), np.isfinite(value)
            axes.plot(time[known], value[known], color=colour, linestyle=dash, linewidth=1.3)
            # A band that is thinner than its line would only fill the file.
            if known.any() and (error[known] > 0.002 * np.ptp(value[known])).any():
                axes.fill_between(time, value - error, value + error, color=colour, alpha=0.25, linewidth=0)
            if "status" in curve and curve.status.item() in _FAILED:
                axes.plot(time[known][-1:], value[known][-1:], "x", color=colour)
        end = float(part.time.max())
        axes.set_xlim(-0.03 * end, 1.03 * end)
        label_time(axes)
        _label_logarithms(axes)
        if number % panels.columns == 0:
            axes.set_ylabel("E‖U − Y‖²")
    return figure
