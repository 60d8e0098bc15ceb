"""Region maps: a colour for each cell's verdict, and an outline around what each inequality passes."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from spdesweep.analysis.comparison import passes
from spdesweep.errors import SweepError
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.report.figures.contours import STUDIED, contour_legend, draw_contours
from spdesweep.report.figures.outlines import EDGE_VARIABLES, outlines
from spdesweep.report.figures.panels import Panels, selection_of, style
from spdesweep.report.wording import (
    OUTLINES,
    VERDICT_COLOURS,
    axis_named,
    is_numeric,
    labelled,
    symbol_of,
    tolerance_of,
    value_label,
)

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
_MARKS = {
    "x": "a theory passes, but the cell does not contract",
    "o": "contracts, although the linear rate is not negative",
}
_MARK: dict[str, Any] = {"color": "k", "markerfacecolor": "w", "markeredgewidth": 0.6, "linestyle": ""}


def _disagreements(cells: xr.Dataset) -> dict[str, np.ndarray]:
    verdict = cells.verdict.values
    is_passed = np.any([passes(cells, name).values for name in OUTLINES if name in cells], axis=0)
    is_denied = "linear_rate" in cells and cells.linear_rate.values >= 0
    return {
        "x": np.isin(verdict, NOT_CONTRACTING) & is_passed,
        "o": (verdict == "contractive") & is_denied,
    }


def _label_axis(axis: Any, dim: str, values: np.ndarray, most: int) -> None:
    ticks = labelled(dim, values, most)
    axis.set_ticks(ticks, [value_label(dim, values[tick].item()) for tick in ticks])


def _draw_map(axes: Axes, cells: xr.Dataset, x: str, y: str) -> None:
    verdict = cells.verdict.values
    for name, colour in VERDICT_COLOURS.items():
        if (mask := verdict == name).any():
            area = Path.make_compound_path_from_polys(np.argwhere(mask)[:, None] + _CORNERS)
            axes.add_artist(PathPatch(area, facecolor=colour, edgecolor=colour, linewidth=0.3))
    for rank, (name, (_, colour, dash)) in enumerate(OUTLINES.items()):
        inset = np.minimum(np.array(verdict.shape) * 0.011, 0.11) * (rank + 0.7)
        for edge in outlines(cells, name, x, y, inset) if name in cells else ():
            axes.add_artist(Line2D(*edge.T, color=colour, linestyle=dash, linewidth=1.2))  # type: ignore[arg-type]
    for marker, mask in _disagreements(cells).items():
        if mask.any():
            size = min(3.5, 45 / max(verdict.shape))
            axes.add_artist(Line2D(*np.nonzero(mask), marker=marker, markersize=size, **_MARK))
    axes.set(xlim=(-0.5, verdict.shape[0] - 0.5), ylim=(-0.5, verdict.shape[1] - 0.5))


def _legend(cells: xr.Dataset) -> list[Any]:
    found = set(cells.verdict.values.ravel())
    entries: list[Any] = [
        Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5, label="measured: " + name.replace("_", " "))
        for name, colour in VERDICT_COLOURS.items()
        if name in found
    ]
    for name, (label, colour, dash) in OUTLINES.items():
        if name in cells and (passed := passes(cells, name).values).any():
            is_unproved = f"{name}_valid" in cells and not cells[f"{name}_valid"].values[passed].all()
            label = f"inside: {label}" + ", beyond its proof" * is_unproved
            entries.append(Line2D([], [], color=colour, linestyle=dash, label=label))  # type: ignore[arg-type]
    marked = [marker for marker, mask in _disagreements(cells).items() if mask.any()]
    return entries + [Line2D([], [], marker=m, markersize=4, label=_MARKS[m], **_MARK) for m in marked]


@style
def region_map(ds: xr.Dataset, x: str | None = None, y: str = "dt") -> Figure:
    """Map the verdicts over two numeric axes, with a panel for each combination of the others.

    By default `x` is θ, or else the first of Δx, σ and the parameters that has several values.
    """

    optional = [*OUTLINES, "alpha_valid", "gamma_valid", *EDGE_VARIABLES, *STUDIED]
    cells = selection_of(ds, ["verdict"], optional, keeps_theta="theta" in (x, y))
    x, y = x and axis_named(cells, x), axis_named(cells, y)
    numeric = [
        str(dim)
        for dim in dict.fromkeys(["theta", "dx", "sigma", *cells.dims])
        if dim in cells.dims and is_numeric(dim)
    ]
    x = x or max((dim for dim in numeric if dim != y), key=lambda dim: cells.sizes[dim] > 1, default="theta")
    if x == y or not {x, y} <= set(numeric):
        raise SweepError(f'cannot map "{x}" against "{y}". Give two of {", ".join(numeric)}.')
    figure, panels = Figure(), Panels(cells.transpose(..., x, y), within=(x, y))
    heading = "Where two solutions draw together in mean square"
    for number, (axes, part) in enumerate(
        panels.draw(
            figure, heading, _legend(panels.dataset) + contour_legend(panels.dataset), gap=0.2, row_gap=0.05
        )
    ):
        _draw_map(axes, part, x, y)
        draw_contours(axes, part, tolerance_of(ds))
        is_inner = number < panels.count - panels.columns, number % panels.columns > 0
        for axis, dim, most, is_hidden in zip(
            (axes.xaxis, axes.yaxis), (x, y), (3 if x == "dt" else 6, 9), is_inner, strict=True
        ):
            axis.set_visible(not is_hidden)
            if not is_hidden:
                _label_axis(axis, dim, part[dim].values, most)
                axis.set_label_text(symbol_of(dim, part[dim]))
    return figure
