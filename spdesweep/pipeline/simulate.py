"""The stages that keep workers busy: a shard of the grid, and the refinement of safe steps."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from spdesweep.config.schema import DaskSpec
from spdesweep.config.sweep import Sweep
from spdesweep.files import locked
from spdesweep.pipeline.judging import Refinement, judge_store
from spdesweep.sweep.cluster import connect, expected_workers
from spdesweep.sweep.execution import run_tasks
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.store import Store, check_store
from spdesweep.sweep.tasks import Task, cut, grid_tasks, share_of, unfinished
from spdesweep.sweep.worker import Job

_WAITING = "{}: waiting for a job of an earlier run to finish"
# Shards must cut the work alike, whatever threads each was given.
_WORKERS_A_SHARD = 8
# A small fraction of what it takes to start a worker.
_TINY_SECONDS = 0.1


class Workers(ExitStack):
    """Starts a cluster when there is first work for one. Work under `least_seconds` is done here."""

    def __init__(
        self, dask: DaskSpec, processes: int, client: Any = None, least_seconds: float = _TINY_SECONDS
    ) -> None:
        super().__init__()
        self.dask, self.processes, self.client, self.least_seconds = dask, processes, client, least_seconds

    def count(self, folder: Folder) -> int:
        if self.dask.address and self.client is None:
            self._connect(folder)
        joined = self.client.scheduler_info()["total_threads"] if self.client else 0
        return int(max(joined, expected_workers(self.dask, self.processes)))

    def _connect(self, folder: Folder) -> None:
        self.client = self.enter_context(connect(self.dask, self.processes, folder.work))

    def run(self, label: str, sweep: Sweep, folder: Folder, tasks: list[Task]) -> list[str]:
        if not tasks:
            return []
        is_tiny = self.dask.is_local and sum(task.seconds for task in tasks) < self.least_seconds
        if self.client is None and not is_tiny:
            self._connect(folder)
        return run_tasks(label, Job(sweep.json, folder), tasks, self.client, self.count(folder))


def simulate_shard(
    sweep: Sweep, folder: Folder, planned: np.ndarray, workers: Workers, shard: int = 0, shards: int = 1
) -> list[str]:
    """What is still missing of this shard's share of the `planned` cells. Returns the reasons of errors."""
    with locked(folder.lock(f"shard-{shard}-{shards}"), waiting_message=_WAITING.format(folder.path)):
        check_store(folder, sweep.digest)
        store = Store(folder.store)
        if not (pending := store.pending()).any():
            return []
        if shards == 1:
            return workers.run(
                sweep.name, sweep, folder, grid_tasks(sweep, store, pending, workers.count(folder))
            )
        share = share_of(grid_tasks(sweep, store, planned, shards * _WORKERS_A_SHARD), shard, shards)
        return workers.run(f"{sweep.name}, shard {shard + 1}", sweep, folder, unfinished(share, pending))


def refine(sweep: Sweep, folder: Folder, workers: Workers) -> list[str]:
    with locked(folder.lock("refine"), waiting_message=_WAITING.format(folder.path)):
        check_store(folder, sweep.digest)
        refinement = Refinement(sweep, folder, judge_store(sweep, Store(folder.store))["verdict"])
        failures: list[str] = []
        tried = set()
        while wanted := [entry for entry in refinement.advance() if entry not in tried]:
            tried.update(wanted)
            tasks = cut(sweep, wanted, sum(entry.seconds for entry in wanted), workers.count(folder))
            failures += workers.run(f"{sweep.name}, refining", sweep, folder, list(tasks))
        return failures
