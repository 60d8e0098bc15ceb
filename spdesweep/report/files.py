"""A figure of the gallery, as PNG and PDF."""

from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import FigureCanvasPdf
from matplotlib.figure import Figure
from PIL import Image

from spdesweep.report import curves, fields, maps, steps, studies
from spdesweep.report.gallery import Picture
from spdesweep.report.sketch import Sketch

_DPI = 130
_SKETCHED: dict[str, Any] = {"region_map": maps.draw_maps, "decay": curves.draw_decay}
_OTHERS: dict[str, Any] = {
    draw.__name__: draw
    for draw in (fields.paths, steps.safe_steps, studies.errors, studies.invariant_measure)
}


def figure_of(picture: Picture, cells: xr.Dataset) -> Figure:
    if picture.kind in _OTHERS:
        return _OTHERS[picture.kind](cells, **picture.options)
    _SKETCHED[picture.kind](sketch := Sketch(), cells, **picture.options)
    return sketch.finished()


def save(picture: Picture, cells: xr.Dataset, into: Path) -> None:
    figure = figure_of(picture, cells)
    figure.set_dpi(_DPI)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = Image.frombuffer("RGBX", canvas.get_width_height(), canvas.buffer_rgba(), "raw", "RGBX", 0, 1)
    pixels.convert("RGB").save(into / f"{picture.name}.png", compress_level=2, dpi=(_DPI, _DPI))
    FigureCanvasPdf(figure).print_pdf(into / f"{picture.name}.pdf", metadata={"CreationDate": None})
