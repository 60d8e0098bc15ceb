"""Where things are in a sweep's folder. Light enough to import from a Snakefile."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from spdesweep.errors import SweepError
from spdesweep.files import try_lock
from spdesweep.version import FORMAT_VERSION


def read_attributes(store: Path) -> dict[str, Any]:
    """A store's root attributes; empty if there is no store."""
    if not store.exists():
        return {}
    try:
        attributes = json.loads((store / "zarr.json").read_text(encoding="utf-8"))["attributes"]
        found = int(attributes["format_version"])
    except (OSError, ValueError, KeyError):
        raise SweepError(
            f"{store}: not a spdesweep store, or its zarr.json is damaged. Move it away."
        ) from None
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
    def refined(self) -> Path:
        return self.path / "refined"

    @property
    def work(self) -> Path:
        return self.path / ".work"

    @property
    def parts(self) -> Path:
        """Checkpoints and finished batches of cells that are not yet in the store."""
        return self.work / "parts"

    @property
    def markers(self) -> Path:
        """What Snakemake takes for the outputs of planning and simulation, in a folder for each config."""
        return self.work / "markers"

    def lock(self, name: str) -> Path:
        return self.work / "locks" / name

    def holds(self, digest: str) -> bool:
        return read_attributes(self.store).get("digest") == digest

    def claim(self) -> BinaryIO:
        """Exclude other runs for as long as the returned file is open."""
        if handle := try_lock(self.lock("run")):
            return handle
        raise SweepError(
            f"{self.path}: another run is at work here. Wait for it to end, or rename this sweep."
        )
