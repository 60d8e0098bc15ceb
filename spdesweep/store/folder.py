"""Where things are in a sweep's folder. Light enough to import from a Snakefile."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from spdesweep.errors import SweepError
from spdesweep.files import replacing
from spdesweep.locks import is_locked, locked, try_lock
from spdesweep.store.attributes import read_attributes

# The rules that list their outputs with checksums, in the order in which they run, and the name of each list.
MANIFESTS = {"collect": "collected", "aggregate": "aggregated", "figures": "drawn", "page": "reported"}


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def store(self) -> Path:
        return self.path / "sweep.zarr"

    @property
    def regions(self) -> Path:
        return self.path / "regions.zarr"

    @property
    def set_aside(self) -> Path:
        return self.path / "set_aside"

    @property
    def records(self) -> Path:
        return self.path / "records"

    @property
    def work(self) -> Path:
        return self.path / ".work"

    @property
    def checkpoints(self) -> Path:
        return self.work / "checkpoints"

    @property
    def markers(self) -> Path:
        """Return the folder of the markers that Snakemake takes for the outputs of each config's rules."""
        return self.work / "markers"

    @property
    def search_file(self) -> Path:
        """Return the file of the steps and meshes that a search has come to."""
        return self.work / "search.json"

    @property
    def answer_file(self) -> Path:
        return self.work / "answer" / "answer.txt"

    def answer(self, seen_from: Path) -> str:
        """Read the answer for the terminal, which is empty until there is a report."""
        if not (self.manifest("page").exists() and self.answer_file.exists()):
            return ""
        text = self.answer_file.read_text(encoding="utf-8", errors="replace")
        report = self.path / "report.html"
        if report.is_relative_to(seen_from):
            report = report.relative_to(seen_from)
        return f"{self.path.name}:\n{text}\nThe report: {report}\n"

    def manifest(self, rule: str) -> Path:
        return self.markers / MANIFESTS[rule]

    def stores_set_aside(self) -> list[Path]:
        return sorted(self.set_aside.glob("[!.]*.zarr"))

    def has_errors(self) -> bool:
        """Tell whether any work ended in error, or left no result that could be read."""
        return any(self.records.glob("error-*.npz")) or bool(self.failures())

    def forget_errors(self) -> None:
        """Delete the records of errors, so that their work is tried again."""
        for path in [*self.records.glob("error-*.npz"), self.work / "failures.json"]:
            path.unlink(missing_ok=True)

    def note_unfinished(self, is_unfinished: bool) -> None:
        if is_unfinished:
            (self.work / "unfinished").touch()
        else:
            (self.work / "unfinished").unlink(missing_ok=True)

    def is_unfinished(self) -> bool:
        """Tell whether a time limit had left work undone at the last aggregation."""
        return (self.work / "unfinished").exists()

    def note_failures(self, reasons: list[str]) -> None:
        with replacing(self.work / "failures.json") as scratch:
            scratch.write_text(json.dumps(reasons))

    def failures(self) -> list[str]:
        """Read why cells had no verdict at the last aggregation."""
        try:
            return list(json.loads((self.work / "failures.json").read_text()))
        except (FileNotFoundError, ValueError):
            return []

    def lock(self, name: str) -> Path:
        return self.work / "locks" / name

    def holds(self, digest: str) -> bool:
        return read_attributes(self.store).get("digest") == digest

    def check_store(self, digest: str) -> None:
        if not self.holds(digest):
            raise SweepError(
                f"{self.store}: was removed, or replanned by a run of another config. Run again."
            )

    @contextmanager
    def locked_store(self, digest: str, shared: bool = False) -> Iterator[None]:
        """Lock the store, which must still be that of the config with this digest."""
        with locked(self.lock("store"), shared):
            self.check_store(digest)
            yield

    def is_claimed(self) -> bool:
        """Tell whether a run is at work here."""
        return is_locked(self.lock("run"))

    def claim(self) -> BinaryIO:
        """Exclude other runs for as long as the returned file is open."""
        try:
            handle = try_lock(self.lock("run"))
            # The lock's file may be left from a time when the folder could be written to.
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise SweepError(
                f"{self.path}: cannot be written to ({error.strerror}). Mend that, or put the results "
                "elsewhere: --directory on the command line, results= in Python."
            ) from None
        if handle is None:
            raise SweepError(
                f"{self.path}: another run is at work here. Wait for it to end, or rename this sweep."
            )
        return handle
