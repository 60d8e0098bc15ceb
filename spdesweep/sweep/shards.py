"""How a sweep's work is shared among the jobs of one rule. Each job finds its share by itself."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from spdesweep.sweep.dimensions import DT
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import Work, cut, seconds_of

# Shards must cut the work alike, whatever threads each was given.
_WORKERS_A_SHARD = 8


class Shard(NamedTuple):
    """Job `number` of `total`, counted from 1."""

    number: int = 1
    total: int = 1

    @classmethod
    def parse(cls, scatter_item: str) -> Self:
        """Read Snakemake's name for a shard.

        >>> Shard.parse("2-of-8")
        Shard(number=2, total=8)
        """
        return cls(*map(int, scatter_item.split("-of-")))

    def label(self, sweep: Sweep) -> str:
        return sweep.name if self.total == 1 else f"{sweep.name}, shard {self.number}"

    def works(self, works: Sequence[Work]) -> list[Work]:
        """Pick a share of about equal cost, in which neighbours stay together."""
        loads = [(0.0, number) for number in range(1, self.total + 1)]
        own = set[str]()
        for task in cut(works, self.total * _WORKERS_A_SHARD):
            load, number = loads[0]
            heapq.heapreplace(loads, (load + seconds_of(task), number))
            own.update(work.key for work in task if number == self.number)
        return [work for work in works if work.key in own]

    def _dealt(self, sweep: Sweep, groups: np.ndarray) -> np.ndarray:
        """Deal groups out at random, so that each shard gets cheap and costly ones."""
        distinct, group = np.unique(groups, return_inverse=True)
        owner = np.random.default_rng(0).permutation(len(distinct))[group] % self.total
        return np.broadcast_to(owner == self.number - 1, sweep.shape)

    def lines(self, sweep: Sweep) -> np.ndarray:
        """Select whole lines along Δt."""
        return self._dealt(sweep, sweep.originals.take([0], DT))

    def problems(self, sweep: Sweep) -> np.ndarray:
        """Select whole problems, among whose cells one is recommended."""
        return self._dealt(sweep, _problems(sweep))

    def studies(self, sweep: Sweep) -> np.ndarray:
        """Select the largest groups of which each shard can have one: problems, systems of SDEs, or lines."""
        for groups in (_problems(sweep), sweep.originals[..., :1, :1, :1, :]):
            if groups.size >= self.total:
                return self._dealt(sweep, groups)
        return self.lines(sweep)


def _problems(sweep: Sweep) -> np.ndarray:
    return np.asarray(sweep.originals.min(axis=sweep.chosen_axes, keepdims=True))


def splits_problems(sweep: Sweep, shards: int) -> bool:
    """Tell whether the studies of one problem are spread over several of so many shards."""
    return _problems(sweep).size < shards
