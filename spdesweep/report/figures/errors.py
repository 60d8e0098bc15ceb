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
from spdesweep.report.figures.panels import Panels, label_powers, selection_of, style
from spdesweep.report.wording import (
    CURVE_COLOURS,
    RECOMMENDED,
    any_has_theta,
    is_of_equation,
    setting_label,
    spread,
    tolerance_of,
    value_label,
)
from spdesweep.sweep.dimensions import step_dim

_COLOURS, _MARKERS = (*CURVE_COLOURS, "#56b4e9", "#777777"), "os^Dv<>pPX*h"
_DASHES = "solid", "dashed", "dashdot", "dotted"
_TOLERANCE: dict[str, Any] = {"color": "0.8", "linewidth": 3, "zorder": 0}
_OF_MESH: dict[str, Any] = {
    "color": "k",
    "linewidth": 1,
    "linestyle": (0, (1, 1)),
    "marker": "+",
    "zorder": 4,
}
_NEEDED = ["strong_error", "reference_norm", "path_cost", "recommended", "verdict"]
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


def _draw_line(axes: Axes, line: xr.Dataset, x: str, look: dict[str, Any], dash: Any) -> None:
    error, se, places = line.error.values, line.se.values, line[x].values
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


def _order_label(error: xr.DataArray, se: xr.DataArray, dim: str) -> str:
    """Fit the order of what is drawn, over the values of this axis that are selected."""
    own, doubt = (part.transpose(..., dim).values for part in (error, se))
    orders = fitted_order(error[dim].values, own, doubt, has_order(own, np.ones(1)) & ~(doubt > own / 2), -1)[
        0
    ]
    known = np.sort(orders[np.isfinite(orders)], axis=None)
    return (
        f" (order {' to '.join(dict.fromkeys(f'{end:.2f}' for end in known[[0, -1]]))})" if known.size else ""
    )


def _legend(cells: xr.Dataset, thetas: dict[int, Any], along: str | None) -> list[Line2D]:
    legend = []
    for index, scheme in enumerate(cells.scheme.values):
        own = cells.isel(scheme=index, theta=list(thetas))
        order = _order_label(own.error, own.se, along) if along else ""
        legend.append(Line2D([], [], **_look(index), label=setting_label("scheme", scheme) + order))
    for theta, dash in thetas.items() if any_has_theta(cells) else ():
        label = setting_label("theta", cells.theta.values[theta])
        legend.append(Line2D([], [], color="k", linestyle=dash, linewidth=1, label=label))
    if ((cells.verdict != "contractive") & cells.error.notnull()).isel(theta=list(thetas)).any():
        label = "not shown to contract"
        legend.append(Line2D([], [], color="k", marker="o", mfc="w", ms=4, linestyle="", label=label))
    return legend + [Line2D([], [], **RECOMMENDED, label="recommended")] * bool(cells.recommended.any())


def _draw_schemes(axes: Axes, part: xr.Dataset, x: str, thetas: dict[int, Any]) -> None:
    """Against the cost, each mesh has its own lines, and is named at its largest error."""
    meshes = [part.isel(dx=k) for k in range(part.sizes["dx"])] if x != "dx" and "dx" in part.dims else [part]
    for mesh in meshes:
        for index, scheme in enumerate(part.scheme.values):
            for theta, dash in (thetas if has_theta(part, scheme) else {0: "solid"}).items():
                _draw_line(axes, mesh.isel(scheme=index, theta=theta), x, _look(index), dash)
        if len(meshes) > 1 and (drawn := mesh.isel(theta=list(thetas))).error.count():
            last = drawn.isel(drawn.path_cost.where(drawn.error.notnull()).argmax(...))
            place = float(last.path_cost), float(last.error)
            axes.annotate(
                value_label("dx", mesh.dx.item()),
                place,
                (4, 0),
                textcoords="offset points",
                fontsize=7,
                va="center",
            )
            axes.margins(x=0.12)


def _with_errors(ds: xr.Dataset, y: str) -> xr.Dataset:
    """Add `error` and `se` as they are drawn, and where it can stand beside them the mesh's own error."""
    cells = selection_of(ds, [*_NEEDED, y, f"{y}_se"], ["space_error", "space_error_se"], keeps_theta=True)
    size = cells.reference_norm ** _KINDS[y].power
    error = abs(cells[y]) / size
    # An unstable cell's error would squeeze all others into a line.
    cells = cells.assign(
        error=error.where((error > 0) & (cells.strong_error < 10 * cells.reference_norm)),
        se=cells[f"{y}_se"] / size,
    )
    if y in ("strong_error", "space_error") and "space_error" in cells:
        size = size.median([dim for dim in size.dims if dim in ("scheme", "theta", step_dim(cells.coords))])
        cells = cells.assign(of_mesh=cells.space_error / size, of_mesh_se=cells.space_error_se / size)
    return cells


@style
def errors(ds: xr.Dataset, x: str = "dt", y: str | None = None) -> Figure:
    """Plot an error of each scheme, at up to four θ, against `x`: "dt", "dx" or "path_cost".

    `y` is "relative_error", "strong_error", "weak_error", "observed_error" or, against "dx", "space_error".
    By default it is the first that the Dataset has. With `reference: equation` all meshes share a panel of
    the cost.
    """
    y = y or ("relative_error" if "relative_error" in ds else "strong_error")
    if y not in _KINDS:
        raise SweepError(f'cannot draw "{y}" as an error. Give one of {", ".join(_KINDS)}.')
    if x not in _X_LABELS or (y == "space_error" and x != "dx"):
        raise SweepError(
            f'cannot draw {y} against "{x}". Give "dx", or but for space_error "dt" or "path_cost".'
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        cells, kind, step = _with_errors(ds, y), _KINDS[y], step_dim(ds.coords)
    within = {"dt": [step], "dx": ["dx"], "path_cost": [step, *["dx"] * is_of_equation(ds)]}[x]
    has_schemes, has_mesh = y != "space_error", x == "dx" and "of_mesh" in cells
    panels = Panels(
        cells if has_schemes else cells[["of_mesh", "of_mesh_se"]], within=("scheme", "theta", *within)
    )
    figure, shown, tolerance = Figure(), panels.dataset, tolerance_of(ds) * kind.meets_tolerance
    thetas = _thetas(shown) if has_schemes else {}
    legend = _legend(shown, thetas, None if x == "path_cost" else within[0]) if has_schemes else []
    if has_mesh:
        order = _order_label(shown.of_mesh, shown.of_mesh_se, "dx")
        legend.append(Line2D([], [], **_OF_MESH, label=f"the mesh alone{order}"))
    legend += [Line2D([], [], **_TOLERANCE, label="tolerance")] * bool(tolerance)
    heading = f"{kind.heading}, with 95% intervals" + "; lines end at their Δx" * (
        len(within) > 1 and shown.sizes["dx"] > 1
    )
    for number, (axes, part) in enumerate(panels.draw(figure, heading, legend, 0.7)):
        axes.set(xscale="log", yscale="log", xlabel=_X_LABELS[x])
        if has_schemes:
            _draw_schemes(axes, part, x, thetas)
        if has_mesh:
            axes.errorbar(part.dx, part.of_mesh, 1.96 * part.of_mesh_se, **_OF_MESH, elinewidth=0.7)
        if tolerance:
            axes.axhline(tolerance, **_TOLERANCE)
        label_powers(axes.xaxis)
        label_powers(axes.yaxis)
        if x == "dx":
            ticks = part.dx.values[spread(part.sizes["dx"], 5)]
            axes.set_xticks(ticks, [value_label("dx", dx) for dx in ticks])
        axes.set_ylabel("" if number % panels.columns else kind.label)
    return figure
