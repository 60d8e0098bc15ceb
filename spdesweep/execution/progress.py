"""How far a list of tasks has come."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from spdesweep.activity import note_activity
from spdesweep.experiments.protocol import Experiment
from spdesweep.sweep.cost import describe_seconds
from spdesweep.sweep.tasks import Task, seconds_of

log = logging.getLogger(__name__)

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
        self.started = time.monotonic()
        self.hear("")

    @property
    def _counts(self) -> str:
        return f"{self.label}: {self.count_done:,}/{self.count:,} {self.noun} done"

    def hear(self, news: str) -> None:
        """Show the counts, with what a running task says or what the tasks are waiting for."""
        note_activity(self._counts + f"; {news}" * bool(news), self.cost_done / self.cost)

    def add(self, task: Task, files: list[str]) -> None:
        self.on_result(task, files)
        self.tasks_left -= 1
        self.count_done += len(task)
        self.cost_done += seconds_of(task)
        elapsed = time.monotonic() - self.started
        left = describe_seconds(max(0.0, elapsed * (self.cost / self.cost_done - 1)))
        if self.tasks_left:
            note_activity(f"{self._counts}, {left} left", self.cost_done / self.cost)
        else:
            log.info(self._counts, extra={"share": 1.0})
            note_activity(f"{self.label}: reading the results")
