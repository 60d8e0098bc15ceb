"""The rule `page`."""

import logging
import os
from pathlib import Path

from spdesweep.activity import note_activity
from spdesweep.files import replacing
from spdesweep.locks import locked
from spdesweep.report.faults import Faults
from spdesweep.report.html.page import plain_page, render_page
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
        faults = Faults()
        report = folder.path / "report.html"
        answer = Answer.of(dataset, faults)
        whole = plain_page(folder.path.name, answer)
        with faults.spared("the interactive page"):
            whole = render_page(dataset, answer, folder.path / "figures", faults)
        for path, text in ((report, whole), (folder.answer_file, answer.as_text())):
            with replacing(path) as scratch:
                scratch.write_text(text, encoding="utf-8")
        write_manifest(folder, dataset.attrs["digest"], "page", report, folder.answer_file)
    faults.tell(folder.path.name)
    log.debug(f"wrote {report}: {report.stat().st_size / 1e6:.2f} MB")


def tell_answer(folder: Folder) -> None:
    """Log the answer. `spdesweep run` prints it itself, after all else."""
    log.log(
        logging.DEBUG if ANSWER_COMES_LATER in os.environ else logging.INFO,
        folder.answer(Path.cwd()).rstrip(),
    )
