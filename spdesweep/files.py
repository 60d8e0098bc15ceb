"""Files that survive a kill: a rename is the commit, and a lock dies with its holder."""

import errno
import fcntl
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from spdesweep.errors import SweepError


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
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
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


def try_lock(path: Path, shared: bool = False, wait: bool = False) -> BinaryIO | None:
    """Return an open file that holds the lock until it is closed, or None if another holds it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handle = path.open("a+b")
    try:
        fcntl.flock(handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        handle.close()
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return None
        raise SweepError(
            f"{path}: cannot lock ({error.strerror}). Use a file system with flock; Lustre needs -o flock."
        ) from None
    return handle


@contextmanager
def locked(path: Path, shared: bool = False, waiting_message: str = "") -> Iterator[None]:
    handle = try_lock(path, shared)
    if handle is None:
        if waiting_message:
            print(waiting_message, file=sys.stderr, flush=True)
        handle = try_lock(path, shared, wait=True)
    assert handle is not None
    with handle:
        yield
