"""Cutting the work into tasks of about equal cost, and sharing them out among shards."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spdesweep.config.sweep import DIMS, Index, Sweep
from spdesweep.sweep.cost import cell_seconds
from spdesweep.sweep.store import Store

# Shorter tasks spend their time writing, and longer ones lose much in a kill.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.5, 40.0
# A task is this share of what each worker has left, so that tasks are few and the last are short.
_SHARE_OF_THE_REST = 0.2
_SHARING_ORDER = [DIMS.index(dim) for dim in ("theta", "scheme", "sigma", "dt", "dx", "noise", "model")]


class Entry(NamedTuple):
    """A cell of the grid or, with `dt`, a probe of refinement on that cell's line."""

    place: Index
    seconds: float
    dt: float | None = None


@dataclass(frozen=True)
class Task:
    """Whole cells that are written together, or one batch of one cell."""

    entries: tuple[Entry, ...]
    batch: int = 0
    batches: int = 1

    @property
    def seconds(self) -> float:
        return sum(entry.seconds for entry in self.entries) / self.batches


def cut(sweep: Sweep, entries: Iterable[Entry], seconds_left: float, workers: int) -> Iterator[Task]:
    """`seconds_left` is the cost of these entries and of all that are cut after them."""
    group: list[Entry] = []
    seconds = 0.0
    for entry in entries:
        target = min(max(_SHARE_OF_THE_REST * seconds_left / workers, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        seconds_left -= entry.seconds
        if (batches := sweep.cell(entry.place, entry.dt).batches) > 1:
            yield from (Task((entry,), batch, batches) for batch in range(batches))
            continue
        if group and seconds + entry.seconds > target:
            yield Task(tuple(group))
            group, seconds = [], 0.0
        group.append(entry)
        seconds += entry.seconds
    if group:
        yield Task(tuple(group))


def grid_tasks(sweep: Sweep, store: Store, pending: np.ndarray, workers: int) -> list[Task]:
    """The dearest first, so that none is left to run alone at the end."""
    seconds, tasks = cell_seconds(sweep), list[Task]()
    seconds_left = float(seconds[pending].sum())
    for region in store.regions():
        places = np.argwhere(pending[region]) + [part.start for part in region]
        ordered = map(tuple, places[np.lexsort(places.T[_SHARING_ORDER])].tolist())
        tasks += cut(sweep, (Entry(place, float(seconds[place])) for place in ordered), seconds_left, workers)
        seconds_left -= float(seconds[region][pending[region]].sum())
    return sorted(tasks, key=lambda task: -task.seconds)


def share_of(tasks: list[Task], shard: int, shards: int) -> list[Task]:
    """Each task goes to the shard that has least so far."""
    loads, share = [(0.0, index) for index in range(shards)], []
    for task in tasks:
        load, index = loads[0]
        heapq.heapreplace(loads, (load + task.seconds, index))
        if index == shard:
            share.append(task)
    return share


def unfinished(tasks: list[Task], pending: np.ndarray) -> list[Task]:
    trimmed = [
        Task(tuple(e for e in task.entries if pending[e.place]), task.batch, task.batches) for task in tasks
    ]
    return [task for task in trimmed if task.entries]
