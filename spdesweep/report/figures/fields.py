"""Pictures of saved paths: over space and time on an interval, and at a few times on a rectangle."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from spdesweep.config.problem_schema import COMPLEX_PARTS
from spdesweep.errors import SweepError
from spdesweep.report.figures.curves import label_time
from spdesweep.report.figures.panels import GivenAxes, Panels, Shape, Size, is_one_axes
from spdesweep.report.figures.selection import has_failed, selection_of
from spdesweep.report.figures.style import style
from spdesweep.report.figures.ticks import label_evenly, number_labels
from spdesweep.sweep.dimensions import cell_dims

_HEADING = "One pair of paths, driven by the same noise"
_TIMES = 4
_GAP = "U − Y"
# The palest colour of a range far from zero lies this share of the range from white.
_PALEST = 0.125
# A rectangle is drawn to scale between these ratios of height to width, and stretched beyond them.
_SHAPES = 0.4, 2.0


class _Image(NamedTuple):
    mesh: QuadMesh
    # The values at the ends of its colour bar.
    ends: tuple[float, float]


def _with_ranges(shown: xr.Dataset) -> xr.Dataset:
    """Add the range of each colour bar. A field's U and Y share one at all times, and so do its gaps.

    A cell that failed would leave all others white, so it counts only where all have failed.
    """
    counts = np.isfinite(shown.value) & (~shown.failed | shown.failed.all())
    value = shown.value.where(counts)
    is_gap = shown.shown == _GAP
    others = [dim for dim in value.dims if dim not in ("field", "shown")]
    ends = {"low": value.min(others).fillna(0), "high": value.max(others).fillna(0)}
    of_states = ends["low"].where(~is_gap).min(is_gap.dims), ends["high"].where(~is_gap).max(is_gap.dims)
    return shown.assign(
        {name: ends[name].where(is_gap, own) for name, own in zip(ends, of_states, strict=True)}
    )


def _colour_limits(low: float, high: float) -> tuple[float, float]:
    """Keep red for positive values, blue for negative ones and white for zero, in every panel.

    A range far from zero is stretched over its own colour, so that its pattern shows.

    >>> _colour_limits(-1, 3), _colour_limits(5, 6), _colour_limits(0, 0)
    ((-3, 3), (3.75, 6), (-1, 1))
    """
    span = high - low
    limit = max(abs(low), abs(high)) or 1
    if span and min(abs(low), abs(high)) > _PALEST * span and low * high > 0:
        reach = (1 + 2 * _PALEST) * span
        return (low - reach, high) if low > 0 else (low, high + reach)
    return -limit, limit


def _borders(centres: np.ndarray, width: float) -> np.ndarray:
    """Return the borders of the pixels round these centres. A lone one gets this width.

    >>> _borders(np.array([1.0, 2.0]), 5).tolist(), _borders(np.array([1.0]), 4).tolist()
    ([0.5, 1.5, 2.5], [-1.0, 3.0])
    """
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([width / 2])
    upwards = np.append(halves, halves[-1])[: len(centres)]
    upper = centres + upwards
    return np.append(centres[0] - halves[0], upper)


def _draw_image(axes: Axes, across: np.ndarray, up: np.ndarray, part: xr.Dataset) -> _Image:
    """Draw one image, without the padding that a coarser mesh or a shorter run has in the store."""
    columns = np.isfinite(across)
    rows = np.isfinite(up)
    ends = (part.low.item(), part.high.item())
    values = part.value.values[np.ix_(rows, columns)]
    least, most = _colour_limits(*ends)
    look: dict[str, Any] = {
        "cmap": "RdBu_r",
        "vmin": least,
        "vmax": most,
        "rasterized": True,
    }
    label_evenly(axes.yaxis)
    mesh = axes.pcolormesh(
        *(_borders(own, part.dx.item()) for own in (across[columns], up[rows])), values, **look
    )
    return _Image(mesh, ends if ends[0] < ends[1] else (least, most))


def _add_colour_bars(panels: Panels, images: list[_Image]) -> None:
    """Give a bar to each image that ends its row, or whose neighbour has another range."""
    for number, (axes, (mesh, ends)) in enumerate(zip(panels.axes, images, strict=True)):
        if number + 1 == len(images) or panels.is_left(number + 1) or images[number + 1].ends != ends:
            bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
            bar.set_ticks(ends, labels=number_labels(ends), fontsize=panels.font - 1)
            bar.ax.set_ylim(ends)
            bar.ax.tick_params(length=2, pad=1)


def _drawn(panels: Panels) -> Iterator[tuple[Axes, xr.Dataset]]:
    """Yield the panels with the ranges of their colours, and name those whose cell failed."""
    panels.dataset = _with_ranges(panels.dataset)
    note = "diverged or failed" + ("; colours clipped" if not panels.dataset.failed.all() else "")
    return panels.draw(panels.dataset.attrs["heading"], [], lambda part: [note] if part.failed else [])


def _at_own_times(shown: xr.Dataset, most: int) -> xr.Dataset:
    """Keep a few samples of each cell, spread over those that it has. Cells differ in how many they have."""
    first = shown.value.isel(shown=0, y=0, node=0, drop=True)
    is_reached = first.notnull().any(set(first.dims) & {"field"}).compute()
    last = (is_reached.sum("sample") - 1).clip(min=0)
    shares = xr.DataArray(np.linspace(1, 0, min(most, int(last.max()) + 1))[::-1], dims="moment")
    samples = (last * shares).round().astype(int).variable
    return shown.drop_vars("sample", errors="ignore").isel(sample=samples).rename_dims(moment="sample")


def _on_an_interval(shown: xr.Dataset, ax: GivenAxes, size: Size, title: str | None) -> Figure:
    shown = shown.transpose(..., "shown", "node", "sample")
    images = []
    panels = Panels(shown, ("node", "sample"), ax, size, title, Shape(margin=1.1), preferred=~shown.failed)
    for axes, part in _drawn(panels):
        images.append(_draw_image(axes, part.time.values, part.x.values, part))
        label_time(axes)
        axes.set_ylabel("x")
    _add_colour_bars(panels, images)
    return panels.finished()


def _on_a_rectangle(shown: xr.Dataset, ax: GivenAxes, size: Size, title: str | None) -> Figure:
    count = 1 if is_one_axes(ax) else _TIMES
    shown = _at_own_times(shown, count) if "sample" in shown.dims else shown.expand_dims("sample")
    shown = shown.transpose(..., "shown", "sample", "y", "node")
    images = []
    sides = [float(shown[name].max() - shown[name].min() + shown.dx.min()) for name in ("y_position", "x")]
    aspect = float(np.clip(sides[0] / sides[1], *_SHAPES))
    is_one_mesh = all(shown.sizes.get(dim, 1) == 1 for dim in ("model", "dx"))
    shape = Shape(1.2, shares_ticks=is_one_mesh, aspect=aspect, least_width=0.9)
    panels = Panels(shown, ("y", "node"), ax, size, title, shape, most=12 * _TIMES, preferred=~shown.failed)
    for number, (axes, part) in enumerate(_drawn(panels)):
        images.append(_draw_image(axes, part.x.values, part.y_position.values, part))
        true_shape = axes.dataLim.height / axes.dataLim.width
        axes.set(aspect=np.clip(true_shape, *_SHAPES) / true_shape, xlabel="x", ylabel="y")
        label_evenly(axes.xaxis)
        for axis, is_outer in ((axes.xaxis, panels.is_lowest(number)), (axes.yaxis, panels.is_left(number))):
            if is_one_mesh and not is_outer:
                axis.set(ticks=[], visible=False)
    _add_colour_bars(panels, images)
    return panels.finished()


def _with_moduli(values: xr.DataArray) -> xr.DataArray:
    """Replace the two parts of each complex field by its modulus."""
    names = values.field.values.tolist() if "field" in values.dims else []
    kept = {}
    for name in names:
        stem, _, part = name.partition(".")
        if not all(f"{stem}.{own}" in names for own in COMPLEX_PARTS) or not part:
            kept[name] = values.sel(field=name, drop=True)
        elif part == COMPLEX_PARTS[0]:
            kept[f"|{stem}|"] = (values.sel(field=[f"{stem}.{own}" for own in COMPLEX_PARTS]) ** 2).sum(
                "field", skipna=False
            ) ** 0.5
    return (
        xr.concat(list(kept.values()), xr.DataArray(list(kept), dims="field"))
        if len(kept) < len(names)
        else values
    )


@style
def paths(ds: xr.Dataset, *, ax: GivenAxes = None, size: Size = None, title: str | None = None) -> Figure:
    """Plot U, Y and U − Y for the first saved pair of each selected cell, or U alone without pairs.

    On a rectangle it draws four times, or those that are selected along `sample`.

    Args:
        ds: A selection of a sweep with `save_paths`.
        ax: Axes to draw U into, on a rectangle at the last time, or a list with one
            for each panel.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    saved = selection_of(ds, ["u_path", "x", "time"], ["y_path", "status"]).isel(
        pair=0, missing_dims="ignore"
    )
    if "field" in saved.dims and saved.sizes["field"] > 1:
        first = saved.u_path.isel(sample=0, y=0, node=0, missing_dims="ignore")
        saved = saved.isel(field=first.notnull().any(cell_dims(saved.dims)).values)
    parts = {"U": saved.u_path}
    if "y_path" in saved:
        parts |= {"Y": saved.y_path, _GAP: saved.u_path - saved.y_path}
    values = xr.concat(list(parts.values()), xr.DataArray(list(parts), dims="shown"))
    shown = xr.Dataset({"value": _with_moduli(values), "failed": has_failed(saved)})
    shown.attrs["heading"] = _HEADING if "y_path" in saved else "One path"
    shown = shown.isel(shown=slice(1 if is_one_axes(ax) else None))
    is_rectangle = saved.y_position.isel(y=0).notnull().values if "y" in saved.dims else np.False_
    if is_rectangle.all():
        return _on_a_rectangle(shown, ax, size, title)
    if is_rectangle.any():
        raise SweepError("the selection holds both intervals and rectangles. Select one model.")
    return _on_an_interval(shown.isel(y=0, missing_dims="ignore"), ax, size, title)
