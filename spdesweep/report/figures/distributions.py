"""Histograms of an observable over the paths."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdesweep.errors import SweepError
from spdesweep.report.figures.curves import curve_legend, note_in
from spdesweep.report.figures.observables import with_curves_by
from spdesweep.report.figures.panels import GivenAxes, Panels, Size
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.style import DASHES, style
from spdesweep.report.figures.ticks import label_evenly
from spdesweep.report.wording import CURVE_COLOURS, percent

_MOST_BINS = 60


def bin_edges(values: np.ndarray, paths: int) -> np.ndarray:
    """Choose equal bins. Values on a lattice, as counts and times of events are, fill each bin alike.

    >>> bin_edges(np.array([0.0, 1.0, 1.0]), 1000).tolist()
    [-0.5, 0.5, 1.5]
    """
    distinct = np.unique(values)
    span = float(np.ptp(distinct))
    if span <= 1e-12 * abs(distinct[0]):
        return np.asarray(distinct[0] + np.array([-0.5, 0.5]) * (abs(distinct[0]) or 1) / 10)
    width = span / min(_MOST_BINS, 3 * paths ** (1 / 3))
    spacing = float(np.diff(distinct).min())
    places = (distinct - distinct[0]) / spacing
    if places[-1] > 1e6 or abs(places - places.round()).max() > 1e-3:
        spacing = 1e-6 * width
    width = spacing * np.ceil(width / spacing)
    return np.asarray(distinct[0] - spacing / 2 + width * np.arange((span + spacing / 2) // width + 2))


def _draw_histograms(axes: Axes, part: xr.Dataset) -> None:
    values = np.atleast_2d(part.observed_paths.values)
    has_value = np.isfinite(values)
    axes.set(xlabel=str(part.observable.item()), ylabel="share of all paths")
    if not has_value.any():
        note_in(axes, "no path has a value")
        axes.set(xticks=[], yticks=[])
        return
    edges = bin_edges(values[has_value], values.shape[1])
    for row, colour, dash in zip(values, CURVE_COLOURS, DASHES, strict=False):
        shares = np.histogram(row[np.isfinite(row)], edges)[0] / len(row)
        axes.stairs(shares, edges, color=colour, linestyle=dash, linewidth=1.2)
        axes.stairs(shares, edges, color=colour, fill=True, alpha=0.12, linewidth=0)
    label_evenly(axes.xaxis)
    label_evenly(axes.yaxis)


def _lacking(part: xr.Dataset) -> list[str]:
    shares = np.atleast_1d(part.observed_paths.isnull().mean("path"))
    return [f"no value on {', '.join(map(percent, shares))} of the paths"] if shares.any() else []


@style
def distribution(
    ds: xr.Dataset,
    observable: str,
    hue: str | None = None,
    *,
    ax: GivenAxes = None,
    size: Size = None,
    title: str | None = None,
) -> Figure:
    """Plot the histogram of an observable's values at the last time, over the paths.

    Args:
        ds: A sweep with `observables`, or any selection of it.
        observable: Its name.
        hue: The axis whose values each get a histogram. By default it is Δt, or the next that has several.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    cells, hue = with_curves_by(selection_of(ds, ["observed_paths"], keeps_theta=hue == "theta"), hue)
    if observable not in (names := cells.observable.values.tolist()):
        raise SweepError(f'there is no observable "{observable}". Give one of {names}.')
    if "path" not in cells.dims:
        raise SweepError("cannot draw the histogram of one path. Keep the path dimension.")
    is_one_curve = cells.sizes[hue] == 1
    cells = cells.sel(observable=[observable]).transpose(..., hue, "path")
    panels = Panels(cells, ("path",) if is_one_curve else (hue, "path"), ax, size, title)
    legend = [] if is_one_curve else curve_legend(cells, hue)
    for axes, part in panels.draw("Values at the last time", legend, _lacking):
        _draw_histograms(axes, part)
    return panels.finished()
