"""Invariant measures beside the reference's."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spdesweep.errors import SweepError
from spdesweep.report.figures.panels import Panels, label_powers, selection_of, style
from spdesweep.report.wording import CURVE_COLOURS, axis_named, setting_label, spread


def _draw_measure(axes: Axes, part: xr.Dataset, hue: str) -> None:
    is_spectrum = part.shown == "spectrum"
    own, exact = (
        part[f"{kind}_{'spectrum' if is_spectrum else 'density'}"] for kind in ("stationary", "reference")
    )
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
    if not (own > 0).any():
        axes.text(
            0.5,
            0.5,
            "a single point" if (part.stationary_ms == 0).any() else "not measured",
            ha="center",
            transform=axes.transAxes,
        )
        axes.set(xticks=[], yticks=[])
    elif is_spectrum:
        axes.set(xscale="log", yscale="log", xlabel="mode, from the smoothest", ylabel="variance")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-12 * float(own.max())))
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
    else:
        axes.set(xlabel="value", ylabel="density", ylim=(0, None))
        axes.locator_params(nbins=4)
        axes.yaxis.set_label_coords(-0.2, 0.5)


@style
def invariant_measure(ds: xr.Dataset, hue: str = "dt") -> Figure:
    """Plot each field's spectrum and histogram beside those of the SDEs, with a curve for each `hue`."""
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
    cells = cells.isel({hue: spread(cells.sizes[hue], 4)}).assign_coords(shown=["spectrum", "histogram"])
    panels, figure = Panels(cells, within=(hue, "mode", "bin")), Figure()
    legend = [
        Line2D([], [], color=c, label=setting_label(hue, v))
        for v, c in zip(cells[hue], CURVE_COLOURS, strict=False)
    ]
    legend += [Line2D([], [], color="k", linestyle=(0, (4, 3)), label="the SDEs")] * bool(
        cells.reference_spectrum.notnull().any()
    )
    for axes, part in panels.draw(figure, "The scheme's invariant measure", legend, 0.85):
        _draw_measure(axes, part, hue)
    return figure
