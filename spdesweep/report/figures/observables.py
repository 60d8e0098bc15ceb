"""The observables' means, over time or along an axis of the sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spdesweep.errors import SweepError
from spdesweep.report.figures.curves import curve_legend, failure_legend, label_time, mark_failure, note_in
from spdesweep.report.figures.panels import GivenAxes, Panels, Size
from spdesweep.report.figures.selection import has_failed, selection_of
from spdesweep.report.figures.style import DASHES, style
from spdesweep.report.figures.ticks import axis_labels, label_evenly
from spdesweep.report.wording import CURVE_COLOURS, axis_named, numeric_axes, spread, symbol_of
from spdesweep.sweep.dimensions import cell_dims, step_dim

# An axis whose values span more than this factor is logarithmic.
_LOGARITHMIC = 30


def _draw_means(axes: Axes, part: xr.Dataset) -> None:
    """Draw curves and their bands from arrays [curve, sample]. Those that did not fail set the scale."""
    means = part.observed.values
    errors = 1.96 * part.observed_se.values
    times = np.broadcast_to(part.time.transpose(..., "sample").values, means.shape)
    failed = np.broadcast_to(has_failed(part), len(means))
    for index in np.argsort(failed, kind="stable"):
        time = times[index]
        mean = means[index]
        error = errors[index]
        colour = CURVE_COLOURS[index]
        if failed[index] and np.isfinite(means[~failed]).any():
            axes.set_ylim(axes.get_ylim())
        axes.plot(time, mean, color=colour, linestyle=DASHES[index], linewidth=1.3)
        if failed[index]:
            mark_failure(axes, time, np.clip(mean, *axes.get_ylim()), colour)
        else:
            axes.fill_between(time, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    if np.isnan(means).all():
        note_in(axes, "not measured")
        axes.set_yticks([])
    else:
        label_evenly(axes.yaxis)
    axes.set_xlim(0, np.nanmax(times))
    axes.set_ylabel(str(part.observable.item()))
    label_time(axes)


def _draw_last_means(axes: Axes, part: xr.Dataset, x: str) -> None:
    """Draw means with their intervals from arrays [curve, place along x]."""
    places = part[x].values
    means = np.atleast_2d(part.observed_final.values)
    errors = np.atleast_2d(1.96 * part.observed_final_se.values)
    for mean, error, colour, dash in zip(means, errors, CURVE_COLOURS, DASHES, strict=False):
        axes.plot(places, mean, color=colour, linestyle=dash, linewidth=1.1, marker="o", markersize=3.5)
        axes.vlines(places, mean - error, mean + error, colour, linewidth=1.1)
    if np.isnan(means).all():
        note_in(axes, "not measured")
        axes.set_yticks([])
    else:
        label_evenly(axes.yaxis)
    if places.min() > 0 and (x in ("dt", "dx") or places.max() > _LOGARITHMIC * places.min()):
        axes.set_xscale("log")
        ticks = places[spread(len(places), 5)]
        axes.set_xticks(ticks, axis_labels(x, ticks.tolist()))
        axes.set_xticks([], minor=True)
    else:
        # A cell without a mean keeps its place.
        axes.update_datalim(np.column_stack([places, places]), updatey=False)
        axes.autoscale_view()
        label_evenly(axes.xaxis)
    axes.set(xlabel=symbol_of(x, part[x]), ylabel=str(part.observable.item()))


def with_curves_by(cells: xr.Dataset, hue: str | None, x: str = "") -> tuple[xr.Dataset, str]:
    """Choose the axis whose values each get a curve, and keep as many of those as there are colours."""
    in_order = dict.fromkeys([step_dim(cells.coords), *cell_dims(cells.dims)[::-1]])
    choices = [dim for dim in in_order if dim in cells.dims and dim != x]
    hue = axis_named(cells, hue) if hue else max(choices, key=lambda dim: cells.sizes[dim] > 1)
    if hue not in choices:
        raise SweepError(f'cannot draw curves by "{hue}". Give one of {choices}.')
    cells = cells if "observable" in cells.dims else cells.expand_dims("observable")
    return cells.isel({hue: spread(cells.sizes[hue], len(CURVE_COLOURS))}), hue


def _over_time(ds: xr.Dataset, hue: str | None, ax: GivenAxes, size: Size, title: str | None) -> Figure:
    cells = selection_of(ds, ["observed", "observed_se", "time"], ["status"], keeps_theta=hue == "theta")
    if "sample" not in cells.dims:
        raise SweepError("cannot draw curves over time. Keep the sample dimension.")
    cells, hue = with_curves_by(cells, hue)
    panels = Panels(cells.transpose(..., hue, "sample"), (hue, "sample"), ax, size, title)
    extras = [Patch(color="0.8", label="95% band"), *failure_legend(panels.dataset)]
    for axes, part in panels.draw("Means of the observables", [*curve_legend(cells, hue), *extras]):
        _draw_means(axes, part)
    return panels.finished()


def _along_an_axis(
    ds: xr.Dataset, x: str, hue: str | None, ax: GivenAxes, size: Size, title: str | None
) -> Figure:
    cells = selection_of(ds, ["observed_final", "observed_final_se"], keeps_theta="theta" in (x, hue))
    x = axis_named(cells, x)
    if x not in (choices := numeric_axes(cells.dims)):
        raise SweepError(f'cannot draw the observables against "{x}". Give one of {["time", *choices]}.')
    cells, hue = with_curves_by(cells, hue, x)
    is_one_curve = cells.sizes[hue] == 1
    panels = Panels(cells.transpose(..., hue, x), (x,) if is_one_curve else (hue, x), ax, size, title)
    legend = [] if is_one_curve else curve_legend(cells, hue)
    for axes, part in panels.draw("Means at the last time, with 95% intervals", legend):
        _draw_last_means(axes, part, x)
    return panels.finished()


@style
def observables(
    ds: xr.Dataset,
    x: str = "time",
    hue: str | None = None,
    *,
    ax: GivenAxes = None,
    size: Size = None,
    title: str | None = None,
) -> Figure:
    """Plot each observable's mean with its 95% interval, in a panel for each observable and setting.

    Args:
        ds: A sweep with `observables`, or any selection of it.
        x: `"time"`, or a numeric axis such as `"sigma"` or `"param_a"` for the means at the last time.
        hue: The axis whose values each get a curve. By default it is Δt, or the next that has several values.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    return (
        _over_time(ds, hue, ax, size, title) if x == "time" else _along_an_axis(ds, x, hue, ax, size, title)
    )
