"""A stand-in for a Figure and its Axes, for the maps and curves that a sweep draws by the dozen.

Matplotlib spends most of a figure's time on building ticks and laying out text. Here a tick is a number and
a text, and each text is measured and outlined once. It has just the methods that those figures call.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, Bbox, TransformedBbox

from spdesweep.report.panels import FONT_SIZE, TICK_FONT_SIZE

# Lengths are in points, and are Matplotlib's defaults.
_TICK, _TITLE_PAD, _LINE_WIDTH = 3.5, 6.0, 0.8
# In font sizes.
_ASCENT, _DESCENT, _LEADING, _LEGEND_ROW, _LEGEND_HANDLE = 0.76, 0.24, 1.2, 1.5, 2.6
_SHARES = {"left": 0.0, "center": 0.5, "right": 1.0, "bottom": 0.0, "top": 1.0}


@lru_cache(maxsize=16)
def _font(size: float) -> FontProperties:
    return FontProperties(size=size)


@lru_cache(maxsize=4096)
def _outline(text: str, size: float) -> tuple[Path, float]:
    """And the width."""
    corners, codes = text_to_path.get_text_path(_font(size), text)
    width = text_to_path.get_text_width_height_descent(text, _font(size), False)[0]
    return Path(np.reshape(corners, (-1, 2)) * (size / text_to_path.FONT_SCALE), codes), width


class _Label(NamedTuple):
    x: float
    y: float
    text: str
    size: float
    ha: str = "center"
    va: str = "center"
    color: str = "k"
    is_upright: bool = False

    def draw(self, renderer: Any, gc: Any, scale: float) -> None:
        lines, size = self.text.split("\n"), self.size
        height = size * (_ASCENT + _DESCENT + _LEADING * (len(lines) - 1))
        gc.set_foreground(self.color)
        for number, line in enumerate(lines):
            if not line.strip():
                continue
            outline, width = _outline(line, size)
            along = -_SHARES[self.ha] * width
            across = (1 - _SHARES[self.va]) * height - size * (_ASCENT + _LEADING * number)
            x, y = (self.x - across, self.y + along) if self.is_upright else (self.x + along, self.y + across)
            if isinstance(renderer, RendererAgg):
                cosine, sine = (0, scale) if self.is_upright else (scale, 0)
                place = Affine2D.from_values(cosine, sine, -sine, cosine, round(x * scale), round(y * scale))
                renderer.draw_path(gc, outline, place, gc.get_rgb())
            else:
                renderer.draw_text(gc, x * scale, y * scale, line, _font(size), 90 * self.is_upright)


class _Axis:
    def __init__(self) -> None:
        self.ticks, self.label, self.label_place = list[tuple[float, str]](), "", (0.0, 0.0)
        self.is_visible = True

    def set_ticks(self, places: Sequence[float], labels: Sequence[str]) -> None:
        self.ticks = list(zip(places, labels, strict=True))

    def set_label_text(self, text: str) -> None:
        self.label = text

    def set_label_coords(self, x: float, y: float) -> None:
        self.label_place = x, y

    def set_visible(self, is_visible: bool) -> None:
        self.is_visible = is_visible


class _Panel:
    def __init__(self, corner: np.ndarray, size: np.ndarray) -> None:
        self.corner, self.size, self.limits = corner, size, np.array([[0.0, 1.0]] * 2)
        self.xaxis, self.yaxis, self.title = _Axis(), _Axis(), ""
        self.artists, self.texts = list[Artist](), list[_Label]()

    def set_title(self, title: str, y: float) -> None:
        self.title = title

    def set(self, xlim: tuple[float, float], ylim: tuple[float, float]) -> None:
        self.limits = np.array([xlim, ylim])

    def add_artist(self, artist: Artist) -> None:
        self.artists.append(artist)

    def text(self, x: float, y: float, text: str, fontsize: float, clip_on: bool, **look: Any) -> None:
        self.texts.append(_Label(x, y, text, fontsize, **look))

    def lay_out(self, sheet: "_Sheet") -> None:
        factor = self.size / np.diff(self.limits).ravel()
        origin, box = self.corner - factor * self.limits[:, 0], Bbox([self.corner, self.corner + self.size])
        sheet.place(
            sorted(self.artists, key=Artist.get_zorder), Affine2D().scale(*factor).translate(*origin), box
        )
        for label in self.texts:
            x, y = origin + factor * label[:2]
            sheet.labels.append(label._replace(x=x, y=y))
        (left, bottom), (right, top) = box.get_points()
        sheet.strokes.append([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)])
        raised = top + _TITLE_PAD - _DESCENT * FONT_SIZE
        sheet.labels.append(_Label((left + right) / 2, raised, self.title, FONT_SIZE, va="bottom"))
        for is_y, axis in enumerate((self.xaxis, self.yaxis)):
            if not axis.is_visible:
                continue
            x, y = self.corner + self.size * axis.label_place
            sheet.labels.append(
                _Label(x, y, axis.label, FONT_SIZE, "center", ("top", "bottom")[is_y], "k", is_y > 0)
            )
            for value, text in axis.ticks:
                at = origin[is_y] + factor[is_y] * value
                on, off, beyond = (
                    (left - k * _TICK, at) if is_y else (at, bottom - k * _TICK) for k in range(3)
                )
                sheet.strokes.append([on, off])
                aligned = ("right", "center") if is_y else ("center", "top")
                sheet.labels.append(_Label(*beyond, text, TICK_FONT_SIZE, *aligned))


class _Sheet(Artist):
    """All that a sketch shows, in points."""

    def __init__(self, figure: Figure) -> None:
        super().__init__()
        self.to_pixels, self.owner = Affine2D().scale(1 / 72) + figure.dpi_scale_trans, figure
        self.artists, self.labels, self.strokes = list[Artist](), list[_Label](), list[Any]()

    def place(self, artists: Sequence[Artist], to_points: Affine2D, box: Bbox | None = None) -> None:
        transform, clip = to_points + self.to_pixels, box and TransformedBbox(box, self.to_pixels)
        for artist in artists:
            artist.set_figure(self.owner)
            artist.set_transform(transform)
            artist.set_clip_box(clip)
        self.artists += artists

    def draw(self, renderer: RendererBase) -> None:
        for artist in self.artists:
            artist.draw(renderer)
        gc = renderer.new_gc()
        gc.set_linewidth(_LINE_WIDTH)
        gc.set_capstyle("projecting")
        corners = [corner for stroke in self.strokes for corner in stroke]
        codes = [Path.LINETO if index else Path.MOVETO for s in self.strokes for index in range(len(s))]
        renderer.draw_path(gc, Path(corners, codes), self.to_pixels)
        gc.set_linewidth(0)
        gc.set_snap(False)
        for label in self.labels:
            label.draw(renderer, gc, self.owner.dpi / 72)
        gc.restore()


class Sketch:
    def __init__(self) -> None:
        self._figure, self._panels = Figure(), list[_Panel]()
        self._sheet, self._size = _Sheet(self._figure), np.ones(2)

    def set_size_inches(self, width: float, height: float) -> None:
        self._figure.set_size_inches(width, height)
        self._size = 72 * np.array([width, height])

    def text(self, x: float, y: float, text: str, ha: str, va: str, fontsize: float) -> None:
        self._sheet.labels.append(_Label(x * self._size[0], y * self._size[1], text, fontsize, ha, va))

    def add_axes(self, box: Sequence[float]) -> _Panel:
        self._panels.append(_Panel(self._size * box[:2], self._size * box[2:]))
        return self._panels[-1]

    def legend(self, handles: Sequence[Line2D | Patch], ncols: int, **_: Any) -> None:
        """At the lower centre, filled a column at a time."""
        columns = np.array_split(np.arange(len(handles)), ncols)
        texts, handle = [str(entry.get_label()) for entry in handles], _LEGEND_HANDLE * FONT_SIZE
        widths = [
            handle + 2.8 * FONT_SIZE + max(_outline(texts[i], FONT_SIZE)[1] for i in c) for c in columns
        ]
        left = (self._size[0] - sum(widths)) / 2 + FONT_SIZE
        for column, width in zip(columns, widths, strict=True):
            for row, index in enumerate(column):
                y = FONT_SIZE * (1.4 + _LEGEND_ROW * (math.ceil(len(handles) / ncols) - 1 - row))
                if isinstance(entry := handles[index], Line2D):
                    entry.set_data([0, handle / 2, handle], [0, 0, 0])
                    entry.set_markevery([1])
                else:
                    entry = Rectangle((0, -0.35 * FONT_SIZE), handle, 0.7 * FONT_SIZE)
                    entry.update_from(handles[index])
                self._sheet.place([entry], Affine2D().translate(left, y))
                self._sheet.labels.append(
                    _Label(left + handle + 0.8 * FONT_SIZE, y, texts[index], FONT_SIZE, "left")
                )
            left += width

    def finished(self) -> Figure:
        for panel in self._panels:
            panel.lay_out(self._sheet)
        self._figure.add_artist(self._sheet)
        return self._figure
