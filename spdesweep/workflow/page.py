"""The rule `page`."""

import logging
import os

from spdesweep.activity import note_activity
from spdesweep.files import replacing
from spdesweep.locks import locked
from spdesweep.report.html.page import render_page
from spdesweep.report.text.answer import Answer
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import write_manifest
from spdesweep.store.opening import open_for_report
from spdesweep.workflow.messages import ANSWER_COMES_LATER

log = logging.getLogger(__name__)


def page(folder: Folder) -> None:
    """Write report.html, and the answer as text for the terminal."""
    note_activity(f"{folder.path.name}: writing the report")
    with locked(folder.lock("page")):
        folder.manifest("page").unlink(missing_ok=True)
        dataset = open_for_report(folder)
        answer, report = Answer.of(dataset), folder.path / "report.html"
        for path, text in ((report, render_page(dataset, answer)), (folder.answer_file, answer.as_text())):
            with replacing(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
        write_manifest(folder, dataset.attrs["digest"], "page", report, folder.answer_file)
    log.debug(f"wrote {report}: {report.stat().st_size / 1e6:.2f} MB")


def tell_answer(folder: Folder) -> None:
    """Log the answer. `spdesweep run` prints it itself, after all else."""
    log.log(logging.DEBUG if ANSWER_COMES_LATER in os.environ else logging.INFO, folder.answer().rstrip())
