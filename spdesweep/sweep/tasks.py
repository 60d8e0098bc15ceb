"""Pieces of work, cut into tasks of about equal cost and shared out among shards."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from spdesweep.experiments.protocol import Experiment
from spdesweep.sweep.dimensions import Index

# Makes calls in parallel, given a function, the arguments of each call, and the seconds of all.
MapCalls = Callable[[Callable[..., Any], Sequence[Sequence[Any]], float], list[Any]]

# Shorter tasks spend their time on being handed out, and longer ones leave other workers idle.
_SHORTEST_SECONDS = 0.3
_LONGEST_SECONDS = 40.0
# A task is this share of what each worker has left, so that tasks are few and the last are short.
_SHARE_OF_THE_REST = 0.1


class CellRef(NamedTuple):
    """A cell of the grid or, with `dt`, a probe on that cell's line, or a reference for its equation.

    With `doublings`, its Δx is halved so often.
    """

    place: Index
    dt: float | None = None
    is_reference: bool = False
    doublings: int = 0


class Work(NamedTuple):
    """An experiment on one cell, with its key and its estimated cost."""

    ref: CellRef
    experiment: Experiment
    key: str
    seconds: float

    @property
    def is_of_window(self) -> bool:
        """Tell whether the result is part of the window of a cell of the grid."""
        return self.ref.dt is None and self.experiment.plural == "windows"


Task = tuple[Work, ...]


def seconds_of(works: Sequence[Work]) -> float:
    return sum(work.seconds for work in works)


def cut(works: Sequence[Work], workers: int) -> list[Task]:
    """Cut work into tasks. Neighbours stay together to share a kernel, and the dearest tasks come first."""
    groups: list[list[Work]] = []
    seconds = 0.0
    seconds_left = seconds_of(works)
    for work in works:
        target = min(max(_SHARE_OF_THE_REST * seconds_left / workers, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        if not groups or seconds + work.seconds > target:
            groups.append([])
            seconds = 0.0
        groups[-1].append(work)
        seconds = seconds + work.seconds
        seconds_left = seconds_left - work.seconds
    return sorted(map(tuple, groups), key=lambda task: -seconds_of(task))


def cut_cheapest_first(works: Sequence[Work], workers: int) -> list[Task]:
    """Cut work into tasks that start with the cheapest. Neighbours of like cost still stay together."""

    def rank(work: Work) -> int:
        return math.floor(math.log(max(work.seconds, _SHORTEST_SECONDS / 10), 4))

    ordered = sorted(works, key=rank)
    places = {work.key: index for index, work in enumerate(ordered)}
    return sorted(cut(ordered, workers), key=lambda task: places[task[0].key])
