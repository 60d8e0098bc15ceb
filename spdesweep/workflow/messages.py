"""What the user sees of a run: progress, and faults in plain words."""

import errno
import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from spdesweep.activity import note_activity
from spdesweep.errors import SweepError
from spdesweep.sweep.cost import describe_seconds
from spdesweep.sweep.loading import Config, load_file

# Set where the command prints the answer itself, after all else.
ANSWER_COMES_LATER = "SPDESWEEP_ANSWER_COMES_LATER"
# The longest silence early in a job, and once the job has run for a while.
_EARLY_SILENCE_SECONDS = 6.0
_LATE_SILENCE_SECONDS = 60.0
_EARLY_SECONDS = 300.0
# tqdm's own lock is a semaphore between processes, which a killed job would leave behind.
tqdm.set_lock(threading.RLock())


class _Messages(logging.Handler):
    """Sends every detail to a log file, and progress and warnings to the user. Repeats what is going on."""

    def __init__(self, log_file: TextIO | None) -> None:
        super().__init__()
        self.log_file = log_file
        # On a terminal, what is going on stands in one line that overwrites itself.
        self.bar = tqdm(total=1, bar_format="{desc}", leave=False, dynamic_ncols=True, disable=None)
        self.activity: tuple[str, float | None] | None = None
        self.started = self.spoke = time.monotonic()
        self.is_over = threading.Event()

    def _write(self, stream: TextIO | None, text: str) -> None:
        # A full disk is reported once, and not with each line that could not be logged.
        with suppress(OSError, ValueError):
            if stream:
                print(text, end="", file=stream, flush=True)

    def _show(self, text: str, share: float | None) -> None:
        self.bar.bar_format = "{desc}" if share is None else "|{bar:20}| {desc}"
        self.bar.n = share or 0
        self.bar.set_description_str(text)

    def _tell(self, text: str, share: float | None, is_passing: bool) -> None:
        self.spoke = time.monotonic()
        self._write(self.log_file, f"{text}\n")
        if self.bar.disable:
            self._write(sys.stderr, f"{text}\n")
        elif is_passing or share is not None:
            self._show(text, share)
        else:
            tqdm.write(text, file=sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        share = getattr(record, "share", None)
        if record.levelno < logging.INFO:
            self._write(self.log_file, f"{text}\n")
        elif not getattr(record, "is_activity", False):
            self._tell(text, share, is_passing=False)
        else:
            # A job speaks at once, or a row of short ones would make a long silence.
            opens_a_job = self.log_file and self.activity is None
            self.activity = (text, share)
            if opens_a_job:
                self._tell(text, share, is_passing=True)
            elif not self.bar.disable:
                self._show(text, share)

    def break_silences(self) -> None:
        while not self.is_over.wait(0.25):
            elapsed, silence = (time.monotonic() - moment for moment in (self.started, self.spoke))
            longest = _EARLY_SILENCE_SECONDS if elapsed < _EARLY_SECONDS else _LATE_SILENCE_SECONDS
            if self.activity and silence > longest:
                text, share = self.activity
                self._tell(f"{text} [{describe_seconds(elapsed)}]", share, is_passing=True)


@contextmanager
def _logged(log_file: Path | None) -> Iterator[None]:
    logger = logging.getLogger("spdesweep")
    before = logger.level, logger.propagate, logger.handlers
    with (
        log_file.open("a", encoding="utf-8") if log_file else nullcontext() as stream,
        warnings.catch_warnings(),
    ):
        # What a library's warning means for a result is said in that result.
        warnings.showwarning = lambda message, *_: logger.debug(f"a library warns: {message}")
        messages = _Messages(stream)
        logger.setLevel(logger.level or logging.DEBUG)
        logger.propagate = False
        logger.handlers = [messages]
        threading.Thread(target=messages.break_silences, daemon=True).start()
        try:
            yield
        finally:
            messages.is_over.set()
            logger.setLevel(before[0])
            logger.propagate, logger.handlers = before[1:]
            messages.bar.close()


@contextmanager
def reporting(folder: Path, log_file: Path | None = None) -> Iterator[None]:
    """Show the block's progress, and turn a fault of the disk or the memory into a SweepError."""
    try:
        with _logged(log_file):
            yield
    except (OSError, MemoryError) as error:
        if isinstance(error, MemoryError) or error.errno == errno.ENOMEM:
            fault = "the memory has run out. Use fewer cores, split the sweep or lower its samples,"
        elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fault = "the disk is full. Free some space"
        else:
            fault = f"{error}. Mend that"
        raise SweepError(
            f"{folder}: {fault} and run the same command again; finished cells are kept."
        ) from None


def load_with_progress(file: Path) -> Config:
    with reporting(file):
        note_activity(f"{file}: checking")
        return load_file(file)
