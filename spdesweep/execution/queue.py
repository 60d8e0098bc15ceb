"""Keeping as many worker jobs in a batch queue as the work needs, and noticing when they fail.

dask-jobqueue writes and submits the jobs. Its own scaling is not used: it replaces no job of several
workers, and would wait for ever on jobs that die.
"""

import logging
import math
import re
import time
import uuid
from dataclasses import dataclass, field
from pathlib import Path

from spdesweep.errors import SweepError
from spdesweep.execution.job_scripts import JobScripts
from spdesweep.execution.queue_states import Report, State
from spdesweep.execution.queued_job import QueuedJob

log = logging.getLogger(__name__)

CONNECT_SECONDS = 300.0
# A hold may be brief, as while a job is edited.
HOLD_SECONDS = 20.0
# Without any job, submissions may fail for this long. The pause after a failure doubles up to the second.
REFUSAL_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS = 300.0
# Trying again would not help after these words.
_LASTING_REFUSAL = r"(?i)invalid|illegal|unrecognized|unknown|not available|No such file|denied"
# A job is worth its wait in the queue if each of its workers gets this much to do.
_WORTHWHILE_SECONDS = 10.0
_IDLE_SECONDS = 60.0
_SHORT_LIFE_SECONDS = 120.0
# Jobs in a row that may end with nothing to show, before and after any has joined.
_FAILURES_AT_FIRST = 2
_FAILURES_LATER = 5


@dataclass
class _History:
    """What is known of a job, and since when."""

    job: QueuedJob
    submitted: float
    report: Report = field(default=Report(State.WAITING))
    state_since: float = 0.0
    next_question: float = 0.0
    joined: float | None = None
    busy: float = 0.0


class Queue:
    def __init__(self, scripts: JobScripts, address: str, folder: Path) -> None:
        self.scripts = scripts
        self.address = address
        self.folder = folder
        self.name = scripts.spec.cluster
        self.jobs: dict[str, _History] = {}
        self.failures = 0
        self.any_joined = False
        # The submissions that have failed in a row, and when the next may be tried.
        self.refusals = 0
        self.next_submission = 0.0
        self.had_a_job_at = time.monotonic()
        self._submit()

    def _submit(self) -> None:
        name = f"spdesweep-{uuid.uuid4().hex[:8]}"
        job = self.scripts.job(self.address, name, self.folder)
        self.workers_a_job = job.worker_processes
        try:
            self.jobs[name] = _History(QueuedJob(self.name, job), time.monotonic())
            self.refusals = 0
        except (OSError, RuntimeError, ValueError) as error:
            self._after_refusal(str(error).rpartition("stderr:")[2].strip() or str(error))

    def _after_refusal(self, cause: str) -> None:
        now = time.monotonic()
        self.refusals = self.refusals + 1
        if not self.jobs and (
            re.search(_LASTING_REFUSAL, cause) or now - self.had_a_job_at > REFUSAL_SECONDS
        ):
            raise SweepError(
                f"dask.cluster: {self.name} did not take a job. Check dask.options. {cause}"
            ) from None
        self.next_submission = now + min(2.0 ** min(self.refusals, 10), _LONGEST_PAUSE_SECONDS)
        if self.refusals == 1:
            log.warning(f"{self.name} did not take a job, and will be asked again. {cause}")

    def _cancel(self, name: str) -> None:
        if not (job := self.jobs.pop(name).job).cancel():
            log.warning(f"Job {job.number} could not be cancelled.")

    def close(self) -> None:
        for name in list(self.jobs):
            self._cancel(name)

    def awaited(self) -> str:
        """Say what a run without workers is waiting for."""
        for known in self.jobs.values():
            state, words = known.report
            return f"{self.name}'s job {known.job.number}, which is {state.value}" + (
                f" ({words})" if words else ""
            )
        return f"{self.name} to take a job"

    def _report(self, name: str) -> Report:
        report = self.jobs[name].job.ask()
        if (self.folder / f"{name}.ended").exists():
            return report._replace(state=State.ENDED)
        has_started = report.state is State.UNKNOWN and (self.folder / f"{name}.started").exists()
        return Report(State.RUNNING) if has_started else report

    def _give_up_on(self, name: str, fault: str, weight: int) -> None:
        job = self.jobs[name].job
        state, words = self.jobs[name].report
        fault += f" ({words})" if words else ""
        self._cancel(name)
        self.failures += weight
        is_too_many = self.failures >= (_FAILURES_LATER if self.any_joined else _FAILURES_AT_FIRST)
        if is_too_many and not any(other.joined for other in self.jobs.values()):
            raise SweepError(
                f"dask.cluster: {self.name}'s jobs keep failing: job {job.number} {fault}. Mend "
                "dask.options and run again; finished cells are kept."
                + ("" if state is State.HELD else f"\n{job.log()}")
            )
        log.info(f"Job {job.number} {fault}. Another takes its place.")

    def _ask_after(self, name: str, now: float) -> None:
        """Ask the queue about a job that has no worker, ever less often so as to spare its controller."""
        known = self.jobs[name]
        if now < known.next_question:
            return
        known.next_question, before = now + min(60.0, 2 + (now - known.submitted) / 10), known.report.state
        if (report := self._report(name)).state is not State.UNKNOWN or before is not State.RUNNING:
            known.report = report
        state = known.report.state
        known.state_since = known.state_since if state is before else now
        if state is State.ENDED:
            was_of_use = known.joined is not None and now - known.joined > _SHORT_LIFE_SECONDS
            self._give_up_on(name, "has ended" if known.joined else "ended before it joined", not was_of_use)
        elif state is State.HELD and now - known.state_since > HOLD_SECONDS:
            self._give_up_on(name, "is held, or can never start", 3)
        elif state is State.RUNNING and now - known.state_since > CONNECT_SECONDS:
            self._give_up_on(name, f"ran for {CONNECT_SECONDS:.0f} s without joining {self.address}", 2)

    def tend(self, workers: dict[str, bool], tasks: int, seconds: float, has_progressed: bool) -> None:
        """Submit and cancel jobs to suit the `tasks` and `seconds` left.

        `workers` says which workers are busy.
        """
        now = time.monotonic()
        self.failures = 0 if has_progressed else self.failures
        for name, known in list(self.jobs.items()):
            self.had_a_job_at = now
            if own := [is_busy for worker, is_busy in workers.items() if worker.startswith(name)]:
                known.joined = known.joined or now
                known.state_since = now
                self.any_joined = True
                known.report = Report(State.RUNNING)
                known.busy = now if any(own) else max(known.busy, known.joined)
            else:
                self._ask_after(name, now)
        useful = max(1, math.ceil(min(tasks, seconds / _WORTHWHILE_SECONDS) / self.workers_a_job))
        while len(self.jobs) < min(useful, self.scripts.spec.max_jobs) and now >= self.next_submission:
            self._submit()
        for name, known in list(self.jobs.items()):
            if known.joined and now - known.busy > _IDLE_SECONDS and len(self.jobs) > useful:
                self._cancel(name)
