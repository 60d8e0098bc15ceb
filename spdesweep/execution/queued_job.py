"""One job in a batch queue, and the commands that submit, ask after and cancel it."""

import asyncio
import glob
import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import Any

from spdesweep.execution.queue_states import DIALECTS, Report, State, report_in

_LOG_CHARACTERS = 2000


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


class QueuedJob:
    """A job of dask-jobqueue's, which this submits, asks after and cancels."""

    def __init__(self, queue: str, job: Any) -> None:
        self.queue, self.job = queue, job
        with job.job_file() as script:
            said = asyncio.run(job._submit_job(script))
        self.number: str = job._job_id_from_submit_output(said)
        # A Slurm job that went to another cluster is known only there.
        self._where = [f"--clusters={name}" for name in re.findall(r" on cluster (\S+)", said)]

    def ask(self) -> Report:
        said = _said([*shlex.split(DIALECTS[self.queue].command), self.number, *self._where])
        return Report(State.UNKNOWN) if said is None else report_in(self.queue, said)

    def cancel(self) -> bool:
        """Cancel the job, and tell whether the queue could be asked to."""
        return _said([*shlex.split(self.job.cancel_command), *self._where, self.number]) is not None

    def log(self) -> str:
        """Return the ends of the job's log files."""
        folder = Path(self.job.log_directory or ".").absolute()
        files = [
            path for path in sorted(folder.glob(f"*[!0-9]{glob.escape(self.number)}*")) if path.is_file()
        ]
        ends = [
            f"{path}:\n{path.read_text(errors='replace')[-_LOG_CHARACTERS:].strip()}" for path in files[:3]
        ]
        return "\n".join(ends) or f"It left no log in {folder}. Set log_directory in dask.options to get one."
