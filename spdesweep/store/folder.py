"""Where things are in a sweep's folder. Light enough to import from a Snakefile."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from spdesweep.errors import SweepError
from spdesweep.files import replacing, try_lock
from spdesweep.version import FORMAT_VERSION

INTERNAL_GROUP = "internal"
# The rules that list their outputs with checksums, in the order in which they run, and the name of each list.
MANIFESTS = {"collect": "collected", "aggregate": "aggregated", "figures": "drawn", "page": "reported"}


def read_attributes(store: Path) -> dict[str, Any]:
    """Return a store's root attributes, or their spare copy; empty if there is no store."""
    if not store.exists():
        return {}
    for group in (store, store / INTERNAL_GROUP):
        with suppress(OSError, ValueError, KeyError, TypeError):
            attributes = json.loads((group / "zarr.json").read_text(encoding="utf-8"))["attributes"]
            found = int(attributes["format_version"])
            break
    else:
        fix = "Run the sweep again to mend it" if store.name == "regions.zarr" else "Move it away"
        raise SweepError(f"{store}: not a spdesweep store, or its zarr.json is damaged. {fix}.")
    if found > FORMAT_VERSION:
        raise SweepError(
            f"{store}: has format_version {found}, and this spdesweep reads up to {FORMAT_VERSION}. "
            "Upgrade spdesweep, or give the sweep another name."
        )
    return dict(attributes)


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
    def answer_file(self) -> Path:
        return self.work / "answer" / "answer.txt"

    def answer(self) -> str:
        """Read the answer for the terminal, which is empty until there is a report."""
        if not (self.manifest("page").exists() and self.answer_file.exists()):
            return ""
        text = self.answer_file.read_text(encoding="utf-8", errors="replace")
        return f"{self.path.name}:\n{text}\nThe report: {self.path / 'report.html'}\n"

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

    def is_claimed(self) -> bool:
        """Tell whether a run is at work here, without making any file."""
        if not self.lock("run").exists():
            return False
        if handle := try_lock(self.lock("run")):
            handle.close()
        return handle is None

    def claim(self) -> BinaryIO:
        """Exclude other runs for as long as the returned file is open."""
        if handle := try_lock(self.lock("run")):
            return handle
        raise SweepError(
            f"{self.path}: another run is at work here. Wait for it to end, or rename this sweep."
        )
