"""Lists of the files that each rule left, by which a later run knows that they are whole."""

import json
import shutil
import zlib
from collections.abc import Iterable
from pathlib import Path

from spdesweep.files import files_under, replacing
from spdesweep.store.folder import MANIFESTS, Folder

# Beyond this much, a file with its old size and time is taken to be whole.
_ALWAYS_READ_BYTES = 200_000_000


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while piece := file.read(2**24):
            total = zlib.crc32(piece, total)
    return total


def _entry(path: Path) -> tuple[int, int, int]:
    found = path.stat()
    return found.st_size, found.st_mtime_ns, _checksum(path)


def write_manifest(folder: Folder, digest: str, rule: str, *outputs: Path) -> None:
    """List these files, and all in these folders, with their sizes, times and checksums.

    They were made from the config with this `digest`. The list includes the file that holds the digest, so
    that it fails under any other config, whatever the files' times.
    """
    with folder.locked_store(digest, shared=True):
        files = [output for output in (folder.store / "zarr.json", *outputs) if output.is_file()]
        files += [output / name for output in outputs for name in files_under(output)]
        entries = {file.relative_to(folder.path).as_posix(): _entry(file) for file in files}
        with replacing(folder.manifest(rule)) as scratch:
            scratch.write_text(json.dumps(entries))


def withdraw_manifests(folder: Folder, rule: str) -> None:
    """Delete the manifests of this rule and of those after it, before their files change."""
    rules = list(MANIFESTS)
    for later in rules[rules.index(rule) :]:
        folder.manifest(later).unlink(missing_ok=True)


def _entries(manifest: Path) -> dict[str, tuple[int, int, int]] | None:
    try:
        listed = json.loads(manifest.read_text()).items()
        return {name: (int(size), int(time), int(checksum)) for name, (size, time, checksum) in listed}
    except (OSError, ValueError, TypeError, AttributeError):
        return None


def listed_records(folder: Folder) -> list[str]:
    """Name the record files that there were when the results were collected."""
    names = _entries(folder.manifest("collect")) or ()
    return [name.removeprefix("records/") for name in names if name.startswith("records/")]


def damaged_files(folder: Folder, rule: str) -> list[str] | None:
    """List a rule's lost or changed files as paths in the folder, or return None if its manifest is lost."""
    if (entries := _entries(folder.manifest(rule))) is None:
        return None
    reads_all = sum(size for size, _, _ in entries.values()) < _ALWAYS_READ_BYTES

    def is_whole(path: Path, size: int, time: int, checksum: int) -> bool:
        try:
            found = path.stat()
            return found.st_size == size and (
                (found.st_mtime_ns == time and not reads_all) or _checksum(path) == checksum
            )
        except OSError:
            return False

    return [name for name, entry in entries.items() if not is_whole(folder.path / name, *entry)]


def amend_manifest(folder: Folder, rule: str, removed: Iterable[Path], added: Iterable[Path]) -> None:
    """Exchange files in a manifest. It keeps its time, as no result has changed."""
    manifest = folder.manifest(rule)
    if (entries := _entries(manifest)) is None:
        return
    for file in removed:
        entries.pop(file.relative_to(folder.path).as_posix(), None)
    entries |= {file.relative_to(folder.path).as_posix(): _entry(file) for file in added}
    with replacing(manifest) as scratch:
        scratch.write_text(json.dumps(entries))
        shutil.copystat(manifest, scratch)
