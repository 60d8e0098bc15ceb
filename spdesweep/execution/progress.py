"""How far a sweep has come while a list of tasks is at work."""

import time
from collections import Counter
from typing import Protocol

from spdesweep.activity import note_activity
from spdesweep.experiments.protocol import Experiment
from spdesweep.sweep.cost import describe_seconds
from spdesweep.sweep.tasks import Task, seconds_of


class Tally(Protocol):
    """Counts a sweep's results towards a total that is the same in all its rules."""

    label: str
    done: int
    total: int

    def take(self, task: Task, files: list[str]) -> None:
        """Take in a task that has ended, and the names of its record files."""


def counts_of(tally: Tally) -> str:
    return f"{tally.label}: {tally.done:,}/{tally.total:,} results"


class Progress:
    """Hands the result of each task to a tally, and shows that with what is running."""

    def __init__(self, tally: Tally, tasks: list[Task]) -> None:
        self.tally = tally
        self.tasks_left = len(tasks)
        plurals = Counter(work.experiment.plural for task in tasks for work in task)
        self.noun = next(iter(plurals)) if len(plurals) == 1 else Experiment.plural
        self.cost = sum(map(seconds_of, tasks))
        self.count_done = 0
        self.cost_done = 0.0
        self.started = time.monotonic()
        self.hear("")

    def hear(self, news: str) -> None:
        """Show the counts, with what a running task says or what the tasks are waiting for."""
        text = f"{counts_of(self.tally)}; {news or f'working on {self.noun}'}"
        note_activity(text, self.tally.done / self.tally.total)

    def add(self, task: Task, files: list[str]) -> None:
        self.tally.take(task, files)
        self.tasks_left -= 1
        self.count_done += len(task)
        self.cost_done += seconds_of(task)
        left = (time.monotonic() - self.started) * (self.cost / self.cost_done - 1)
        if self.tasks_left:
            self.hear(f"these {self.noun} take about {describe_seconds(max(0.0, left))} more")
        else:
            self.hear("reading them")
