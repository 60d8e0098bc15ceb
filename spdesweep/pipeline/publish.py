"""The figures and the report of a sweep's folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from spdesweep.files import locked, replacing
from spdesweep.processes import Helpers
from spdesweep.report.answer import Answer
from spdesweep.report.gallery import Picture, pictures
from spdesweep.report.page import render_page
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.opening import open_stores
from spdesweep.sweep.seal import making

DRAWING_MODULES = ["spdesweep.report.files"]


def results_in(folder: Folder) -> xr.Dataset:
    """With all but the curves in memory."""
    dataset = open_stores(folder.store, folder.regions, curves_in_dask=False)
    for variable in dataset.variables.values():
        if "sample" not in variable.dims:
            variable.load()
    return dataset


def _cells_of(picture: Picture, dataset: xr.Dataset) -> xr.Dataset:
    """A curve that is not loaded would take its whole store along to the helper."""
    wanted = {"decay": ("log_ms_gap", "log_ms_gap_se"), "paths": ("u_path", "y_path")}.get(picture.kind, ())
    unused = [name for name, values in dataset.items() if "sample" in values.dims and name not in wanted]
    cells = dataset.drop_vars(unused).isel(picture.selection)
    return cells if picture.kind == "paths" else cells.load()


def _draw(picture: Picture, cells: xr.Dataset, into: Path) -> None:
    from spdesweep.report.files import save  # The report does without matplotlib.

    save(picture, cells, into)


@contextmanager
def drawing(folder: Folder, dataset: xr.Dataset, helpers: Helpers) -> Iterator[None]:
    """The helpers draw the figures while the block runs."""
    with locked(folder.lock("drawn")), making(folder, "drawn") as ready:
        (ready / "figures").mkdir()
        calls = ((p, _cells_of(p, dataset), ready / "figures") for p in pictures(dataset))
        drawn = helpers.map(_draw, calls)
        yield
        list(drawn)


def write_report(folder: Folder, dataset: xr.Dataset) -> None:
    """And the answer as text, for the terminal."""
    answer = Answer.of(dataset)
    with locked(folder.lock("reported")), making(folder, "reported", folder.answer_file.parent) as ready:
        texts = {ready / "report.html": render_page(dataset, answer), folder.answer_file: answer.as_text()}
        for path, text in texts.items():
            with replacing(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
