"""Any selection of a sweep, laid out as a grid of panels with a heading and a legend."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import ScaledTranslation

from spdesweep.config.schemes import has_theta
from spdesweep.errors import SweepError
from spdesweep.report.figures.legends import FittedLegend
from spdesweep.report.figures.selection import MOST_PANELS
from spdesweep.report.figures.style import PaperFigure, inches_of, listed, wrapped
from spdesweep.report.figures.ticks import thin_out
from spdesweep.report.wording import any_has_theta, is_numeric, setting_label, spread
from spdesweep.sweep.dimensions import cell_dims

_ROWS_OF_A_PAGE = 6
# A width, or a width and a height, in inches.
Size = float | tuple[float, float] | None
GivenAxes = Axes | Sequence[Axes] | None
# Narrower figures get the small font, as for one column of a journal.
_WIDE = 4.5
_FONT = 9.0
_SMALL_FONT = 7.0
_LEAST_FONT = 5.5
# Text gives way before a panel gets lower than this.
_WANTED_HEIGHT = 1.1
_LINE = 1.3 / 72
_MOST_LAYOUTS = 3
# Of a figure of given height, heading and legend are first granted this share, and at most these inches.
_SHARE_AROUND = 0.5
_MOST_AROUND = 1.5
# Of the user's own axes, a legend takes at most this share.
_MOST_SHARE_BELOW = 0.6


class Shape(NamedTuple):
    """The inches that a kind of panel takes."""

    # To the left of each panel or, if they share their ticks, of each row.
    margin: float = 0.7
    shares_ticks: bool = False
    aspect: float = 0.8
    least_width: float = 1.1
    least_height: float = 0.75

    def width_of(self, panel: float, columns: int) -> float:
        return (panel + 0.15) * columns + self.margin * (1 if self.shares_ticks else columns)


def is_one_axes(ax: GivenAxes) -> bool:
    return isinstance(ax, Axes)


def _checked(size: Size) -> tuple[float | None, float | None]:
    if size is None:
        return None, None
    sides = np.ravel(size)
    if sides.dtype.kind not in "fiu" or len(sides) not in (1, 2) or not ((sides >= 1) & (sides <= 100)).all():
        raise SweepError(f"size: {size!r} is no size. Give a width, or (width, height), of 1 to 100 inches.")
    return float(sides[0]), float(sides[1]) if len(sides) > 1 else None


def _label(part: xr.Dataset, dim: str) -> str:
    if dim == "sample":
        return ", ".join(setting_label("t", time) for time in np.unique(part.time))
    return setting_label(dim, part[dim])


def _thinned(counts: dict[str, int], most: int) -> dict[str, int]:
    counts = dict(counts)
    while math.prod(counts.values()) > most:
        widest = max(
            counts, key=lambda dim: (counts[dim] > 1, is_numeric(dim) or dim == "scheme", counts[dim])
        )
        counts[widest] = min(counts[widest] - 1, most)
    return counts


def _sampled(dataset: xr.Dataset, counts: dict[str, int], preferred: xr.DataArray | None) -> xr.Dataset:
    """Keep so many values of each dimension, those with a preferred panel first.

    They are spread along numbers and times, and are the first of named things.
    """
    mask = xr.DataArray(True) if preferred is None else preferred.compute()
    for dim, count in counts.items():
        is_preferred = np.broadcast_to(mask.any(set(mask.dims) - {dim}), dataset.sizes[dim])
        among = np.argsort(~is_preferred, kind="stable")[: max(count, is_preferred.sum())]
        places = spread(len(among), count) if is_numeric(dim) or dim == "sample" else list(range(count))
        kept = {dim: np.sort(among[places])}
        dataset = dataset.isel(kept)
        mask = mask.isel(kept, missing_dims="ignore")
    return dataset


def _settings(part: xr.Dataset, dims: Sequence[str]) -> list[str]:
    """Label the one value of each of these dimensions. A scheme without θ gets none."""
    uses_theta = "scheme" not in part.coords or any_has_theta(part)
    return [_label(part, dim) for dim in dims if dim != "theta" or uses_theta]


def _distinct_places(dataset: xr.Dataset, dims: Sequence[str]) -> list[dict[str, int]]:
    """List each combination of places along these dimensions. A scheme without θ gets one of that axis."""
    places = itertools.product(*(range(dataset.sizes[dim]) for dim in dims))
    by_name = (dict(zip(dims, place, strict=True)) for place in places)
    if "theta" not in dims or "scheme" not in dims:
        return list(by_name)
    have_theta = [has_theta(dataset, name) for name in dataset.scheme.values]
    return [place for place in by_name if have_theta[place["scheme"]] or not place["theta"]]


class Panels:
    """One panel for each combination of the dimensions that are not drawn `within` a panel.

    They go into the user's axes, or into a new figure. One of given height shows as many as fit,
    and takes the `preferred` ones where it can.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        within: Sequence[str],
        ax: GivenAxes,
        size: Size,
        title: str | None,
        shape: Shape | None = None,
        most: int = MOST_PANELS,
        preferred: xr.DataArray | None = None,
    ) -> None:
        self.shape = shape or Shape()
        self.title = title
        self.width, self.height = _checked(size)
        self.given = [] if ax is None else list(np.ravel(np.array(ax, object)))
        if self.given and size is not None:
            raise SweepError("size: is for a new figure. Give either ax or size.")
        if self.given:
            self.width = self._inches(self.given[0])[0] + self.shape.margin
        self.font = _SMALL_FONT if (self.width or _WIDE) < _WIDE else _FONT
        scale = self.font / _FONT
        self.shape = self.shape._replace(
            margin=self.shape.margin * scale, least_height=self.shape.least_height * scale
        )
        in_order = [*cell_dims(dataset.dims), *sorted(dataset.dims, key=lambda dim: dim == "sample")]
        every = {str(d): dataset.sizes[d] for d in in_order if d in dataset.dims and d not in within}
        counts = every if self.given else _thinned(every, min(most, self._room()))
        self.varying = [dim for dim in counts if counts[dim] > 1]
        if across := [dim for dim in self.varying if 3 <= counts[dim] <= 5]:
            self.varying.sort(key=lambda dim: dim == across[-1])
        self.dataset = _sampled(dataset, counts, preferred)
        self.places = _distinct_places(self.dataset, self.varying)
        self.count = len(self.places)
        if self.given and self.count != len(self.given):
            along = f", along {' and '.join(self.varying)}" if self.varying else ""
            raise SweepError(
                f"ax: {len(self.given)} given, but the selection's panels are {self.count}{along}. "
                "Select one with ds.sel(...), or give a list of as many axes."
            )
        fixed = [dim for dim in counts if counts[dim] == 1]
        self.dataset = self.dataset.squeeze(fixed).compute()
        self.caption = _settings(self.dataset, fixed)
        if counts != every:
            self.caption.append(f"{self.count} of {len(_distinct_places(dataset, list(every)))} panels")
        self.columns = self._columns(counts[self.varying[-1]] if self.varying else 1)

    @staticmethod
    def _inches(axes: Axes) -> tuple[float, float]:
        return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi

    def _most_columns(self) -> int:
        fitting = (
            k for k in range(1, 7) if self.shape.width_of(self.shape.least_width, k) <= (self.width or 99)
        )
        return max(fitting, default=1)

    def _room(self) -> int:
        if self.height is None:
            return self._most_columns() * (_ROWS_OF_A_PAGE if self.width else 2 * MOST_PANELS)
        free = self.height - min(_SHARE_AROUND * self.height, _MOST_AROUND)
        return self._most_columns() * max(1, int(free / (self.shape.least_height + 7 * _LINE * self.font)))

    def _columns(self, last: int) -> int:
        """Keep the last dimension along the rows, if that fits."""
        usual = last * 2 if last == 2 and self.count % 4 == 0 else last if last <= 5 else 4
        if self.given:
            return 1
        least = math.ceil(self.count / (self._room() // self._most_columns()))
        return min(max(usual, least), self._most_columns(), self.count)

    def is_left(self, number: int) -> bool:
        return number % self.columns == 0

    def is_lowest(self, number: int) -> bool:
        return bool(self.given) or number >= self.count - self.columns

    def _text_around(self, heading: str, width: float, free: float) -> tuple[str, FittedLegend | None, float]:
        """Fit the heading and the legend, and return them with their height.

        To leave `free` inches, the heading keeps only the settings, and then the legend's font shrinks.
        """
        font = self.font
        lines = [wrapped(heading, width - 0.15, font + 1), listed(self.caption, width - 0.15, font + 1)]
        if self.title is not None:
            lines = ["", wrapped(self.title, width - 0.15, font + 1) if self.title else ""]
        for first, size in ((0, font - 0.5), (1, font - 0.5), (1, font - 1), (1, _LEAST_FONT)):
            text = "\n".join(filter(None, lines[first:]))
            legend = FittedLegend.of(self.legend, width - 0.1, size) if self.legend else None
            height = len(text.splitlines()) * _LINE * (font + 1) + (legend.height if legend else 0) + 0.1
            if height <= free:
                break
        return text, legend, height

    def _new_axes(self, heading: str) -> list[Axes]:
        shape = self.shape
        rows = math.ceil(self.count / self.columns)
        width = self.width or shape.width_of({1: 4.5, 2: 2.8}.get(self.columns, 2.3), self.columns)
        self._panel_width = panel = (width - shape.width_of(0, self.columns)) / self.columns
        title = max(len(self._title(own, panel).splitlines()) for own in self._titles)
        labels = (rows * (title + 0.8) + 2.6 * (1 if shape.shares_ticks else rows)) * _LINE * self.font
        free = (self.height or math.inf) - labels - rows * max(shape.least_height, _WANTED_HEIGHT)
        text, legend, around = self._text_around(heading, width, free)
        least = around + labels + rows * shape.least_height
        if panel < shape.least_width / 2 or least > (self.height or least):
            wider = max(width, shape.width_of(shape.least_width, 1))
            raise SweepError(
                f"size: too small for this selection and its legend. Give ({wider:.1f}, {least + 0.1:.1f}) "
                "or more, or only a width."
            )
        height = self.height or max(around + labels + rows * min(panel * shape.aspect, 3.0), least)
        figure = PaperFigure((width, height), layout="constrained")
        if text:
            figure.suptitle(text, fontsize=self.font + 1)
        if legend:
            figure.legend(loc="outside lower center", **legend.options)
        grid = figure.add_gridspec(rows, self.columns)
        return [figure.add_subplot(grid[number]) for number in range(self.count)]

    def _title(self, lines: list[list[str]], inches: float) -> str:
        return "\n".join(listed(labels, inches, self.font - 0.5) for labels in lines if labels)

    def draw(
        self, heading: str, legend: Sequence[Any], notes: Callable[[xr.Dataset], list[str]] = lambda _: []
    ) -> Iterator[tuple[Axes, xr.Dataset]]:
        """Yield each panel's axes with its data. `notes` gives a further line of a panel's title."""
        parts = [self.dataset.isel(place) for place in self.places]
        self._titles = [[_settings(part, self.varying), notes(part)] for part in parts]
        if self.given and self.title:
            self._titles[0].insert(0, [self.title])
        self.legend = legend
        self.axes = self.given or self._new_axes(heading)
        for axes, part in zip(self.axes, parts, strict=True):
            axes.tick_params(labelsize=self.font - 1, length=2.5, pad=2)
            yield axes, part

    def _fit_texts(self, sizes: Sequence[tuple[float, float]]) -> bool:
        """Wrap titles and labels to panels of these sizes, and tell whether any has gained or lost a line."""
        has_changed = False
        for axes, title, (width, height) in zip(self.axes, self._titles, sizes, strict=True):
            texts = {
                axes.title: self._title(title, width),
                axes.xaxis.label: wrapped(axes.get_xlabel().replace("\n", " "), width + 0.1, self.font),
                axes.yaxis.label: wrapped(axes.get_ylabel().replace("\n", " "), height + 0.2, self.font),
            }
            for artist, text in texts.items():
                has_changed |= text.count("\n") != artist.get_text().count("\n")
                artist.set(text=text, fontsize=self.font - 0.5 * (artist is axes.title))
        return has_changed

    def _lay_out(self, figure: Figure) -> None:
        """Run the layout until the text and the panels' sizes agree, and then keep it."""
        engine = ConstrainedLayoutEngine(w_pad=0.05, h_pad=0.03, wspace=0, hspace=0)
        has_fixed_aspect = any(axes.get_aspect() != "auto" for axes in self.axes)
        self._fit_texts([(self._panel_width, self._panel_width)] * self.count)
        for turn in range(_MOST_LAYOUTS):
            engine.execute(figure)
            is_last = turn == _MOST_LAYOUTS - 1
            if is_last or not (self._fit_texts(list(map(self._inches, self.axes))) or has_fixed_aspect):
                break
        figure.set_layout_engine(None)

    def _thin_ticks(self) -> None:
        for axes in self.axes:
            for axis, inches in zip((axes.xaxis, axes.yaxis), self._inches(axes), strict=True):
                if len(labels := axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))) > 1:
                    size = self.font - 1
                    along = [inches_of(own, size) if axis is axes.xaxis else size / 72 for own in labels]
                    thin_out(axis, inches, along)

    def _legend_below(self, axes: Axes) -> None:
        """Put the legend under the user's axes. Without a layout engine, these give up the room for it."""
        figure = axes.get_figure(root=True)
        below = 3.2 * _LINE * self.font
        assert figure is not None
        width, height = self._inches(axes)
        fitted = FittedLegend.of(self.legend, width, self.font - 0.5)
        if fitted.height > _MOST_SHARE_BELOW * height:
            fitted = FittedLegend.of(self.legend, width, _LEAST_FONT)
        if figure.get_layout_engine() is None:
            box = axes.get_position()
            share = min(_MOST_SHARE_BELOW, (fitted.height + 0.15) / height)
            axes.set_position((box.x0, box.y0 + share * box.height, box.width, (1 - share) * box.height))
            axes.set_in_layout(True)
        anchor = axes.transAxes + ScaledTranslation(0, -below, figure.dpi_scale_trans)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=anchor, **fitted.options)

    def finished(self) -> Figure:
        """Fit all text, and return the figure. A new one is laid out here, and not in each `savefig`."""
        if self.given and self.legend:
            self._legend_below(self.axes[-1])
        figure = self.axes[0].get_figure(root=True)
        assert figure is not None
        if self.given:
            self._fit_texts(list(map(self._inches, self.axes)))
        else:
            self._lay_out(figure)
        self._thin_ticks()
        return figure
