"""A list of the files that a stage left, by which a later run knows that they are whole."""

import json
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spdesweep.files import discard_folder, files_under, locked, replacing
from spdesweep.sweep.folder import Folder

SEALED_STAGES = ("aggregated", "drawn", "reported")
# Beyond this much, a file with its old size and time is taken to be whole.
_ALWAYS_READ_BYTES = 200_000_000


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while piece := file.read(2**24):
            total = zlib.crc32(piece, total)
    return total


def _write(seal: Path, entries: dict[str, Any]) -> None:
    with replacing(seal) as scratch:
        scratch.write_text(json.dumps(entries))


@contextmanager
def making(folder: Folder, stage: str, *besides: Path) -> Iterator[Path]:
    """Yields where the stage's files wait for `deliver`. Its seal covers the folders `besides` too.

    So a stage can run ahead of its rule, before which Snakemake deletes that rule's outputs.
    """
    place = folder.ready / stage
    place.with_suffix(".seal").unlink(missing_ok=True)
    shutil.rmtree(place, ignore_errors=True)
    place.mkdir(parents=True)
    yield place
    files = [part / name for part in (*besides, place) for name in files_under(part)]
    entries = {
        file.relative_to(folder.path).as_posix(): (
            file.stat().st_size,
            file.stat().st_mtime_ns,
            _checksum(file),
        )
        for file in files
    }
    _write(place.with_suffix(".seal"), entries)


def deliver(folder: Folder, stage: str) -> bool:
    """Move the stage's files into place. Returns False if it has left none, or they are not whole."""
    with locked(folder.lock(stage)):
        place = folder.ready / stage
        if broken_files(seal := place.with_suffix(".seal"), folder.path) != []:
            return False
        entries, prefix = json.loads(seal.read_text()), f"{place.relative_to(folder.path).as_posix()}/"
        seal.unlink()
        for path in place.glob("[!.]*"):
            if path.is_dir():
                discard_folder(folder.path / path.name, folder.work / f"old-{path.name}")
            path.replace(folder.path / path.name)
        _write(folder.seal(stage), {name.removeprefix(prefix): entry for name, entry in entries.items()})
        return True


def withdraw(folder: Folder) -> None:
    """Before the stores change."""
    for seal in (folder.seal("aggregated"), *folder.ready.glob("*.seal")):
        seal.unlink(missing_ok=True)


def broken_files(seal: Path, root: Path) -> list[str] | None:
    """Those that are lost or changed, as paths from `root`. None if there is no readable seal."""
    try:
        entries = {name: tuple(map(int, entry)) for name, entry in json.loads(seal.read_text()).items()}
        reads_all = sum(size for size, _, _ in entries.values()) < _ALWAYS_READ_BYTES
    except (OSError, ValueError, TypeError, AttributeError):
        return None

    def is_whole(path: Path, size: int, time: int, checksum: int) -> bool:
        try:
            found = path.stat()
            return found.st_size == size and (
                (found.st_mtime_ns == time and not reads_all) or _checksum(path) == checksum
            )
        except OSError:
            return False

    return [name for name, entry in entries.items() if not is_whole(root / name, *entry)]
