"""Any selection of a sweep, laid out as a grid of panels with a title and a legend.

Sizes are fixed in inches: a layout engine would take longer than all the drawing.
"""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from spdesweep.config.schemes import has_theta
from spdesweep.errors import SweepError
from spdesweep.report.wording import any_has_theta, is_numeric, setting_label, spread, value_label
from spdesweep.sweep.dimensions import cell_dims

MOST_PANELS = 24
_ASKED_FOR_BY = {
    "u_path": "save_paths",
    "observed": "observables",
    "observed_error": "observables",
    "space_error": "reference: equation",
}
FONT_SIZE, TICK_FONT_SIZE = 9, 8
_PANEL_WIDTH, _PANEL_HEIGHT, _LEFT, _RIGHT, _BELOW, _LINE = 2.35, 2.0, 0.95, 0.3, 0.5, 0.19

style = mpl.rc_context(
    {
        "font.size": FONT_SIZE,
        "axes.titlesize": FONT_SIZE,
        "xtick.labelsize": TICK_FONT_SIZE,
        "ytick.labelsize": TICK_FONT_SIZE,
        "text.parse_math": False,
    }
)


def selection_of(
    dataset: xr.Dataset, needed: Sequence[str], optional: Sequence[str] = (), keeps_theta: bool = False
) -> xr.Dataset:
    """Select the variables to draw, with a dimension for each axis, even one that is now a scalar.

    Schemes without θ lose that axis.
    """
    if missing := [name for name in needed if name not in dataset.variables]:
        key = _ASKED_FOR_BY.get(missing[0])
        fix = f"Set {key}." if key else "Select from open_sweep(...) of a finished sweep."
        raise SweepError(f"the Dataset has no {missing[0]}. {fix}")
    selected = dataset[[name for name in (*needed, *optional) if name in dataset.data_vars]]
    if not all(selected.sizes.values()):
        raise SweepError("the selection holds no cell. Widen it.")
    selected = selected.expand_dims([dim for dim in cell_dims(selected.coords) if dim not in selected.dims])
    if "scheme" in selected.dims and not any_has_theta(selected) and not keeps_theta:
        return selected.isel(theta=0, drop=True, missing_dims="ignore")
    return selected


def label_powers(axis: Axis) -> None:
    """Label a logarithmic axis at the powers of ten, and within a decade or two at 2 and 5 as well."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 20 * low else (1,), numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: value_label("", value)))
    axis.set_minor_locator(NullLocator())


def _wrapped(labels: Sequence[str], width: int) -> list[str]:
    """Wrap labels into lines that break between labels where they can."""
    lines: list[str] = []
    for label in labels:
        if lines and len(lines[-1] + label) < width:
            lines[-1] += ", " + label
        else:
            lines += textwrap.wrap(label, width)
    return lines


def _label(part: xr.Dataset, dim: str) -> str:
    if dim == "sample":
        return ", ".join(setting_label("t", time) for time in np.unique(part.time))
    return setting_label(dim, part[dim])


class Panels:
    """One panel for each combination of the dimensions that are not drawn `within` a panel."""

    def __init__(self, dataset: xr.Dataset, within: Sequence[str], most: int = MOST_PANELS) -> None:
        outer = [
            str(dim)
            for dim in dict.fromkeys(
                [*cell_dims(dataset.dims), *sorted(dataset.dims, key=lambda dim: dim == "sample")]
            )
            if dim in dataset.dims and dim not in within
        ]
        counts = {dim: dataset.sizes[dim] for dim in outer}
        while math.prod(counts.values()) > most:
            widest = max(
                outer, key=lambda dim: (counts[dim] > 1, is_numeric(dim) or dim == "scheme", counts[dim])
            )
            counts[widest] = min(counts[widest] - 1, most)
        self.dataset = dataset.isel({dim: spread(dataset.sizes[dim], count) for dim, count in counts.items()})
        self.varying = [dim for dim in outer if counts[dim] > 1]
        if across := [dim for dim in self.varying if 3 <= counts[dim] <= 5]:
            self.varying.sort(key=lambda dim: dim == across[-1])
        fixed = [dim for dim in outer if counts[dim] == 1]
        self.caption = [_label(self.dataset.isel({dim: 0}), dim) for dim in fixed]
        self.count, every = math.prod(counts.values()), math.prod(dataset.sizes[dim] for dim in outer)
        if self.count < every:
            self.caption.append(f"{self.count} of {every} panels (select to see others)")
        self.dataset = self.dataset.squeeze(fixed).compute()
        last = counts[self.varying[-1]] if self.varying else 1
        self.columns = last * 2 if last == 2 and self.count % 4 == 0 else last if last <= 5 else 4

    def _title(self, part: xr.Dataset) -> str:
        dims = [
            dim
            for dim in self.varying
            if dim != "theta" or "scheme" not in part.coords or has_theta(part, part.scheme.item())
        ]
        return "\n".join(_wrapped([_label(part, dim) for dim in dims], 34))

    def draw(
        self,
        figure: Figure,
        heading: str,
        legend: Sequence[Any],
        gap: float,
        margin: float = _LEFT,
        row_gap: float = _BELOW,
    ) -> Iterator[tuple[Axes, xr.Dataset]]:
        """Size the figure, and yield each panel's axes with its data. `gap` is the room between columns."""
        places = itertools.product(*(range(self.dataset.sizes[dim]) for dim in self.varying))
        parts = [self.dataset.isel(dict(zip(self.varying, place, strict=True))) for place in places]
        titles, rows = [self._title(part) for part in parts], math.ceil(self.count / self.columns)
        zoom = 1.9 if self.count == 1 else 1.2 if self.columns <= 2 else 1
        panel_width, panel_height = _PANEL_WIDTH * zoom, _PANEL_HEIGHT * min(zoom, 1.5)
        width = margin + self.columns * (panel_width + gap) - gap + _RIGHT
        lines = [heading, *_wrapped(self.caption, int(width * 12))]
        widest_entry = 0.6 + 0.068 * max((len(entry.get_label()) for entry in legend), default=1)
        legend_columns = max(1, min(len(legend), int(width / widest_entry)))
        above, below = 0.15 + _LINE * max(title.count("\n") + 1 for title in titles), row_gap
        top, bottom = 0.1 + _LINE * len(lines), 0.15 + _LINE * math.ceil(len(legend) / legend_columns)
        height = top + rows * (above + panel_height + below) - below + _BELOW + bottom
        figure.set_size_inches(width, height)
        figure.text(0.5, 1 - 0.08 / height, "\n".join(lines), ha="center", va="top", fontsize=10)
        if legend:
            figure.legend(
                handles=legend, loc="lower center", ncols=legend_columns, frameon=False, handlelength=2.6
            )
        for number, (part, title) in enumerate(zip(parts, titles, strict=True)):
            row, column = divmod(number, self.columns)
            left = margin + column * (panel_width + gap)
            lower = height - top - row * (above + panel_height + below) - above - panel_height
            axes = figure.add_axes((left / width, lower / height, panel_width / width, panel_height / height))
            axes.set_title(title, y=1)
            # Matplotlib would measure every tick label to place these.
            axes.xaxis.set_label_coords(0.5, -0.27 / panel_height)
            axes.yaxis.set_label_coords(-0.68 / panel_width, 0.5)
            yield axes, part
