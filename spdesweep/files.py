"""Files that survive a kill, as a rename is their commit."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def users_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def is_usable_folder(folder: Path) -> bool:
    """Make the folder if need be, and tell whether it can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def files_under(folder: Path) -> list[str]:
    """List files as paths from `folder`, without hidden ones such as half-written files."""
    found = (Path(place, name) for place, _, names in os.walk(folder) for name in names if name[0] != ".")
    return sorted(path.relative_to(folder).as_posix() for path in found)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block ends without error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        flush_to_disk(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def discard_folder(folder: Path, trash: Path) -> None:
    """Delete by way of `trash`, so that a kill leaves no half of the folder under its own name."""
    shutil.rmtree(trash, ignore_errors=True)
    if folder.exists():
        folder.rename(trash)
        shutil.rmtree(trash)


@contextmanager
def replacing_folder(folder: Path, work: Path) -> Iterator[Path]:
    """Yield an empty folder inside `work`, which replaces `folder` if the block ends without error."""
    scratch = work / folder.name
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    yield scratch
    discard_folder(folder, work / f"old-{folder.name}")
    scratch.rename(folder)
