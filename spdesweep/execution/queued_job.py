"""One job in a batch queue, and the commands that submit, ask after and cancel it."""

import asyncio
import glob
import os
import re
import shlex
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any

from spdesweep.errors import SweepError
from spdesweep.execution.queue_states import DIALECTS, Report, State, identifier_in, report_in

_LOG_CHARACTERS = 2000
# For so long after its submission, a queue may not know a job yet.
UNKNOWN_SECONDS = 60.0
# The options of condor_submit that choose a scheduler, as condor_q and condor_rm spell them.
_CONDOR_OPTIONS = {"-name": "-name", "-remote": "-name", "-pool": "-pool", "-addr": "-name"}


def slurm_filters() -> list[str]:
    """Name the variables in the environment that could hide a job from squeue or scancel."""
    return [name for name in os.environ if name.startswith(("SQUEUE_", "SCANCEL_"))]


def _said(command: list[str]) -> str | None:
    environment = {name: os.environ[name] for name in os.environ.keys() - slurm_filters()}
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment)
    except (OSError, subprocess.TimeoutExpired):
        return None
    said = answer.stdout + answer.stderr
    return None if answer.returncode and not said.strip() else said


def _scheduler_options(job: Any, said: str) -> list[str]:
    """Return the options that name where a job went, as only that scheduler knows it."""
    options = [f"--clusters={name}" for name in re.findall(r"(?m)(?:job \d+ on cluster |^\d+;)(\S+)", said)]
    if job.submit_command.startswith("condor_submit"):
        for option, value in pairwise(shlex.split(job.submit_command)):
            if option in _CONDOR_OPTIONS:
                options += [_CONDOR_OPTIONS[option], value]
    return options


class QueuedJob:
    """A job of dask-jobqueue's, which this submits, asks after and cancels."""

    def __init__(self, queue: str, job: Any) -> None:
        self.queue = queue
        self.job = job
        # In a notebook, this thread has a running event loop already.
        with job.job_file() as script, ThreadPoolExecutor(1) as thread:
            said = thread.submit(asyncio.run, job._submit_job(script)).result()
        if (number := identifier_in(queue, said)) is None:
            raise SweepError(
                f'dask.cluster: {queue} named no job, and said "{said.strip()[-300:]}". Cancel the job if it '
                "is queued, and check dask.options."
            )
        self.number = number
        self._where = _scheduler_options(job, said)
        self._known_from = time.monotonic() + UNKNOWN_SECONDS

    def ask(self) -> Report:
        dialect = DIALECTS[self.queue]
        said = _said([*shlex.split(dialect.command), self.number, *self._where])
        if said is None or (time.monotonic() < self._known_from and re.search(dialect.not_known_yet, said)):
            return Report(State.UNKNOWN)
        listed = (_said(shlex.split(dialect.listing)) or "").splitlines() if dialect.listing else []
        own = [line for line in listed if line.split()[:1] == [self.number]]
        return report_in(self.queue, "\n".join([said, *own]))

    def cancel(self) -> bool:
        """Cancel the job, and tell whether the queue could be asked to."""
        command = shlex.split(self.job.cancel_command)
        where = [] if self._where[:1] and self._where[0] in command else self._where
        return _said([*command, *where, self.number]) is not None

    def log(self) -> str:
        """Return the ends of the job's log files."""
        folder = Path(self.job.log_directory or ".").absolute()
        files = [
            path
            for path in sorted(folder.glob(f"*[!0-9]{glob.escape(self.number.split('.')[0])}*"))
            if path.is_file()
        ]
        ends = [
            f"{path}:\n{path.read_text(errors='replace')[-_LOG_CHARACTERS:].strip()}" for path in files[:3]
        ]
        return "\n".join(ends) or f"It left no log in {folder}. Set log_directory in dask.options to get one."
