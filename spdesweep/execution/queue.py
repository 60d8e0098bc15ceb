"""Keeping as many worker jobs in a batch queue as the work needs, and noticing when they fail.

dask-jobqueue writes, submits and cancels the jobs. Its own scaling is not used: it replaces no job of
several workers, and would wait for ever on jobs that die.
"""

import asyncio
import glob
import logging
import math
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spdesweep.errors import SweepError
from spdesweep.execution.job_scripts import JobScripts
from spdesweep.execution.queue_states import State, ask

log = logging.getLogger(__name__)

CONNECT_SECONDS = 300.0
# A job is worth its wait in the queue if each of its workers gets this much to do.
_WORTHWHILE_SECONDS = 10.0
_IDLE_SECONDS, _SHORT_LIFE_SECONDS = 60.0, 120.0
# Jobs in a row that may end with nothing to show, before and after any has joined.
_FAILURES_AT_FIRST, _FAILURES_LATER = 2, 5
_LOG_CHARACTERS = 2000


@dataclass
class _Queued:
    job: Any
    submitted: float
    next_question: float = 0.0
    started: float | None = None
    joined: float | None = None
    busy: float = 0.0


class Queue:
    def __init__(self, scripts: JobScripts, address: str, folder: Path) -> None:
        self.scripts, self.address, self.folder, self.name = scripts, address, folder, scripts.spec.cluster
        self.jobs: dict[str, _Queued] = {}
        self.failures, self.any_joined, self.most_jobs = 0, False, scripts.spec.max_jobs
        self._submit()
        log.info(f"A job is in {self.name}'s queue. The run waits for as long as it is pending.")

    def _submit(self) -> None:
        name = f"spdesweep-{uuid.uuid4().hex[:8]}"
        job = self.scripts.job(self.address, name, self.folder)
        try:
            asyncio.run(job.start())
        except (OSError, RuntimeError, ValueError) as error:
            if not self.jobs:
                raise SweepError(
                    f"dask.cluster: {self.name} did not take a job. Check dask.options. {error}"
                ) from None
            log.warning(f"{self.name} took no further job, so the run goes on with {len(self.jobs)}. {error}")
            self.most_jobs = len(self.jobs)
        else:
            self.jobs[name], self.workers_a_job = _Queued(job, time.monotonic()), job.worker_processes

    def _cancel(self, name: str) -> None:
        try:
            asyncio.run(self.jobs.pop(name).job.close())
        except OSError as error:
            log.warning(f"A job could not be cancelled: {error}")

    def close(self) -> None:
        for name in list(self.jobs):
            self._cancel(name)

    def _state(self, name: str) -> State:
        state = ask(self.name, self.jobs[name].job.job_id)
        if (self.folder / f"{name}.ended").exists():
            return State.ENDED
        return (
            State.RUNNING if state is State.UNKNOWN and (self.folder / f"{name}.started").exists() else state
        )

    def _log_of(self, job: Any) -> str:
        folder = Path(job.log_directory or ".").absolute()
        files = [path for path in sorted(folder.glob(f"*[!0-9]{glob.escape(job.job_id)}*")) if path.is_file()]
        ends = [
            f"{path}:\n{path.read_text(errors='replace')[-_LOG_CHARACTERS:].strip()}" for path in files[:3]
        ]
        return "\n".join(ends) or f"It left no log in {folder}. Set log_directory in dask.options to get one."

    def _give_up_on(self, name: str, fault: str, weight: int) -> None:
        job = self.jobs[name].job
        self._cancel(name)
        self.failures += weight
        if self.failures >= (_FAILURES_LATER if self.any_joined else _FAILURES_AT_FIRST) and not any(
            other.joined for other in self.jobs.values()
        ):
            raise SweepError(
                f"dask.cluster: {self.name}'s jobs keep failing: job {job.job_id} {fault}. Mend "
                f"dask.options and run again; finished cells are kept.\n{self._log_of(job)}"
            )
        log.info(f"Job {job.job_id} {fault}. Another takes its place.")

    def _ask_after(self, name: str, now: float) -> None:
        """Ask the queue about a job that has no worker, ever less often so as to spare its controller."""
        queued = self.jobs[name]
        if now < queued.next_question:
            return
        state, queued.next_question = self._state(name), now + min(60.0, 2 + (now - queued.submitted) / 10)
        queued.started = (
            None if state is State.WAITING else queued.started or (now if state is State.RUNNING else None)
        )
        if state is State.ENDED:
            was_of_use = queued.joined is not None and now - queued.joined > _SHORT_LIFE_SECONDS
            self._give_up_on(name, "has ended" if queued.joined else "ended before it joined", not was_of_use)
        elif queued.started and now - queued.started > CONNECT_SECONDS:
            self._give_up_on(name, f"ran for {CONNECT_SECONDS:.0f} s without joining {self.address}", 2)

    def tend(self, workers: dict[str, bool], tasks: int, seconds: float, has_progressed: bool) -> None:
        """Submit and cancel jobs to suit the `tasks` and `seconds` left.

        `workers` says which workers are busy.
        """
        now, self.failures = time.monotonic(), 0 if has_progressed else self.failures
        for name, queued in list(self.jobs.items()):
            if own := [is_busy for worker, is_busy in workers.items() if worker.startswith(name)]:
                queued.joined, queued.started, self.any_joined = queued.joined or now, None, True
                queued.busy = now if any(own) else max(queued.busy, queued.joined)
            else:
                self._ask_after(name, now)
        useful = math.ceil(min(tasks, seconds / _WORTHWHILE_SECONDS) / self.workers_a_job)
        while len(self.jobs) < max(1, min(useful, self.most_jobs)):
            self._submit()
        for name, queued in list(self.jobs.items()):
            if queued.joined and now - queued.busy > _IDLE_SECONDS and len(self.jobs) > max(1, useful):
                self._cancel(name)
