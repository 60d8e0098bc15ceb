"""Pieces of work, cut into tasks of about equal cost and shared out among shards."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from spdesweep.config.sweep import Index
from spdesweep.longrun.follow_up import FollowUp
from spdesweep.studies.accuracy import Comparison
from spdesweep.studies.stationary import Survey

# Shorter tasks spend their time on being handed out, and longer ones leave other workers idle.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.3, 40.0
# A task is this share of what each worker has left, so that tasks are few and the last are short.
_SHARE_OF_THE_REST = 0.1


class Spot(NamedTuple):
    """A cell of the grid or, with `dt`, a probe of refinement on that cell's line."""

    place: Index
    dt: float | None = None


class Work(NamedTuple):
    """A batch of a window, its saved paths, a follow-up or a study. The result is a row of the records."""

    kind: str
    key: str
    spot: Spot
    seconds: float
    detail: int | FollowUp | Comparison | Survey = 0


Task = tuple[Work, ...]


def seconds_of(works: Sequence[Work]) -> float:
    return sum(work.seconds for work in works)


def cut(works: Sequence[Work], workers: int) -> list[Task]:
    """Neighbours stay together, to share a kernel. The dearest come first, so none runs alone last."""
    groups: list[list[Work]] = []
    seconds, seconds_left = 0.0, seconds_of(works)
    for work in works:
        target = min(max(_SHARE_OF_THE_REST * seconds_left / workers, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        if not groups or seconds + work.seconds > target:
            groups.append([])
            seconds = 0.0
        groups[-1].append(work)
        seconds, seconds_left = seconds + work.seconds, seconds_left - work.seconds
    return sorted(map(tuple, groups), key=lambda task: -seconds_of(task))


def share_of(tasks: list[Task], shard: int, shards: int) -> list[Task]:
    """Each task goes to the shard that has least so far."""
    loads, share = [(0.0, index) for index in range(shards)], []
    for task in tasks:
        load, index = loads[0]
        heapq.heapreplace(loads, (load + seconds_of(task), index))
        if index == shard:
            share.append(task)
    return share
