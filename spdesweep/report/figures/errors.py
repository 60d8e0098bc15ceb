"""Errors against the step, the mesh width and the cost."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from spdesweep.analysis.orders import fitted_order, has_order
from spdesweep.config.schemes import has_theta
from spdesweep.errors import SweepError
from spdesweep.report.figures.panels import GivenAxes, Panels, Size
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.slopes import (
    COSTS,
    MOST_SLOPES,
    draw_slopes,
    drawn_points,
    slope_legend,
    slopes_near,
)
from spdesweep.report.figures.style import DASHES, style
from spdesweep.report.figures.ticks import axis_labels, label_powers
from spdesweep.report.wording import (
    CURVE_COLOURS,
    RECOMMENDED,
    any_has_theta,
    config_of,
    is_of_equation,
    setting_label,
    spread,
    tolerance_of,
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
_SMALL_LEGEND: dict[str, Any] = {
    "framealpha": 0.7,
    "edgecolor": "none",
    "labelspacing": 0.15,
    "borderpad": 0.2,
    "handletextpad": 0.4,
    "columnspacing": 0.8,
}
_X_LABELS = {
    "dt": "Δt",
    "dx": "Δx",
    "path_cost": "estimated seconds for one path",
    "cpu_seconds": "measured CPU seconds",
}


class _Kind(NamedTuple):
    heading: str
    label: str


_KINDS = {
    "relative_error": _Kind("Largest error over time", "error / spread"),
    "strong_error": _Kind("Strong error at the last time", "strong error"),
    "median_error": _Kind("Median error at the last time", "median error"),
    "weak_error": _Kind("Error of E‖U‖² at the last time", "size of the weak error"),
    "space_error": _Kind("Error of the mesh alone at the last time", "error of the mesh alone"),
    "observed_error": _Kind("Error of the mean at the last time", "size of the error"),
}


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


def _order_text(error: xr.DataArray, se: xr.DataArray, dim: str) -> str:
    """Write the order of one line, if it has one."""
    return "".join(f"{order:.2f}".replace("-", "−") for order in _orders(error, se, dim))


def _lines(part: xr.Dataset, thetas: dict[int, Any]) -> Iterator[tuple[xr.Dataset, dict[str, Any], Any]]:
    """Yield each line of a panel with its look and its dash. A scheme without θ has one."""
    for index, scheme in enumerate(part.scheme.values):
        for theta, dash in (thetas if has_theta(part, scheme) else {0: "solid"}).items():
            yield part.isel(scheme=index, theta=theta), _look(index), dash


def _show_orders(axes: Axes, part: xr.Dataset, thetas: dict[int, Any], along: str, font: float) -> None:
    """List the order of each line of a panel, in that panel."""
    lines: list[tuple[str, dict[str, Any]]] = [
        (_order_text(line.error, line.se, along), look | {"linestyle": dash, "markersize": 3})
        for line, look, dash in (_lines(part, thetas) if thetas else ())
    ]
    if along == "dx" and "of_mesh" in part:
        lines.append((_order_text(part.of_mesh, part.of_mesh_se, along), _OF_MESH))
    if handles := [Line2D([], [], label=order, **look) for order, look in lines if order]:
        # The figure's own legend may take the place of the axes' one.
        axes.add_artist(
            Legend(
                axes,
                handles,
                [str(own.get_label()) for own in handles],
                title="order",
                loc="best",
                ncols=1 + (len(handles) > 4),
                fontsize=font - 2,
                title_fontsize=font - 2,
                **_SMALL_LEGEND,
            )
        )


def _reference_orders(cells: xr.Dataset, along: str) -> list[float]:
    """Choose the orders of the reference slopes. Along a single value there are none."""
    names = [name for name in ("of_mesh", "error") if name in cells and along in cells[name].dims]
    if cells.sizes[along] < 2 or not any(cells[name].count() for name in names):
        return []
    return slopes_near(_orders(cells[names[0]], cells["se" if names[0] == "error" else "of_mesh_se"], along))


def _legend(cells: xr.Dataset, thetas: dict[int, Any]) -> list[Line2D]:
    schemes = enumerate(cells.scheme.values)
    legend = [Line2D([], [], **_look(index), label=setting_label("scheme", name)) for index, name in schemes]
    for theta, dash in thetas.items() if any_has_theta(cells) else ():
        label = setting_label("theta", cells.theta.values[theta])
        legend.append(Line2D([], [], color="k", linestyle=dash, linewidth=1, label=label))
    if (cells.is_hollow & cells.error.notnull()).isel(theta=list(thetas)).any():
        label = "not shown to contract"
        legend.append(Line2D([], [], color="k", marker="o", mfc="w", ms=4, linestyle="", label=label))
    if cells.misses.isel(theta=list(thetas)).any():
        legend.append(Line2D([], [], **_MISSES, label="another error is too large or unknown"))
    return legend + ([Line2D([], [], **RECOMMENDED, label="recommended")] if cells.recommended.any() else [])


def _mesh_looks(cells: xr.Dataset, within: list[str]) -> list[dict[str, float]]:
    """Where all meshes share a panel of the cost, the finer ones have larger marks."""
    count = cells.sizes["dx"] if within[1:] else 1
    return [{"markersize": size} for size in np.linspace(7, 2, count)] if count > 1 else []


def _draw_schemes(axes: Axes, part: xr.Dataset, x: str, within: list[str], thetas: dict[int, Any]) -> None:
    meshes = [(part.isel(dx=k), look) for k, look in enumerate(_mesh_looks(part, within))]
    for mesh, own in meshes or [(part.squeeze("dx") if within[1:] else part, {})]:
        for line, look, dash in _lines(mesh, thetas):
            _draw_line(axes, line, x, look | own, dash)


def _make_room_round_a_lone_value(axes: Axes) -> None:
    """Widen limits that differ by round-off alone, which a logarithmic axis cannot show."""
    points = drawn_points(axes)
    if len(points):
        low, high = points.min(axis=0), points.max(axis=0)
        room = np.where(high < 1.001 * low, 2, 1)
        axes.update_datalim([low / room, high * room])
        axes.autoscale_view()


def _allowed(cells: xr.Dataset, y: str) -> xr.DataArray:
    """Return the tolerance in the units of this error, or NaN where it has none."""
    tolerance = tolerance_of(cells) or np.nan
    if "_tolerance" in cells:
        return cells._tolerance
    if y == "strong_error":
        norms = cells.reference_norm
        return tolerance * norms.median(
            [dim for dim in norms.dims if dim in ("scheme", "theta", step_dim(cells.coords))]
        )
    return xr.DataArray(tolerance if y == "relative_error" else np.nan)


def _with_errors(ds: xr.Dataset, x: str, y: str, marks: bool) -> xr.Dataset:
    """Add `error`, `se` and the marks as they are drawn, and where it can stand beside them the mesh's error.

    `misses` marks the cells that are drawn within the tolerance, and fail it in another of their errors.
    """
    optional = [
        "space_error",
        "space_error_se",
        "_worst_error",
        "verdict",
        "_tolerance",
        "strong_error",
        "reference_norm",
    ]
    costs = [x] if x in COSTS else []
    cells = selection_of(ds, [y, f"{y}_se", "recommended", *costs], optional, keeps_theta=True)
    error = abs(cells[y])
    allowed = _allowed(cells, y)
    # An unstable cell's error would squeeze all others into a line.
    is_unstable = (
        cells.strong_error > 10 * cells.reference_norm if "strong_error" in cells else error > 1e4 * allowed
    )
    has_marks = marks and not isinstance(config_of(ds).get("reference"), dict)
    cells = cells.assign(
        error=error.where((error > 0) & ~is_unstable),
        se=cells[f"{y}_se"],
        allowed=allowed.where(has_marks),
        recommended=cells.recommended & has_marks,
    )
    cells["is_hollow"] = (
        (cells.verdict != "contractive") & marks if "verdict" in cells else xr.zeros_like(error, bool)
    )
    cells["misses"] = (cells.error <= cells.allowed) & ~(cells.get("_worst_error", 0) <= tolerance_of(ds))
    if y in ("strong_error", "space_error") and "space_error" in cells:
        cells = cells.assign(of_mesh=cells.space_error, of_mesh_se=cells.space_error_se)
    return cells


def _checked_slopes(slopes: Sequence[float]) -> list[float]:
    values = np.ravel(slopes)
    if values.dtype.kind not in "fiu" or len(values) > MOST_SLOPES or not (abs(values) < 20).all():
        raise SweepError(f"slopes: {slopes!r} are no slopes. Give up to {MOST_SLOPES}, as in [0.5, 1].")
    return [abs(float(own)) for own in values]


@style
def errors(
    ds: xr.Dataset,
    x: str = "dt",
    y: str | None = None,
    *,
    slopes: Sequence[float] | None = None,
    marks: bool = True,
    ax: GivenAxes = None,
    size: Size = None,
    title: str | None = None,
) -> Figure:
    """Plot an error of each scheme, at up to four θ, with its 95% interval, its order and reference slopes.

    A cross marks a cell that is drawn within the tolerance, and misses it in another of its errors.

    Args:
        ds: A sweep with `accuracy`, or any selection of it.
        x: `"dt"`, `"dx"`, `"path_cost"` or `"cpu_seconds"`, which is the window's measured time. With
            `reference: equation` all meshes share a panel of a cost.
        y: `"relative_error"`, which is the default, `"strong_error"`, `"median_error"`, `"weak_error"`,
            `"observed_error"`, an observable's name or, against `"dx"`, `"space_error"`. With a mapping as
            `accuracy` there are only the observables'.
        slopes: The reference slopes, by default the two usual ones nearest to the orders.
        marks: With `False`, the tolerance, the stars, the crosses and the hollow marks are left out.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    y = y or next((own for own in ("relative_error", "strong_error") if own in ds), "observed_error")
    if y not in _KINDS and "observable" in ds.dims and y in ds.observable.values:
        ds, y = ds.sel(observable=[y]), "observed_error"
    if y not in _KINDS:
        raise SweepError(f'cannot draw "{y}" as an error. Give an observable, or one of {", ".join(_KINDS)}.')
    if x not in _X_LABELS or (y == "space_error" and x != "dx"):
        raise SweepError(
            f'cannot draw {y} against "{x}". Give "dx", or but for space_error one of {", ".join(_X_LABELS)}.'
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        cells = _with_errors(ds, x, y, marks)
    within = (
        ["dx"] if x == "dx" else [step_dim(ds.coords), *(["dx"] if x in COSTS and is_of_equation(ds) else [])]
    )
    has_schemes = y != "space_error"
    has_mesh = x == "dx" and "of_mesh" in cells
    drawn = cells if has_schemes else cells[["of_mesh", "of_mesh_se", "allowed"]]
    panels = Panels(drawn, ("scheme", "theta", *within), ax, size, title)
    shown = panels.dataset
    thetas = _thetas(shown) if has_schemes else {}
    legend = _legend(shown, thetas) if has_schemes else []
    legend += [Line2D([], [], **_OF_MESH, label="the mesh alone")] if has_mesh else []
    legend += [
        Line2D([], [], color="0.4", marker="o", linestyle="", label=setting_label("dx", dx), **look)  # type: ignore[arg-type]
        for look, dx in zip(_mesh_looks(shown, within), np.ravel(shown.dx), strict=False)
    ]
    orders = _reference_orders(shown, within[0]) if slopes is None else _checked_slopes(slopes)
    legend += slope_legend(orders, x)
    legend += [Line2D([], [], **_TOLERANCE, label="tolerance")] if shown.allowed.notnull().any() else []
    for number, (axes, part) in enumerate(panels.draw(f"{_KINDS[y].heading}, with 95% intervals", legend)):
        axes.set(xscale="log", yscale="log", xlabel=_X_LABELS[x])
        if has_schemes:
            _draw_schemes(axes, part, x, within, thetas)
        if has_mesh:
            axes.errorbar(part.dx, part.of_mesh, 1.96 * part.of_mesh_se, **_OF_MESH, elinewidth=0.7)
        draw_slopes(axes, orders, x)
        _make_room_round_a_lone_value(axes)
        if (allowed := float(part.allowed.min())) > 0:
            axes.axhline(allowed, **_TOLERANCE)
        if x not in COSTS:
            _show_orders(axes, part, thetas, within[0], panels.font)
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
        if x == "dx":
            ticks = part.dx.values[spread(part.sizes["dx"], 5)]
            axes.set_xticks(ticks, axis_labels("dx", ticks.tolist()))
        axes.set_ylabel(_KINDS[y].label if panels.is_left(number) else "")
    return panels.finished()
