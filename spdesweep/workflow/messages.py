"""What the user sees of a run: progress, and faults in plain words."""

import errno
import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spdesweep.errors import SweepError

# Set where the command prints the answer itself, after all else.
ANSWER_COMES_LATER = "SPDESWEEP_ANSWER_COMES_LATER"
_BAR_WIDTH = 20


class _Terminal(logging.StreamHandler):
    """Progress overwrites itself in one line."""

    def emit(self, record: logging.LogRecord) -> None:
        text, share = record.getMessage(), getattr(record, "share", None)
        if share is not None:
            bar = ("#" * round(_BAR_WIDTH * share)).ljust(_BAR_WIDTH, "-")
            text = f"[{bar}] {text}"[: shutil.get_terminal_size().columns - 1]
        with suppress(OSError):
            # The cursor returns to the start, so that whatever comes next replaces the bar.
            print("\x1b[K" + text, end="\n" if share is None else "\r", file=self.stream, flush=True)


def _handlers(log_file: Path | None) -> list[logging.Handler]:
    """Send every detail to the log file, and only progress and warnings to the terminal."""
    screen = _Terminal(sys.stderr) if sys.stderr.isatty() else logging.StreamHandler(sys.stderr)
    screen.setLevel(logging.INFO)
    handlers: list[logging.Handler] = (
        [screen, logging.FileHandler(log_file, encoding="utf-8")] if log_file else [screen]
    )
    for handler in handlers:
        if not isinstance(handler, _Terminal):
            handler.addFilter(lambda record: getattr(record, "is_worth_a_line", True))
        # A full disk is reported once, and not with each line that could not be logged.
        handler.handleError = lambda record: None  # type: ignore[method-assign]
    return handlers


@contextmanager
def reporting(folder: Path, log_file: Path | None = None) -> Iterator[None]:
    logger = logging.getLogger("spdesweep")
    before = logger.level, logger.propagate, logger.handlers
    try:
        logger.setLevel(logger.level or logging.DEBUG)
        logger.propagate, logger.handlers = False, _handlers(log_file)
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fault = "the disk is full. Free some space" if is_full else f"{error}. Mend that"
        raise SweepError(
            f"{folder}: {fault} and run the same command again; finished cells are kept."
        ) from None
    finally:
        if sys.stderr.isatty():
            print("\x1b[K", end="", file=sys.stderr, flush=True)
        logger.setLevel(before[0])
        logger.propagate, logger.handlers = before[1:]
