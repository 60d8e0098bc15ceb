"""Errors against step and cost, and invariant measures beside the reference's."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spdesweep.errors import SweepError
from spdesweep.report.panels import Panels, label_powers, selection_of, style
from spdesweep.report.wording import (
    CURVE_COLOURS,
    RECOMMENDED,
    method_rows,
    setting_label,
    spread,
    tolerance_of,
)

_COLOURS, _MARKERS = (*CURVE_COLOURS, "#56b4e9", "#777777"), "os^Dv<>pPX*h"
_ERRORS = [
    "strong_error",
    "strong_error_se",
    "reference_norm",
    "path_cost",
    "strong_order",
    "recommended",
    "verdict",
]


def _draw_errors(axes: Axes, line: xr.Dataset, x: str, look: dict[str, Any]) -> None:
    error, se = (line[name].values / line.reference_norm.values for name in _ERRORS[:2])
    # An unstable cell's error would squeeze all others into a line.
    error, places = np.where((error > 0) & (error < 10), error, np.nan), line[x].values
    axes.plot(places, error, **look, markerfacecolor="w")
    axes.plot(places, np.where(line.verdict.values == "contractive", error, np.nan), **look, linestyle="")
    axes.vlines(
        places, np.maximum(error - 1.96 * se, error / 10), error + 1.96 * se, look["color"], linewidth=0.7
    )
    axes.plot(places[line.recommended.values], error[line.recommended.values], **RECOMMENDED)


@style
def errors(ds: xr.Dataset, x: str = "dt") -> Figure:
    """The relative strong error of each scheme against `x`, which is "dt" or "path_cost"."""
    if x not in ("dt", "path_cost"):
        raise SweepError(f'cannot draw errors against "{x}". Give "dt" or "path_cost".')
    cells, figure = selection_of(ds, _ERRORS, keeps_theta=True), Figure()
    rows, panels = method_rows(cells), Panels(cells, within=("scheme", "theta", "dt"))
    looks = [
        {
            "color": _COLOURS[i % len(_COLOURS)],
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 4,
            "linewidth": 1,
        }
        for i in range(len(rows))
    ]
    legend = []
    for (label, row), look in zip(rows.items(), looks, strict=True):
        orders = sorted(
            {f"{order:.2f}" for order in panels.dataset.strong_order.isel(row).values.flat} - {"nan"}
        )
        order = (
            f" (order {' to '.join(dict.fromkeys([orders[0], orders[-1]]))})" if orders and x == "dt" else ""
        )
        legend.append(Line2D([], [], **look, label=label + order))  # type: ignore[arg-type]
    tolerance = tolerance_of(ds)
    legend += [Line2D([], [], color="0.4", linestyle=":", label="tolerance")] * bool(tolerance)
    if ((cells.verdict != "contractive") & (cells.strong_error < 10 * cells.reference_norm)).any():
        legend.append(
            Line2D([], [], color="k", marker="o", mfc="w", ms=4, linestyle="", label="not shown to contract")
        )
    legend += [Line2D([], [], **RECOMMENDED, label="recommended")] * bool(cells.recommended.any())
    for number, (axes, part) in enumerate(
        panels.draw(figure, "Strong error at the last time, with 95% intervals", legend, 0.7)
    ):
        axes.set(xscale="log", yscale="log", xlabel="Δt" if x == "dt" else "estimated seconds for one path")
        for row, look in zip(rows.values(), looks, strict=True):
            _draw_errors(axes, part.isel(row), x, look)
        if tolerance:
            axes.plot(
                [part[x].min(), part[x].max()], [tolerance] * 2, color="0.4", linestyle=":", linewidth=1
            )
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
        axes.set_ylabel("" if number % panels.columns else "relative error")
    return figure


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


@style
def invariant_measure(ds: xr.Dataset, hue: str = "dt") -> Figure:
    """Each field's spectrum and histogram, with a curve for each value of `hue`, beside those of the SDEs."""
    names = [f"{kind}_{what}" for kind in ("stationary", "reference") for what in ("spectrum", "density")]
    cells = selection_of(ds, [*names, "stationary_value", "stationary_ms"], keeps_theta=hue == "theta")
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
        for v, c in zip(cells[hue].values, CURVE_COLOURS, strict=False)
    ]
    legend += [Line2D([], [], color="k", linestyle=(0, (4, 3)), label="the SDEs")] * bool(
        cells.reference_spectrum.notnull().any()
    )
    for axes, part in panels.draw(figure, "The scheme's invariant measure", legend, 0.85):
        _draw_measure(axes, part, hue)
    return figure
