"""A list of the files that a stage left, by which a later run knows that they are whole."""

import json
import zlib
from collections.abc import Sequence
from pathlib import Path

from spdesweep.files import files_under, replacing

SEALED_STAGES = ("aggregated", "drawn", "reported")
# Beyond this much, a file with its old size and time is taken to be whole.
_ALWAYS_READ_BYTES = 200_000_000


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while piece := file.read(2**24):
            total = zlib.crc32(piece, total)
    return total


def write_seal(seal: Path, root: Path, parts: Sequence[Path]) -> None:
    files = [
        file
        for part in parts
        for file in ([part] if part.is_file() else map(part.joinpath, files_under(part)))
    ]
    entries = {
        file.relative_to(root).as_posix(): (file.stat().st_size, file.stat().st_mtime_ns, _checksum(file))
        for file in files
    }
    with replacing(seal) as scratch:
        scratch.write_text(json.dumps(entries))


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
