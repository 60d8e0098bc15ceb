"""Region maps: a colour for each cell's verdict, and an edge where each theory's test turns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withTickedStroke

from spdesweep.errors import SweepError
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.report.figures.contours import STUDIED, contour_legend, draw_contours
from spdesweep.report.figures.panels import GivenAxes, Panels, Shape, Size
from spdesweep.report.figures.selection import selection_of
from spdesweep.report.figures.style import style
from spdesweep.report.figures.ticks import label_cells
from spdesweep.report.outlines import EDGE_VARIABLES, outlines, signs_of
from spdesweep.report.wording import (
    MARKS,
    PROVEN,
    PROVEN_COLOUR,
    RARE_BLOW_UP,
    RARE_BLOW_UP_COLOUR,
    THEORIES,
    VERDICT_COLOURS,
    axis_named,
    map_axes,
    numeric_axes,
    symbol_of,
    tolerance_of,
)
from spdesweep.store.variables import THEORY_PROOFS

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
_SOLID = {"dash_offset": 0, "dash_list": None}
_MARK: dict[str, Any] = {"color": "k", "markerfacecolor": "w", "markeredgewidth": 0.6, "linestyle": ""}


_OVERLAYS: dict[str, dict[str, Any]] = {
    PROVEN: {"facecolor": PROVEN_COLOUR, "linewidth": 0},
    RARE_BLOW_UP: {
        "facecolor": "none",
        "edgecolor": RARE_BLOW_UP_COLOUR,
        "linewidth": 0,
        "hatch": "/////",
        "hatch_linewidth": 0.35,
    },
}


def _overlaid(cells: xr.Dataset, theories: Sequence[str]) -> dict[str, np.ndarray]:
    """Find the cells of each overlay that has any."""
    masks = {}
    if "sharp_factor" in theories and "sharp_global" in cells:
        masks[PROVEN] = (signs_of(cells, "sharp_factor") > 0) & (cells.sharp_global.values == 1)
    if "rare_blow_up" in cells:
        masks[RARE_BLOW_UP] = cells.rare_blow_up.values == 1
    return {label: mask for label, mask in masks.items() if mask.any()}


def _area(mask: np.ndarray) -> Path:
    return Path.make_compound_path_from_polys(np.argwhere(mask)[:, None] + _CORNERS)


def _disagreements(cells: xr.Dataset, theories: Sequence[str]) -> dict[str, np.ndarray]:
    verdict = cells.verdict.values
    signs = {name: signs_of(cells, name) for name in theories}
    is_passed = np.any([own > 0 for own in signs.values()], axis=0)
    return {
        "x": np.isin(verdict, NOT_CONTRACTING) & is_passed,
        "o": (verdict == "contractive") & (signs.get("linear_rate", np.nan) < 0),
    }


def _look(theory: str) -> dict[str, Any]:
    """Ticks stand on the left of an edge, where the theory passes. Their spacing tells equal edges apart."""
    ticks = withTickedStroke(
        angle=90, spacing=(spacing := THEORIES[theory].spacing), length=3 / spacing, dashes=_SOLID
    )
    return {"color": THEORIES[theory].colour, "linestyle": THEORIES[theory].dash, "path_effects": [ticks]}


def _draw_map(axes: Axes, cells: xr.Dataset, theories: Sequence[str]) -> None:
    verdict = cells.verdict.values
    for name, colour in VERDICT_COLOURS.items():
        if (mask := verdict == name).any():
            axes.add_artist(PathPatch(_area(mask), facecolor=colour, edgecolor=colour, linewidth=0.3))
    for label, mask in _overlaid(cells, theories).items():
        axes.add_artist(PathPatch(_area(mask), gid=label, **_OVERLAYS[label]))
    for name in theories:
        for edge in outlines(cells, name):
            axes.add_artist(Line2D(*edge.T, linewidth=1.1, gid=name, **_look(name)))
    for marker, mask in _disagreements(cells, theories).items():
        if mask.any():
            size = min(3.5, 45 / max(verdict.shape))
            axes.add_artist(Line2D(*np.nonzero(mask), marker=marker, markersize=size, **_MARK))
    axes.set(xlim=(-0.5, verdict.shape[0] - 0.5), ylim=(-0.5, verdict.shape[1] - 0.5))


def _without_edge(theories: Sequence[str], cells: xr.Dataset) -> list[str]:
    """Name the theories that pass cells of a panel and have no edge in it."""
    whole, partly = list[str](), list[str]()
    for name in theories:
        if ((signs := signs_of(cells, name)) > 0).any() and not (signs < 0).any():
            (partly if np.isnan(signs).any() else whole).append(THEORIES[name].key)
    groups = {"all pass": whole, "all pass where defined": partly}
    names = {"alpha": "α", "gamma": "γ"}
    return [
        f"{words}: {', '.join(names.get(key, key) for key in own)}" for words, own in groups.items() if own
    ]


def _legend(cells: xr.Dataset, theories: Sequence[str]) -> list[Any]:
    found = set(cells.verdict.values.ravel())
    entries: list[Any] = [
        Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5, label="measured: " + name.replace("_", " "))
        for name, colour in VERDICT_COLOURS.items()
        if name in found
    ]
    below = VERDICT_COLOURS["contractive"]
    for label in _overlaid(cells, theories):
        look = dict(_OVERLAYS[label])
        *colour, alpha = to_rgba(look["facecolor"])
        look["facecolor"] = alpha * np.array(colour) + (1 - alpha) * np.array(to_rgb(below))
        entries.append(Patch(label=label, **look))
    for name in theories:
        if (passed := signs_of(cells, name) > 0).any():
            label = f"ticked side: {THEORIES[name].label}"
            if (
                THEORY_PROOFS.get(name) in cells
                and not (proven := cells[THEORY_PROOFS[name]].values[passed]).all()
            ):
                label += ", partly beyond its proof" if proven.any() else ", beyond its proof"
            entries.append(Line2D([], [], linewidth=1.1, label=label, **_look(name)))
    marked = [marker for marker, mask in _disagreements(cells, theories).items() if mask.any()]
    return entries + [Line2D([], [], marker=m, markersize=4, label=MARKS[m], **_MARK) for m in marked]


def _variables_of(theories: Sequence[str] | None) -> list[str]:
    keys = {theory.key: name for name, theory in THEORIES.items()}
    wanted = list(keys) if theories is None else [theories] if isinstance(theories, str) else list(theories)
    if unknown := [key for key in wanted if key not in keys]:
        raise SweepError(f'theories: "{unknown[0]}" is unknown. Give a list out of {", ".join(keys)}.')
    return [name for key, name in keys.items() if key in wanted]


@style
def region_map(
    ds: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    theories: Sequence[str] | None = None,
    ax: GivenAxes = None,
    size: Size = None,
    title: str | None = None,
) -> Figure:
    """Map the verdicts over two numeric axes, with a panel for each combination of the others.

    An edge marks where a theory's test turns, and has ticks on the side that it passes. It runs only between
    cells in which the theory is defined. Cells that the sharp bound proves are shaded, and those with a
    `rare_blow_up` hatched. Contours of the error follow the largest of those that must meet the
    tolerance.

    Args:
        ds: A sweep, or any selection of it.
        x: The horizontal axis: `"theta"`, `"dx"`, `"sigma"`, `"dt"` or a parameter such as `"param_rho"`. By
            default it is the first of θ, Δx, σ and the parameters that has several values.
        y: The vertical axis. By default it is Δt, or if that has one value the next axis that has several.
        theories: The tests to draw, out of `"alpha"`, `"gamma"`, `"sharp"` and `"linear"`. By default, all.
        ax: Axes to draw into, or a list with one for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    drawn = [name for name in _variables_of(theories) if name in ds]
    optional = [*drawn, *THEORY_PROOFS.values(), "rare_blow_up", *EDGE_VARIABLES, *STUDIED]
    cells = selection_of(ds, ["verdict"], optional, keeps_theta="theta" in (x, y))
    x, y = map_axes(cells.verdict.sizes, x and axis_named(cells, x), y and axis_named(cells, y))
    if x == y or not {x, y} <= set(numeric := numeric_axes(cells.dims)):
        raise SweepError(f'cannot map "{x}" against "{y}". Give two of {", ".join(numeric)}.')
    shape = Shape(shares_ticks=True, least_width=1.2)
    tolerance = tolerance_of(ds)
    panels = Panels(cells.transpose(..., x, y), (x, y), ax, size, title, shape)
    legend = _legend(panels.dataset, drawn) + contour_legend(panels.dataset, tolerance)
    heading = "Where two solutions draw together in mean square"
    for number, (axes, part) in enumerate(panels.draw(heading, legend, partial(_without_edge, drawn))):
        _draw_map(axes, part, drawn)
        draw_contours(axes, part, tolerance)
        are_shown = panels.is_lowest(number), panels.is_left(number)
        for axis, dim, most, is_shown in zip(
            (axes.xaxis, axes.yaxis), (x, y), (6, 9), are_shown, strict=True
        ):
            if is_shown:
                label_cells(axis, dim, part[dim].values, most)
                axis.set_label_text(symbol_of(dim, part[dim]))
            else:
                axis.set(ticks=[], visible=False)
    return panels.finished()
