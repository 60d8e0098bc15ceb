"""Invariant measures beside the reference's."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spdesweep.errors import SweepError
from spdesweep.report.figures.curves import note_in
from spdesweep.report.figures.panels import GivenAxes, Panels, Size, is_one_axes
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.style import style
from spdesweep.report.figures.ticks import label_evenly, label_powers
from spdesweep.report.wording import CURVE_COLOURS, axis_named, setting_label, spread


def _draw_measure(axes: Axes, part: xr.Dataset, hue: str) -> None:
    is_spectrum = part.shown == "spectrum"
    own, exact = (
        part[f"{kind}_{'spectrum' if is_spectrum else 'density'}"] for kind in ("stationary", "reference")
    )
    if not (own > 0).any():
        note_in(axes, "a single point" if (part.stationary_ms == 0).any() else "not measured")
        axes.set(xticks=[], yticks=[])
        return
    for index, colour in zip(range(part.sizes[hue]), CURVE_COLOURS, strict=False):
        at = {hue: index}
        x = np.arange(part.sizes["mode"]) + 1 if is_spectrum else part.stationary_value.isel(at).values
        axes.plot(x, own.isel(at).values, color=colour, linewidth=1.2)
        axes.plot(
            x,
            exact.isel(at, missing_dims="ignore").values,
            "k",
            linestyle=(0, (4, 3)),
            linewidth=0.9,
            zorder=3,
        )
        exact = exact * np.nan if own.isel(at).notnull().any() else exact
    if is_spectrum:
        axes.set(xscale="log", yscale="log", xlabel="mode, from the smoothest", ylabel="variance")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-12 * float(own.max())))
        label_powers(axes.xaxis, may_be_plain=True)
        label_powers(axes.yaxis)
    else:
        axes.set(xlabel="value", ylabel="density", ylim=(0, None))
        label_evenly(axes.xaxis)
        label_evenly(axes.yaxis)


@style
def invariant_measure(
    ds: xr.Dataset, hue: str = "dt", *, ax: GivenAxes = None, size: Size = None, title: str | None = None
) -> Figure:
    """Plot each field's spectrum and histogram under the invariant measure, beside those of the SDEs.

    Args:
        ds: A sweep with `stationary`, or any selection of it.
        hue: The axis whose values each get a curve, up to four.
        ax: Axes to draw the spectrum into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    names = [f"{kind}_{what}" for kind in ("stationary", "reference") for what in ("spectrum", "density")]
    cells = selection_of(ds, [*names, "stationary_value", "stationary_ms"], keeps_theta=hue == "theta")
    hue = axis_named(cells, hue)
    if hue not in cells.stationary_ms.dims:
        raise SweepError(
            f'cannot draw curves by "{hue}". Give one of {", ".join(map(str, cells.stationary_ms.dims))}.'
        )
    for dim in (hue, "field"):
        is_measured = cells.stationary_spectrum.notnull().any(
            [other for other in cells.stationary_spectrum.dims if other != dim]
        )
        cells = cells.isel({dim: is_measured.values}) if dim in cells.dims and is_measured.any() else cells
    cells = cells.isel({hue: spread(cells.sizes[hue], 4)})
    cells = cells.assign_coords(shown=["spectrum"] if is_one_axes(ax) else ["spectrum", "histogram"])
    panels = Panels(cells, (hue, "mode", "bin"), ax, size, title, preferred=cells.stationary_ms > 0)
    legend = [
        Line2D([], [], color=c, label=setting_label(hue, v))
        for v, c in zip(cells[hue], CURVE_COLOURS, strict=False)
    ]
    legend += (
        [Line2D([], [], color="k", linestyle=(0, (4, 3)), label="the SDEs")]
        if cells.reference_spectrum.notnull().any()
        else []
    )
    for axes, part in panels.draw("The scheme's invariant measure", legend):
        _draw_measure(axes, part, hue)
    return panels.finished()
