"""The figures and the report of a sweep's folder."""

import shutil
from pathlib import Path

from spdesweep.files import discard_folder, locked, replacing
from spdesweep.processes import call_each
from spdesweep.report.answer import Answer
from spdesweep.report.gallery import Picture, pictures
from spdesweep.report.page import render_page
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.opening import open_stores
from spdesweep.sweep.seal import write_seal

_PICTURES_A_PROCESS = 4


def _draw(folder: Folder, share: list[Picture], into: Path) -> None:
    from spdesweep import plot  # The report does without matplotlib.

    dataset = open_stores(folder.store, folder.regions, curves_in_dask=False)
    for picture in share:
        figure = getattr(plot, picture.kind)(dataset.isel(picture.selection), **picture.options)
        figure.savefig(into / f"{picture.name}.png", dpi=130, pil_kwargs={"compress_level": 3})
        figure.savefig(into / f"{picture.name}.pdf", metadata={"CreationDate": None})


def write_figures(folder: Folder, processes: int) -> None:
    with locked(folder.lock("figures")):
        scratch, wanted = (
            folder.work / "figures",
            pictures(open_stores(folder.store, folder.regions, curves_in_dask=False)),
        )
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        count = max(1, min(processes, len(wanted) // _PICTURES_A_PROCESS))
        call_each(_draw, [(folder, wanted[index::count], scratch) for index in range(count)], count)
        discard_folder(folder.path / "figures", folder.work / "old-figures")
        scratch.rename(folder.path / "figures")
        write_seal(folder.seal("drawn"), folder.path, [folder.path / "figures"])


def write_report(folder: Folder) -> None:
    """And the answer as text, for the terminal."""
    dataset = open_stores(folder.store, folder.regions, curves_in_dask=False)
    answer, page = Answer.of(dataset), folder.path / "report.html"
    for path, text in ((page, render_page(dataset, answer)), (folder.answer_file, answer.as_text())):
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
    write_seal(folder.seal("reported"), folder.path, [page, folder.answer_file])
