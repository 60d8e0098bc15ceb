"""A process that does its imports while Snakemake starts, and then takes over one job of the same run."""

import importlib
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Client, Connection, wait
from typing import Any

# Of a socket in a folder that only this user can enter.
_ADDRESS = "SPDESWEEP_STANDBY"

# Returns what went wrong, or None.
Run = Callable[[Any], str | None]


def _serve(listener: socket.socket, run: Run, module: str) -> None:
    answer_to_interrupts = signal.signal(signal.SIGINT, signal.SIG_DFL)
    importlib.import_module(module)
    parent = multiprocessing.parent_process()
    assert parent is not None
    if parent.sentinel in wait([listener, parent.sentinel]):
        return
    with Connection(listener.accept()[0].detach()) as caller, suppress(EOFError, ConnectionError):
        listener.close()
        caller.send("taken")
        job, directory, environment = caller.recv()
        os.chdir(directory)
        os.environ.update(environment)
        signal.signal(signal.SIGINT, answer_to_interrupts)
        caller.send(run(job))


@contextmanager
def standing_by(run: Run, module: str) -> Iterator[None]:
    """Where it cannot be set up, jobs simply run by themselves."""
    with ExitStack() as stack:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
            if sys.platform == "linux":
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="spdesweep-"))
                listener.bind(address := os.path.join(folder, "standby"))
                listener.listen()
                process = multiprocessing.get_context("fork").Process(
                    target=_serve, args=(listener, run, module)
                )
                process.start()
                os.environ[_ADDRESS] = address
                stack.callback(os.environ.pop, _ADDRESS)
                stack.callback(process.join)
                stack.callback(process.kill)
        yield


def hand_over(job: Any, run: Run) -> str | None:
    """`run(job)`, in the process that stands by if there is one."""
    try:
        standby = Client(os.environ[_ADDRESS], "AF_UNIX")
        standby.recv()
    except (KeyError, OSError, EOFError):
        return run(job)
    # It hears Ctrl-C too, and says so when it has stopped its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        standby.send((job, os.getcwd(), dict(os.environ)))
        return standby.recv()
    except (OSError, EOFError):
        return "the job's process ended before its work did. The same command resumes."
