"""Region maps: a colour for each cell's verdict, and an outline around what each inequality passes."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from spdesweep.analysis.comparison import passes
from spdesweep.errors import SweepError
from spdesweep.report.contours import STUDIED, contour_legend, draw_contours
from spdesweep.report.panels import Panels, selection_of, style
from spdesweep.report.wording import (
    OUTLINES,
    VERDICT_COLOURS,
    is_numeric,
    symbol_of,
    tolerance_of,
    value_label,
)

_HATCHES = {"alpha": ("////", "proof of α does not hold"), "gamma": ("\\\\\\\\", "proof of γ does not hold")}
_HATCH_COLOUR = "#00000055"
_EFFECTS = {"invents": "o", "destroys": "x"}
_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def _squares(mask: np.ndarray) -> np.ndarray:
    return np.argwhere(mask)[:, None] + _CORNERS


def _outline(mask: np.ndarray, inset: np.ndarray) -> list[np.ndarray]:
    """The edge of mask[x, y], drawn `inset` inside it so that several edges can run side by side."""
    padded, lines = np.pad(mask, 1), []
    for normal in np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        along = abs(normal[::-1])

        def inside(cell: np.ndarray) -> bool:
            return bool(padded[tuple(cell + 1)])

        for cell in np.argwhere(mask & ~np.roll(padded, -normal, (0, 1))[1:-1, 1:-1]):
            if inside(cell - along) and not inside(cell - along + normal):
                continue
            last = cell
            while inside(last + along) and not inside(last + along + normal):
                last = last + along
            # An end is pulled in at an outer corner, and pushed out at an inner one.
            ends = [
                end + way * (0.5 + (inset if inside(end + way) else -inset))
                for end, way in ((cell, -along), (last, along))
            ]
            lines.append(np.array(ends) + normal * (0.5 - inset))
    return lines


def _label_axis(axis: Any, dim: str, values: np.ndarray, most: int) -> None:
    ticks = range(0, len(values), -(-len(values) // most))
    axis.set_ticks(ticks, [value_label(dim, values[tick].item()) for tick in ticks])


def _draw_map(axes: Axes, cells: xr.Dataset) -> None:
    verdict = cells.verdict.values
    for name, colour in VERDICT_COLOURS.items():
        if (mask := verdict == name).any():
            squares = PolyCollection(
                list(_squares(mask)), facecolors=colour, edgecolors=colour, linewidths=0.3
            )
            axes.add_collection(squares, autolim=False)
    for name, (hatch, _) in _HATCHES.items():
        if (
            f"{name}_valid" in cells
            and (mask := ((cells[f"{name}_valid"] == 0) & cells[name].notnull()).values).any()
        ):
            zone = Path.make_compound_path_from_polys(_squares(mask))
            axes.add_artist(PathPatch(zone, fill=False, hatch=hatch, linewidth=0, edgecolor=_HATCH_COLOUR))
    for rank, (name, line) in enumerate(OUTLINES.items()):
        if name in cells:
            inset = np.minimum(np.array(verdict.shape) * 0.011, 0.11) * (rank + 0.7)
            edges = _outline(passes(cells, name).values, inset)
            axes.add_collection(
                LineCollection(edges, colors=line.colour, linestyles=line.dash, linewidths=1.3), autolim=False
            )
    for effect, marker in _EFFECTS.items():
        if "scheme_effect" in cells:
            size = min(3.0, 45 / max(verdict.shape))
            axes.plot(
                *np.nonzero(cells.scheme_effect.values == effect),
                marker,
                color="k",
                mfc="w",
                ms=size,
                mew=0.6,
            )
    axes.set(xlim=(-0.5, verdict.shape[0] - 0.5), ylim=(-0.5, verdict.shape[1] - 0.5))


def _legend(cells: xr.Dataset) -> list[Any]:
    found = set(cells.verdict.values.ravel())
    entries: list[Any] = [
        Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5, label="measured: " + name.replace("_", " "))
        for name, colour in VERDICT_COLOURS.items()
        if name in found
    ]
    defined = [name for name in OUTLINES if name in cells and cells[name].notnull().any()]
    for name in defined:
        label, colour, dash = OUTLINES[name]
        label = f"inside: {label}" if passes(cells, name).any() else f"nowhere: {label}"
        entries.append(Line2D([], [], color=colour, linestyle=dash, label=label))  # type: ignore[arg-type]
    entries += [
        Patch(fill=False, hatch=h, edgecolor="0.4", label=text)
        for n, (h, text) in _HATCHES.items()
        if n in defined
    ]
    for effect, marker in _EFFECTS.items():
        if "scheme_effect" in cells and (cells.scheme_effect == effect).any():
            label = f"scheme {effect} contractivity"
            entries.append(Line2D([], [], color="k", marker=marker, mfc="w", ms=4, linestyle="", label=label))
    return entries


@style
def region_map(ds: xr.Dataset, x: str | None = None, y: str = "dt") -> Figure:
    """Verdicts over two numeric axes, with a panel for each combination of the others.

    By default `x` is θ, or else the first of Δx, σ and the parameters that has several values.
    """
    optional = [*OUTLINES, "alpha_valid", "gamma_valid", "scheme_effect", *STUDIED]
    cells = selection_of(ds, ["verdict"], optional, keeps_theta="theta" in (x, y))
    numeric = [
        str(dim)
        for dim in dict.fromkeys(["theta", "dx", "sigma", *cells.dims])
        if dim in cells.dims and is_numeric(dim)
    ]
    x = x or max((dim for dim in numeric if dim != y), key=lambda dim: cells.sizes[dim] > 1, default="theta")
    if x == y or not {x, y} <= set(numeric):
        raise SweepError(f'cannot map "{x}" against "{y}". Give two of {", ".join(numeric)}.')
    panels, figure = Panels(cells.transpose(..., x, y), within=(x, y)), Figure()
    heading = "Where two solutions draw together in mean square"
    for number, (axes, part) in enumerate(
        panels.draw(figure, heading, _legend(panels.dataset) + contour_legend(panels.dataset), gap=0.3)
    ):
        _draw_map(axes, part)
        draw_contours(axes, part, tolerance_of(ds))
        _label_axis(axes.xaxis, x, part[x].values, most=3 if x == "dt" else 6)
        axes.set_xlabel(symbol_of(x))
        if number % panels.columns:
            axes.set_yticks([])
        else:
            _label_axis(axes.yaxis, y, part[y].values, most=9)
            axes.set_ylabel(symbol_of(y))
    return figure
