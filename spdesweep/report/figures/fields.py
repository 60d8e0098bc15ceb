"""Pictures of saved paths: over space and time on an interval, and at a few times on a rectangle."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spdesweep.config.problem_schema import COMPLEX_PARTS
from spdesweep.errors import SweepError
from spdesweep.report.figures.curves import label_time
from spdesweep.report.figures.panels import Panels, selection_of, style
from spdesweep.report.wording import spread
from spdesweep.sweep.dimensions import cell_dims

_HEADING = "One pair of paths, driven by the same noise"
_TIMES = 4


def _draw_image(axes: Axes, across: np.ndarray, up: np.ndarray, part: xr.Dataset) -> None:
    """Draw one image, with a colour bar of its own."""
    value = part.value.values
    columns, rows, figure = np.isfinite(across), np.isfinite(up), axes.figure
    known = value[np.isfinite(value)] if np.isfinite(value).any() else np.zeros(1)
    limit, has_one_sign = float(abs(known).max()) or 1, known.min() * known.max() > 0
    low, high = (known.min(), known.max()) if has_one_sign else (-limit, limit)
    mesh = axes.pcolormesh(
        across[columns], up[rows], value[np.ix_(rows, columns)],
        cmap="viridis" if has_one_sign else "RdBu_r", vmin=low, vmax=high, shading="nearest", rasterized=True,
    )  # fmt: skip
    box = axes.get_position(original=True)
    axes.set_position((box.x0, box.y0, box.width * 0.74, box.height))
    box, width = axes.get_position(), box.width
    bar = figure.add_axes((box.x1 + width * 0.06, box.y0, width * 0.04, box.height))
    digits = 3 + int(np.clip(-np.log10((high - low) / limit + 1e-9), 0, 4))
    figure.colorbar(mesh, cax=bar, format=f"%.{digits}g", ticks=[low, high]).ax.tick_params(labelsize=7)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_label_coords(-0.2, 0.5)


def _on_an_interval(shown: xr.Dataset, figure: Figure) -> None:
    panels = Panels(shown.transpose(..., "shown", "node", "sample"), within=("node", "sample"))
    for axes, part in panels.draw(figure, _HEADING, [], gap=0.95):
        _draw_image(axes, part.time.values, part.x.values, part)
        label_time(axes)
        axes.set_ylabel("x")


def _on_a_rectangle(shown: xr.Dataset, figure: Figure) -> None:
    if "sample" in shown.dims:
        first = shown.value.isel(shown=0, y=0, node=0)
        reached = np.flatnonzero(first.notnull().any([dim for dim in first.dims if dim != "sample"]))
        shown = shown.isel(sample=reached[spread(len(reached), _TIMES)] if len(reached) else [0])
    shown = shown.expand_dims([] if "sample" in shown.dims else ["sample"])
    shown = shown.transpose(..., "shown", "sample", "y", "node")
    panels = Panels(shown, within=("y", "node"), most=12 * _TIMES)
    for axes, part in panels.draw(figure, _HEADING, [], gap=0.65):
        axes.set(aspect="equal", anchor="W", xlabel="x", ylabel="y")
        _draw_image(axes, part.x.values, part.y_position.values, part)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.xaxis.set_label_coords(0.5, -0.16 * max(1.0, 1 / axes.get_data_ratio()))


def _with_moduli(values: xr.DataArray) -> xr.DataArray:
    """Replace the two parts of each complex field by its modulus."""
    names, kept = values.field.values.tolist() if "field" in values.dims else [], {}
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
def paths(ds: xr.Dataset) -> Figure:
    """Plot U, Y and U − Y for the first saved pair of each selected cell."""
    saved = selection_of(ds, ["u_path", "y_path", "x", "time"]).isel(pair=0, missing_dims="ignore")
    if "field" in saved.dims and saved.sizes["field"] > 1:
        first = saved.u_path.isel(sample=0, y=0, node=0, missing_dims="ignore")
        saved = saved.isel(field=first.notnull().any(cell_dims(saved.dims)).values)
    quantity = xr.DataArray(["U", "Y", "U − Y"], dims="shown")
    values = xr.concat([saved.u_path, saved.y_path, saved.u_path - saved.y_path], quantity)
    shown, figure = xr.Dataset({"value": _with_moduli(values)}), Figure()
    is_rectangle = saved.y_position.isel(y=0).notnull().values if "y" in saved.dims else np.False_
    if is_rectangle.all():
        _on_a_rectangle(shown, figure)
    elif is_rectangle.any():
        raise SweepError("the selection holds both intervals and rectangles. Select one model.")
    else:
        _on_an_interval(shown.isel(y=0, missing_dims="ignore"), figure)
    return figure
