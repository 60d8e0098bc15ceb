"""The observables' means over time."""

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
from spdesweep.report.figures.ticks import label_evenly
from spdesweep.report.wording import CURVE_COLOURS, axis_named, spread
from spdesweep.sweep.dimensions import cell_dims, step_dim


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


@style
def observables(ds: xr.Dataset, hue: str | None = None, *, ax: GivenAxes = None, size: Size = None) -> Figure:
    """Plot each observable's mean against time with its 95% band, in a panel for each observable and setting.

    Args:
        ds: A sweep with `observables`, or any selection of it.
        hue: The axis whose values each get a curve. By default it is Δt, or the next that has several values.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
    """
    cells = selection_of(ds, ["observed", "observed_se", "time"], ["status"], keeps_theta=hue == "theta")
    choices = [
        dim
        for dim in dict.fromkeys([step_dim(cells.coords), *cell_dims(cells.dims)[::-1]])
        if dim in cells.dims
    ]
    hue = axis_named(cells, hue) if hue else max(choices, key=lambda dim: cells.sizes[dim] > 1)
    if hue not in choices or "sample" not in cells.dims:
        raise SweepError(
            f'cannot draw curves by "{hue}". Keep the sample dimension, and give one of {choices}.'
        )
    cells = cells if "observable" in cells.dims else cells.expand_dims("observable")
    cells = cells.isel({hue: spread(cells.sizes[hue], len(CURVE_COLOURS))})
    panels = Panels(cells.transpose(..., hue, "sample"), (hue, "sample"), ax, size)
    extras = [Patch(color="0.8", label="95% band"), *failure_legend(panels.dataset)]
    for axes, part in panels.draw("Means of the observables", [*curve_legend(cells, hue), *extras]):
        _draw_means(axes, part)
    return panels.finished()
