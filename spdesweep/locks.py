"""File locks that die with their holders, and hold between the nodes of a shared file system.

On GPFS `flock` succeeds on two nodes at once, while `fcntl` locks are coherent. Linux's
open-file-description locks are of the second kind, and like `flock` last until their own file is closed.
"""

import errno
import fcntl
import logging
import os
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from spdesweep.errors import SweepError

log = logging.getLogger(__name__)

# Python names these commands only if it was built against a recent glibc.
_OFD_TEST = 36
_OFD_SET = 37
_HAS_OFD_LOCKS = sys.platform == "linux"
_LONGEST_PAUSE_SECONDS = 0.2
_FIRST_MESSAGE_SECONDS = 3.0
_MESSAGE_SECONDS = 60.0


def _whole_file(kind: int) -> bytes:
    """Pack a `struct flock` that covers the whole file."""
    return struct.pack("hhqqi0q", kind, os.SEEK_SET, 0, 0, 0)


def _acquire(handle: BinaryIO, shared: bool) -> bool:
    try:
        if _HAS_OFD_LOCKS:
            fcntl.fcntl(handle, _OFD_SET, _whole_file(fcntl.F_RDLCK if shared else fcntl.F_WRLCK))
        else:
            fcntl.flock(handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        handle.close()
        raise SweepError(
            f"{handle.name}: cannot lock ({error.strerror}). Use a file system with locks; "
            "Lustre needs -o flock."
        ) from None
    return True


def _opened(path: Path) -> BinaryIO:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("a+b")


def try_lock(path: Path) -> BinaryIO | None:
    """Return an open file that holds the lock until it is closed, or None if another holds it."""
    if _acquire(handle := _opened(path), shared=False):
        return handle
    handle.close()
    return None


def is_locked(path: Path) -> bool:
    """Tell whether the lock is held, without making a file or needing the right to write."""
    try:
        with path.open("rb") as handle:
            if _HAS_OFD_LOCKS:
                holder = fcntl.fcntl(handle, _OFD_TEST, _whole_file(fcntl.F_WRLCK))
                return bool(struct.unpack_from("h", holder)[0] != fcntl.F_UNLCK)
            return not _acquire(handle, shared=True)
    except OSError:
        return False


@contextmanager
def locked(path: Path, shared: bool = False) -> Iterator[None]:
    """Hold the lock for the block. A long wait for it is logged."""
    with _opened(path) as handle:
        pause = 0.002
        next_message = time.monotonic() + _FIRST_MESSAGE_SECONDS
        while not _acquire(handle, shared):
            if time.monotonic() > next_message:
                log.info(f"Waiting for another process, which holds the lock {path}.")
                next_message += _MESSAGE_SECONDS
            time.sleep(pause := min(2 * pause, _LONGEST_PAUSE_SECONDS))
        yield
