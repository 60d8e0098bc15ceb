"""Feeding tasks to workers, a bounded number at a time."""

import time
from collections import deque
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import takewhile
from queue import Empty, SimpleQueue
from typing import Any

from spdesweep.errors import SweepError
from spdesweep.execution.cluster import Connection, Obstacle
from spdesweep.execution.progress import Progress
from spdesweep.execution.worker import NEWS, TaskContext, run_task
from spdesweep.store.records import error_record, save_records
from spdesweep.sweep.sweep import sweep_from_json
from spdesweep.sweep.tasks import Task

_TEND_SECONDS = 1.0
_ANSWER_SECONDS = 5.0
PAUSE_SECONDS = 30.0
# After the deadline, a task has this long to save its checkpoint.
_GRACE_SECONDS = 2.5
# If this many of the cheapest runs kill their workers before any has finished, the rest would too.
_DEADLY_RUNS = 3
_TASKS_IN_FLIGHT_A_WORKER = 3


class _OnCluster:
    """Feeds a cluster. A worker's death is blamed on all tasks that it held, so each is tried again alone."""

    def __init__(
        self, context: TaskContext, tasks: list[Task], connection: Connection, progress: Progress
    ) -> None:
        self.context = context
        self.connection = connection
        self.progress = progress
        self.waiting = deque(tasks)
        self.suspects = deque[Task]()
        self.running: dict[Any, Task] = {}
        self.arrivals: SimpleQueue[Any] = SimpleQueue()
        self.on_trial: Any = None
        self.has_finished_any = False
        self.deadly_runs = 0
        self.obstacle: Obstacle | None = None
        self.unpaused_at = time.monotonic()

    def _submit(self, task: Task) -> Any:
        future = self.connection.client.submit(run_task, self.context, task, pure=False)
        self.running[future] = task
        future.add_done_callback(self.arrivals.put)
        return future

    def _give_up(self, task: Task, reason: str) -> None:
        sweep = sweep_from_json(self.context.config)
        keys = [key for work in task for key in work.experiment.record_keys(sweep.cell(*work.ref))]
        self.progress.add(
            task, save_records(self.context.folder, [error_record(key, reason) for key in keys])
        )

    def _after_a_death(self, task: Task, was_alone: bool) -> None:
        if not was_alone:
            self.suspects.append(task)
        elif len(task) > 1:
            self.suspects += [task[: len(task) // 2], task[len(task) // 2 :]]
            self.progress.tasks_left += 1
        else:
            self._give_up(task, "its task kept killing the worker, most often for lack of memory")
            self.deadly_runs += 1
        if self.deadly_runs >= _DEADLY_RUNS and not self.has_finished_any:
            reason = "even the cheapest runs kept killing the worker. Give each worker more memory"
            while self.waiting or self.suspects:
                self._give_up((self.waiting or self.suspects).popleft(), reason)

    def _collect(self, future: Any) -> None:
        from distributed import KilledWorker

        task = self.running.pop(future)
        try:
            self.progress.add(task, future.result(timeout=_ANSWER_SECONDS))
            self.has_finished_any = True
        except TimeoutError:
            if future.status == "error":
                raise
            # The worker ended between finishing and answering. The caller's next scan finds its records.
            future.cancel()
            self.progress.add(task, [])
        except KilledWorker:
            self._after_a_death(task, future is self.on_trial)
        except ImportError as error:
            raise SweepError(f"a worker cannot import {error.name}. Install spdesweep there.") from None

    def _cheapest_run(self) -> Task:
        """Take the cheapest piece of work out of its task."""
        pieces = (
            (work, task, line) for line in (self.suspects, self.waiting) for task in line for work in task
        )
        work, task, line = min(pieces, key=lambda piece: piece[0].seconds)
        line.remove(task)
        if rest := tuple(other for other in task if other is not work):
            line.append(rest)
            self.progress.tasks_left += 1
        return (work,)

    def _feed(self, workers: int) -> None:
        # Until one task has finished, the fault may lie with the workers.
        may_all_die = (self.suspects or self.deadly_runs) and not self.has_finished_any
        has_room = not may_all_die and self.on_trial not in self.running
        while has_room and self.waiting and len(self.running) < _TASKS_IN_FLIGHT_A_WORKER * workers:
            self._submit(self.waiting.popleft())
        if not self.running:
            self.on_trial = self._submit(self._cheapest_run() if may_all_die else self.suspects.popleft())

    def _tend(self, has_progressed: bool) -> None:
        if self.connection.client.status != "running":
            raise CancelledError
        progress, before = self.progress, self.obstacle
        self.obstacle = self.connection.tend(
            progress.tasks_left, progress.cost - progress.cost_done, has_progressed
        )
        if self.obstacle != before:
            progress.hear(f"waiting for {self.obstacle.awaited}" if self.obstacle else "")
        if has_progressed or not (self.obstacle and self.obstacle.is_memory):
            self.unpaused_at = time.monotonic()
        elif time.monotonic() - self.unpaused_at > PAUSE_SECONDS:
            raise SweepError(
                f"the run has waited {PAUSE_SECONDS:.0f} s for {self.obstacle.awaited}. Give the workers "
                "more memory, or start them with --memory-limit 0, and run again; finished cells are kept."
            )

    def run(self, workers: int) -> None:
        tended = 0.0
        done = 0
        deadline = self.context.deadline
        while self.waiting or self.suspects or self.running:
            if deadline.has_passed:
                self.waiting.clear()
                self.suspects.clear()
                if not self.running or time.time() > deadline.end + _GRACE_SECONDS:
                    return
            if time.monotonic() - tended > _TEND_SECONDS:
                self._tend(self.progress.count_done > done)
                workers = max(workers, self.connection.threads())
                tended = time.monotonic()
                done = self.progress.count_done
            self._feed(workers)
            with suppress(Empty):
                self._collect(self.arrivals.get(timeout=_TEND_SECONDS))


def run_tasks(
    context: TaskContext, tasks: list[Task], progress: Progress, connection: Connection | None, workers: int
) -> None:
    """Run the tasks on the connection's workers, or in this process if there is no connection."""
    if connection is None:
        for task in takewhile(lambda _: not context.deadline.has_passed, tasks):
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
