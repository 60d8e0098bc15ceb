"""Feeding tasks to workers, a bounded number at a time."""

import logging
import time
from collections import deque
from typing import Any

from spdesweep.errors import SweepError
from spdesweep.sweep.cost import describe_seconds
from spdesweep.sweep.tasks import Task
from spdesweep.sweep.worker import Job, record_failure, run_task

log = logging.getLogger(__name__)

_REPORT_SECONDS = 5.0
_TASKS_IN_FLIGHT_A_WORKER = 3


class Progress:
    def __init__(self, label: str, tasks: list[Task]) -> None:
        self.label, self.tasks_left = label, len(tasks)
        self.cells = round(sum(len(task.entries) / task.batches for task in tasks))
        self.cost = sum(task.seconds for task in tasks)
        self.cells_done = self.cost_done = 0.0
        self.started = self.reported = time.monotonic()

    def add(self, task: Task) -> None:
        self.tasks_left -= 1
        self.cells_done += len(task.entries) / task.batches
        self.cost_done += task.seconds
        now = time.monotonic()
        elapsed = now - self.started
        if not self.tasks_left or now - self.reported > min(60.0, max(_REPORT_SECONDS, elapsed / 20)):
            left = describe_seconds(max(0.0, elapsed * (self.cost / self.cost_done - 1)))
            log.info(f"{self.label}: {int(self.cells_done + 1e-6):,}/{self.cells:,} cells done, {left} left")
            self.reported = now


def _run_on_cluster(job: Job, tasks: list[Task], client: Any, workers: int, progress: Progress) -> list[str]:
    from distributed import KilledWorker, as_completed

    failures: list[str] = []
    running: dict[Any, Task] = {}
    waiting, suspects, arrivals = deque(tasks), deque[Task](), as_completed(loop=client.loop)
    try:
        while waiting or suspects or running:
            window = _TASKS_IN_FLIGHT_A_WORKER * max(workers, client.scheduler_info()["total_threads"])
            # A worker's death is blamed on every task that it held, so each suspect gets a trial alone.
            on_trial = not waiting and not running
            for _ in range(1 if on_trial else min(len(waiting), window - len(running))):
                task = (suspects if on_trial else waiting).popleft()
                future = client.submit(run_task, job, task, pure=False)
                running[future] = task
                arrivals.add(future)
            for future in arrivals.next_batch():
                task = running.pop(future)
                try:
                    failures += future.result()
                except KilledWorker:
                    if not on_trial:
                        suspects.append(task)
                        continue
                    reason = "its task kept killing the worker, most often for lack of memory"
                    record_failure(job, task.entries, reason)
                    failures += [reason] * len(task.entries)
                except ImportError as error:
                    raise SweepError(
                        f"a worker cannot import {error.name}. Install spdesweep there."
                    ) from None
                progress.add(task)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
    return failures


def run_tasks(label: str, job: Job, tasks: list[Task], client: Any, workers: int) -> list[str]:
    """On the client's workers, or here if there is none. Returns the reasons of cells that ended in error."""
    progress = Progress(label, tasks)
    if client is not None:
        return _run_on_cluster(job, tasks, client, workers, progress)
    failures = []
    for task in tasks:
        failures += run_task(job, task)
        progress.add(task)
    return failures
