"""Errors against step and cost, and invariant measures beside the reference's."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spdesweep.analysis.orders import fitted_order, has_order
from spdesweep.errors import SweepError
from spdesweep.report.figures.panels import Panels, label_powers, selection_of, style
from spdesweep.report.wording import (
    CURVE_COLOURS,
    RECOMMENDED,
    has_theta,
    setting_label,
    spread,
    tolerance_of,
)

_COLOURS, _MARKERS = (*CURVE_COLOURS, "#56b4e9", "#777777"), "os^Dv<>pPX*h"
_DASHES = "solid", "dashed", "dashdot", "dotted"
_TOLERANCE: dict[str, Any] = {"color": "0.8", "linewidth": 3, "zorder": 0}
_ERRORS = ["strong_error", "reference_norm", "path_cost", "recommended", "verdict"]
# The heading and the axis label of each error. The last two are drawn against the solution's norm.
_KINDS = {
    "relative_error": ("Largest error over time", "error / spread"),
    "strong_error": ("Strong error at the last time", "relative error"),
    "weak_error": ("Weak error at the last time", "relative error of E‖U‖²"),
}


@np.errstate(all="ignore")
def _draw_errors(axes: Axes, line: xr.Dataset, x: str, look: dict[str, Any], dash: Any) -> None:
    error, se = line.error.values, line.se.values
    # An unstable cell's error would squeeze all others into a line.
    error, places = np.where((error > 0) & (error < 10), error, np.nan), line[x].values
    axes.plot(places, error, **look, linestyle=dash, markerfacecolor="w")
    axes.plot(places, np.where(line.verdict.values == "contractive", error, np.nan), **look, linestyle="")
    axes.vlines(
        places, np.maximum(error - 1.96 * se, error / 10), error + 1.96 * se, look["color"], linewidth=0.7
    )
    axes.plot(places[line.recommended.values], error[line.recommended.values], **RECOMMENDED)


def _thetas(cells: xr.Dataset) -> dict[int, Any]:
    """Choose the line style of each θ that is drawn. Those of recommended cells come first."""
    chosen = np.flatnonzero(cells.recommended.any(set(cells.recommended.dims) - {"theta"})).tolist()
    shown = list(dict.fromkeys([*chosen, *spread(cells.sizes["theta"], 3)[::-1]]))[: len(_DASHES)]
    return dict(zip(sorted(shown, reverse=True), _DASHES, strict=False))


def _look(scheme: int) -> dict[str, Any]:
    colour, marker = _COLOURS[scheme % len(_COLOURS)], _MARKERS[scheme % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1}


def _with_orders(cells: xr.Dataset) -> xr.Dataset:
    """Fit the order of the error that is drawn, over the steps that are selected."""
    error, se = (cells[name].transpose(..., "dt") for name in ("error", "se"))
    counts = has_order(error.values, np.ones(1)) & ~(se.values > error.values / 2)
    return cells.assign(
        order=(error.dims[:-1], fitted_order(cells["dt"].values, error.values, se.values, counts, -1)[0])
    )


def _errors_legend(cells: xr.Dataset, thetas: dict[int, Any], with_orders: bool) -> list[Line2D]:
    legend = []
    for index, scheme in enumerate(cells.scheme.values):
        orders = cells.order.isel(scheme=index, theta=list(thetas))
        ends = dict.fromkeys(f"{float(end):.2f}" for end in (orders.min(), orders.max()))
        order = f" (order {' to '.join(ends)})" if with_orders and orders.count() else ""
        legend.append(Line2D([], [], **_look(index), label=setting_label("scheme", scheme) + order))
    for theta, dash in thetas.items() if any(map(has_theta, cells.scheme.values)) else ():
        label = setting_label("theta", cells.theta.values[theta])
        legend.append(Line2D([], [], color="k", linestyle=dash, linewidth=1, label=label))
    is_open = (cells.verdict != "contractive") & (cells.error < 10)
    if is_open.isel(theta=list(thetas)).any():
        label = "not shown to contract"
        legend.append(Line2D([], [], color="k", marker="o", mfc="w", ms=4, linestyle="", label=label))
    return legend + [Line2D([], [], **RECOMMENDED, label="recommended")] * bool(cells.recommended.any())


@style
def errors(ds: xr.Dataset, x: str = "dt", y: str | None = None) -> Figure:
    """Plot an error of each scheme, at up to four θ, against `x`: "dt" or "path_cost".

    `y` is "relative_error", "strong_error" or "weak_error". By default it is the first that the Dataset has.
    """
    y = y or ("relative_error" if "relative_error" in ds else "strong_error")
    if y not in _KINDS:
        raise SweepError(f'cannot draw "{y}" as an error. Give one of {", ".join(_KINDS)}.')
    if x not in ("dt", "path_cost"):
        raise SweepError(f'cannot draw errors against "{x}". Give "dt" or "path_cost".')
    cells = selection_of(ds, [*_ERRORS, y, f"{y}_se"], keeps_theta=True)
    size = cells.reference_norm ** list(_KINDS).index(y)
    cells = cells.assign(error=abs(cells[y]) / size, se=cells[f"{y}_se"] / size)
    panels = Panels(_with_orders(cells), within=("scheme", "theta", "dt"))
    figure, thetas, tolerance = Figure(), _thetas(panels.dataset), tolerance_of(ds) * (y != "weak_error")
    legend = _errors_legend(panels.dataset, thetas, x == "dt")
    legend += [Line2D([], [], **_TOLERANCE, label="tolerance")] * bool(tolerance)
    heading = f"{_KINDS[y][0]}, with 95% intervals"
    for number, (axes, part) in enumerate(panels.draw(figure, heading, legend, 0.7)):
        axes.set(xscale="log", yscale="log", xlabel="Δt" if x == "dt" else "estimated seconds for one path")
        for index, scheme in enumerate(part.scheme.values):
            for theta, dash in (thetas if has_theta(scheme) else {0: "solid"}).items():
                _draw_errors(axes, part.isel(scheme=index, theta=theta), x, _look(index), dash)
        if tolerance:
            axes.axhline(tolerance, **_TOLERANCE)
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
        axes.set_ylabel("" if number % panels.columns else _KINDS[y][1])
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
        axes.yaxis.set_label_coords(-0.2, 0.5)


@style
def invariant_measure(ds: xr.Dataset, hue: str = "dt") -> Figure:
    """Plot each field's spectrum and histogram beside those of the SDEs, with a curve for each `hue`."""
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
