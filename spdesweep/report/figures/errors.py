"""Errors against the step, the mesh width and the cost."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spdesweep.analysis.orders import fitted_order, has_order
from spdesweep.config.schemes import has_theta
from spdesweep.errors import SweepError
from spdesweep.report.figures.panels import GivenAxes, Panels, Size
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.slopes import draw_slopes, drawn_points, slope_legend, slopes_near
from spdesweep.report.figures.style import DASHES, style
from spdesweep.report.figures.ticks import axis_labels, label_powers
from spdesweep.report.wording import (
    CURVE_COLOURS,
    RECOMMENDED,
    any_has_theta,
    is_of_equation,
    setting_label,
    spread,
    tolerance_of,
    tolerances_of,
)
from spdesweep.sweep.dimensions import step_dim

_COLOURS = (*CURVE_COLOURS, "#56b4e9", "#777777")
_MARKERS = "os^Dv<>pPX*h"
_MOST_THETAS = 4
_TOLERANCE: dict[str, Any] = {"color": "0.8", "linewidth": 3, "zorder": 0}
_OF_MESH: dict[str, Any] = {
    "color": "k",
    "linewidth": 1,
    "linestyle": (0, (1, 1)),
    "marker": "+",
    "zorder": 4,
}
_MISSES: dict[str, Any] = {"color": "k", "marker": "x", "markersize": 6, "mew": 0.7, "linestyle": ""}
_NEEDED = ["path_cost", "recommended"]
_X_LABELS = {"dt": "Δt", "dx": "Δx", "path_cost": "estimated seconds for one path"}


class _Kind(NamedTuple):
    heading: str
    label: str
    # The error is drawn against this power of the solution's norm.
    power: int
    meets_tolerance: bool = True


_KINDS = {
    "relative_error": _Kind("Largest error over time", "error / spread", 0),
    "strong_error": _Kind("Strong error at the last time", "relative error", 1),
    "weak_error": _Kind("Weak error at the last time", "relative error of E‖U‖²", 2, False),
    "space_error": _Kind("Error of the mesh alone at the last time", "(E‖U* − u‖²)^½", 0, False),
    "observed_error": _Kind("Error of the mean at the last time", "size of the error", 0, False),
}
_OF_TOLERANCES = _Kind("Error of the mean at the last time", "error / tolerance", 0)


def _draw_line(axes: Axes, line: xr.Dataset, x: str, look: dict[str, Any], dash: Any) -> None:
    error = line.error.values
    se = line.se.values
    places = line[x].values
    axes.plot(places, error, **look, linestyle=dash, markerfacecolor="w")
    axes.plot(places, np.where(line.is_hollow.values, np.nan, error), **look, linestyle="")
    axes.vlines(
        places, np.maximum(error - 1.96 * se, error / 10), error + 1.96 * se, look["color"], linewidth=0.7
    )
    axes.plot(places[line.misses.values], error[line.misses.values], **_MISSES)
    axes.plot(places[line.recommended.values], error[line.recommended.values], **RECOMMENDED)


def _thetas(cells: xr.Dataset) -> dict[int, Any]:
    """Choose the line style of each θ that is drawn. Those of recommended cells come first."""
    chosen = np.flatnonzero(cells.recommended.any(set(cells.recommended.dims) - {"theta"})).tolist()
    shown = list(dict.fromkeys([*chosen, *spread(cells.sizes["theta"], 3)[::-1]]))[:_MOST_THETAS]
    return dict(zip(sorted(shown, reverse=True), DASHES, strict=False))


def _look(scheme: int) -> dict[str, Any]:
    colour = _COLOURS[scheme % len(_COLOURS)]
    marker = _MARKERS[scheme % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1}


def _orders(error: xr.DataArray, se: xr.DataArray, dim: str) -> np.ndarray:
    """Fit the orders of what is drawn, over the values of this axis that are selected."""
    own, doubt = (part.transpose(..., dim).values for part in (error, se))
    counts = has_order(own, np.ones(1)) & ~(doubt > own / 2)
    orders = fitted_order(error[dim].values, own, doubt, counts, -1)[0]
    return np.sort(orders[np.isfinite(orders)], axis=None)


def _order_label(error: xr.DataArray, se: xr.DataArray, dim: str) -> str:
    orders = _orders(error, se, dim)
    ends = dict.fromkeys(f"{end:.2f}".replace("-", "−") for end in orders[[0, -1]]) if orders.size else ()
    return f" (order {' to '.join(ends)})" if ends else ""


def _reference_orders(cells: xr.Dataset, along: str) -> list[float]:
    """Choose the orders of the reference slopes. Along a single value there are none."""
    names = [name for name in ("of_mesh", "error") if name in cells and along in cells[name].dims]
    if cells.sizes[along] < 2 or not any(cells[name].count() for name in names):
        return []
    return slopes_near(_orders(cells[names[0]], cells["se" if names[0] == "error" else "of_mesh_se"], along))


def _legend(cells: xr.Dataset, thetas: dict[int, Any], along: str | None) -> list[Line2D]:
    legend = []
    for index, scheme in enumerate(cells.scheme.values):
        own = cells.isel(scheme=index, theta=list(thetas))
        order = _order_label(own.error, own.se, along) if along else ""
        legend.append(Line2D([], [], **_look(index), label=setting_label("scheme", scheme) + order))
    for theta, dash in thetas.items() if any_has_theta(cells) else ():
        label = setting_label("theta", cells.theta.values[theta])
        legend.append(Line2D([], [], color="k", linestyle=dash, linewidth=1, label=label))
    if (cells.is_hollow & cells.error.notnull()).isel(theta=list(thetas)).any():
        label = "not shown to contract"
        legend.append(Line2D([], [], color="k", marker="o", mfc="w", ms=4, linestyle="", label=label))
    if cells.misses.isel(theta=list(thetas)).any():
        legend.append(Line2D([], [], **_MISSES, label="another error is too large or unknown"))
    return legend + ([Line2D([], [], **RECOMMENDED, label="recommended")] if cells.recommended.any() else [])


def _mesh_looks(cells: xr.Dataset, x: str) -> list[dict[str, float]]:
    """Against the cost all meshes share a panel, and the finer ones have larger marks."""
    count = cells.sizes.get("dx", 1) if x == "path_cost" and is_of_equation(cells) else 1
    return [{"markersize": size} for size in np.linspace(7, 2, count)] if count > 1 else []


def _draw_schemes(axes: Axes, part: xr.Dataset, x: str, thetas: dict[int, Any]) -> None:
    meshes = [(part.isel(dx=k), look) for k, look in enumerate(_mesh_looks(part, x))]
    for mesh, own in meshes or [(part.squeeze("dx") if x != "dx" and "dx" in part.dims else part, {})]:
        for index, scheme in enumerate(part.scheme.values):
            for theta, dash in (thetas if has_theta(part, scheme) else {0: "solid"}).items():
                _draw_line(axes, mesh.isel(scheme=index, theta=theta), x, _look(index) | own, dash)


def _make_room_round_a_lone_value(axes: Axes) -> None:
    """Widen limits that differ by round-off alone, which a logarithmic axis cannot show."""
    points = drawn_points(axes)
    if len(points):
        low, high = points.min(axis=0), points.max(axis=0)
        room = np.where(high < 1.001 * low, 2, 1)
        axes.update_datalim([low / room, high * room])
        axes.autoscale_view()


def _with_errors(ds: xr.Dataset, y: str, tolerance: float) -> xr.Dataset:
    """Add `error` and `se` as they are drawn, and where it can stand beside them the mesh's own error.

    `misses` marks the cells that are drawn within the tolerance, and fail it in another of their errors.
    """
    optional = ["space_error", "space_error_se", "_worst_error", "verdict"]
    sizes = ["_tolerance"] if tolerances_of(ds) else ["strong_error", "reference_norm"]
    cells = selection_of(ds, [y, f"{y}_se", *_NEEDED, *sizes], optional, keeps_theta=True)
    # An unstable cell's error would squeeze all others into a line.
    if tolerances_of(ds):
        size = cells._tolerance
        is_stable = abs(cells[y]) < 1e4 * size
    else:
        size = cells.reference_norm ** _KINDS[y].power
        is_stable = cells.strong_error < 10 * cells.reference_norm
    error = abs(cells[y]) / size
    cells = cells.assign(error=error.where((error > 0) & is_stable), se=cells[f"{y}_se"] / size)
    cells["is_hollow"] = cells.verdict != "contractive" if "verdict" in cells else xr.zeros_like(error, bool)
    cells["misses"] = (cells.error <= tolerance) & ~(cells.get("_worst_error", cells.error) <= tolerance)
    if y in ("strong_error", "space_error") and "space_error" in cells:
        size = size.median([dim for dim in size.dims if dim in ("scheme", "theta", step_dim(cells.coords))])
        cells = cells.assign(of_mesh=cells.space_error / size, of_mesh_se=cells.space_error_se / size)
    return cells


@style
def errors(
    ds: xr.Dataset, x: str = "dt", y: str | None = None, *, ax: GivenAxes = None, size: Size = None
) -> Figure:
    """Plot an error of each scheme, at up to four θ, with its 95% interval and with reference slopes.

    A cross marks a cell that is drawn within the tolerance, and misses it in another of its errors.

    Args:
        ds: A sweep with `accuracy`, or any selection of it.
        x: `"dt"`, `"dx"` or `"path_cost"`. With `reference: equation` all meshes share a panel of the cost.
        y: `"relative_error"`, which is the default, `"strong_error"`, `"weak_error"`, `"observed_error"` or,
            against `"dx"`, `"space_error"`. With a mapping as `accuracy` there is only `"observed_error"`.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
    """
    y = y or next((own for own in ("relative_error", "strong_error") if own in ds), "observed_error")
    if y not in _KINDS:
        raise SweepError(f'cannot draw "{y}" as an error. Give one of {", ".join(_KINDS)}.')
    if x not in _X_LABELS or (y == "space_error" and x != "dx"):
        raise SweepError(
            f'cannot draw {y} against "{x}". Give "dx", or but for space_error "dt" or "path_cost".'
        )
    kind = _OF_TOLERANCES if tolerances_of(ds) else _KINDS[y]
    step = step_dim(ds.coords)
    tolerance = tolerance_of(ds) * kind.meets_tolerance
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        cells = _with_errors(ds, y, tolerance)
    within = {"dt": [step], "dx": ["dx"], "path_cost": [step, *(["dx"] if is_of_equation(ds) else [])]}[x]
    has_schemes = y != "space_error"
    has_mesh = x == "dx" and "of_mesh" in cells
    drawn = cells if has_schemes else cells[["of_mesh", "of_mesh_se"]]
    panels = Panels(drawn, ("scheme", "theta", *within), ax, size)
    shown = panels.dataset
    thetas = _thetas(shown) if has_schemes else {}
    legend = _legend(shown, thetas, None if x == "path_cost" else within[0]) if has_schemes else []
    if has_mesh:
        order = _order_label(shown.of_mesh, shown.of_mesh_se, "dx")
        legend.append(Line2D([], [], **_OF_MESH, label=f"the mesh alone{order}"))
    legend += [
        Line2D([], [], color="0.4", marker="o", linestyle="", label=setting_label("dx", dx), **look)  # type: ignore[arg-type]
        for look, dx in zip(_mesh_looks(shown, x), np.ravel(shown.dx), strict=False)
    ]
    orders = _reference_orders(shown, within[0])
    legend += slope_legend(orders, x) + (
        [Line2D([], [], **_TOLERANCE, label="tolerance")] if tolerance else []
    )
    for number, (axes, part) in enumerate(panels.draw(f"{kind.heading}, with 95% intervals", legend)):
        axes.set(xscale="log", yscale="log", xlabel=_X_LABELS[x])
        if has_schemes:
            _draw_schemes(axes, part, x, thetas)
        if has_mesh:
            axes.errorbar(part.dx, part.of_mesh, 1.96 * part.of_mesh_se, **_OF_MESH, elinewidth=0.7)
        draw_slopes(axes, orders, x)
        _make_room_round_a_lone_value(axes)
        if tolerance:
            axes.axhline(tolerance, **_TOLERANCE)
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
        if x == "dx":
            ticks = part.dx.values[spread(part.sizes["dx"], 5)]
            axes.set_xticks(ticks, axis_labels("dx", ticks.tolist()))
        axes.set_ylabel(kind.label * panels.is_left(number))
    return panels.finished()
