"""What the user sees of a run: progress, and faults in plain words."""

import errno
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spdesweep.errors import SweepError


@contextmanager
def reporting(folder: Path, log_file: Path | None = None) -> Iterator[None]:
    logger = logging.getLogger("spdesweep")
    before = logger.level, logger.propagate, logger.handlers
    try:
        handlers: list[logging.Handler] = [logging.StreamHandler(sys.stderr)]
        handlers += [logging.FileHandler(log_file, encoding="utf-8")] if log_file else []
        for handler in handlers:
            # A full disk is reported once, below, and not with each line that could not be logged.
            handler.handleError = lambda record: None  # type: ignore[method-assign]
        logger.setLevel(logger.level or logging.INFO)
        logger.propagate, logger.handlers = False, handlers
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fault = "the disk is full. Free some space" if is_full else f"{error}. Mend that"
        raise SweepError(
            f"{folder}: {fault} and run the same command again; finished cells are kept."
        ) from None
    finally:
        logger.setLevel(before[0])
        logger.propagate, logger.handlers = before[1:]


def raise_failures(name: str, reasons: list[str]) -> None:
    if reasons:
        listed = "".join(f"\n  {count:,} × {reason}" for reason, count in Counter(reasons).most_common(5))
        raise SweepError(
            f"{name}: {len(reasons):,} cells ended in error; the same command retries them.{listed}"
        )
