"""Ending a run when told to. SIGTERM and SIGHUP act like Ctrl-C, and no process outlives its parent.

Snakemake by itself takes SIGTERM to mean "start no further job", and a job does not notice its death.
Dask's workers end with the job that started them.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

import psutil

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
# Each Snakemake sets this for the jobs that it starts itself.
_SNAKEMAKE_PID = "SPDESWEEP_SNAKEMAKE_PID"
# The time that a job gets to stop its workers and cancel its queued jobs.
_GRACE_SECONDS = 8.0
_POLL_SECONDS = 0.2


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _send(number: signal.Signals, processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)


def _descendants() -> list[psutil.Process]:
    return list(psutil.Process().children(recursive=True))


def _interrupt_once(first: Callable[[], None]) -> None:
    """Make the first stop signal call `first` and raise KeyboardInterrupt. Later ones are ignored."""
    is_first = iter([True])

    def handle(*_: object) -> None:
        if next(is_first, False):
            first()
            raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        for number in _STOP_SIGNALS:
            # Under nohup the run is meant to outlast its terminal.
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, handle)


def _end_jobs() -> None:
    processes = _descendants()
    deadline = time.monotonic() + _GRACE_SECONDS + 1
    _send(signal.SIGTERM, processes)
    # Waiting with psutil would take the exit statuses, which Snakemake's threads are to get.
    while any(map(_is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    _send(signal.SIGKILL, [*processes, *_descendants()])


def name_snakemake_to_its_jobs() -> None:
    os.environ[_SNAKEMAKE_PID] = str(os.getpid())


def stop_jobs_on_signals() -> None:
    """Make a stop signal to Snakemake alone end its jobs too."""
    _interrupt_once(_end_jobs)


def _watch(is_stopping: threading.Event) -> None:
    """Stop this job once Snakemake has gone, and kill it if it is slow to stop."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(int(os.environ.get(_SNAKEMAKE_PID, os.getppid())))
        while _is_alive(parent) and not is_stopping.wait(_POLL_SECONDS):
            pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_SECONDS)
    _send(signal.SIGKILL, [*_descendants(), psutil.Process()])


def stop_with_snakemake() -> None:
    """Make this job end on a stop signal, or when the Snakemake that started it dies."""
    is_stopping = threading.Event()
    _interrupt_once(is_stopping.set)
    threading.Thread(target=_watch, args=[is_stopping], daemon=True).start()
