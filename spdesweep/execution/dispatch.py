"""Feeding tasks to workers, a bounded number at a time."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from spdesweep.errors import SweepError
from spdesweep.execution.cluster import Connection
from spdesweep.execution.worker import NEWS, TaskContext, run_task
from spdesweep.experiments.protocol import Experiment
from spdesweep.store.records import error_record, save_records
from spdesweep.sweep.cost import describe_seconds
from spdesweep.sweep.sweep import sweep_from_json
from spdesweep.sweep.tasks import Task, seconds_of

log = logging.getLogger(__name__)

_REPORT_SECONDS, _TEND_SECONDS, _ANSWER_SECONDS = 15.0, 1.0, 5.0
_NEWS_SECONDS = 30.0
_TASKS_IN_FLIGHT_A_WORKER = 3

# Is given a finished task and the names of its record files.
OnResult = Callable[[Task, list[str]], None]


class Progress:
    """Logs how far a list of tasks has come, and hands each result to `on_result`."""

    def __init__(self, label: str, tasks: list[Task], on_result: OnResult) -> None:
        self.label, self.on_result, self.tasks_left = label, on_result, len(tasks)
        plurals = Counter(work.experiment.plural for task in tasks for work in task)
        self.noun = next(iter(plurals)) if len(plurals) == 1 else Experiment.plural
        self.count, self.cost = plurals.total(), sum(map(seconds_of, tasks))
        self.count_done, self.cost_done = 0, 0.0
        self.started = self.reported = time.monotonic()

    def _tell(self, text: str, line_after: float) -> None:
        now, share = time.monotonic(), self.cost_done / self.cost
        extra = {"share": share, "is_worth_a_line": now - self.reported > line_after}
        log.info(f"{self.label}: {self.count_done:,}/{self.count:,} {self.noun} done{text}", extra=extra)
        self.reported = now if extra["is_worth_a_line"] else self.reported

    def hear(self, news: str) -> None:
        """Log a progress message from a task that is still running."""
        self._tell(f"; {news}", _NEWS_SECONDS)

    def add(self, task: Task, files: list[str]) -> None:
        self.on_result(task, files)
        self.tasks_left -= 1
        self.count_done += len(task)
        self.cost_done += seconds_of(task)
        elapsed = time.monotonic() - self.started
        left = describe_seconds(max(0.0, elapsed * (self.cost / self.cost_done - 1)))
        if self.tasks_left:
            self._tell(f", {left} left", min(60.0, max(_REPORT_SECONDS, elapsed / 5)))
        else:
            self._tell("", 0)


class _OnCluster:
    def __init__(
        self, context: TaskContext, tasks: list[Task], connection: Connection, progress: Progress
    ) -> None:
        self.context, self.connection, self.progress = context, connection, progress
        self.waiting, self.suspects = deque(tasks), deque[Task]()
        self.running: dict[Any, Task] = {}
        self.arrivals: SimpleQueue[Any] = SimpleQueue()
        self.on_trial = False

    def _submit(self, task: Task) -> None:
        future = self.connection.client.submit(run_task, self.context, task, pure=False)
        self.running[future] = task
        future.add_done_callback(self.arrivals.put)

    def _collect(self, future: Any) -> None:
        from distributed import KilledWorker

        task = self.running.pop(future)
        try:
            self.progress.add(task, future.result(timeout=_ANSWER_SECONDS))
        except TimeoutError:
            if future.status == "error":
                raise
            # The worker ended between finishing and answering. The caller's next scan finds its records.
            future.cancel()
            self.progress.add(task, [])
        except KilledWorker:
            if not self.on_trial:
                self.suspects.append(task)
            elif len(task) > 1:
                self.suspects += [task[: len(task) // 2], task[len(task) // 2 :]]
                self.progress.tasks_left += 1
            else:
                reason = "its task kept killing the worker, most often for lack of memory"
                keys = task[0].experiment.record_keys(sweep_from_json(self.context.config).cell(*task[0].ref))
                self.progress.add(
                    task, save_records(self.context.folder, [error_record(key, reason) for key in keys])
                )
        except ImportError as error:
            raise SweepError(f"a worker cannot import {error.name}. Install spdesweep there.") from None

    def run(self, workers: int) -> None:
        tended, done, progress = 0.0, 0, self.progress
        while self.waiting or self.suspects or self.running:
            if time.monotonic() - tended > _TEND_SECONDS:
                if self.connection.client.status != "running":
                    raise CancelledError
                workers = max(workers, self.connection.threads())
                self.connection.tend(
                    progress.tasks_left, progress.cost - progress.cost_done, progress.count_done > done
                )
                tended, done = time.monotonic(), progress.count_done
            while self.waiting and len(self.running) < _TASKS_IN_FLIGHT_A_WORKER * workers:
                self._submit(self.waiting.popleft())
            # A worker's death is blamed on every task that it held, so each suspect is tried again alone.
            if not self.running:
                self.on_trial = True
                self._submit(self.suspects.popleft())
            with suppress(Empty):
                self._collect(self.arrivals.get(timeout=_TEND_SECONDS))


def run_tasks(
    context: TaskContext, tasks: list[Task], progress: Progress, connection: Connection | None, workers: int
) -> None:
    """Run the tasks on the connection's workers, or in this process if there is no connection."""
    if connection is None:
        for task in tasks:
            progress.add(task, run_task(context, task, progress.hear))
        return
    feeder = _OnCluster(context, tasks, connection, progress)
    try:
        with connection.watched():
            connection.client.subscribe_topic(NEWS, lambda event: progress.hear(event[1]))
            feeder.run(workers)
    finally:
        if feeder.running and connection.client.status == "running":
            with suppress(OSError):
                connection.client.cancel(list(feeder.running))
