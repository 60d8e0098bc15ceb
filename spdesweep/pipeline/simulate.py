"""The stages that keep workers busy: a shard's share of the windows, and of the later rounds."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from spdesweep.config.schema import DaskSpec
from spdesweep.config.sweep import DT, Sweep
from spdesweep.files import locked
from spdesweep.pipeline.rounds import Inquiry
from spdesweep.sweep.cluster import Connection, connect, expected_workers
from spdesweep.sweep.execution import run_tasks
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.layout import mend_layout
from spdesweep.sweep.plan import prepare
from spdesweep.sweep.tasks import Task, Work, cut, seconds_of, share_of
from spdesweep.sweep.windows import Windows

_WAITING = "{}: waiting for a job of an earlier run to finish"
# Shards must cut the work alike, whatever threads each was given.
_WORKERS_A_SHARD = 8
# Less than it takes to start a worker.
_TINY_SECONDS = 1.0


class Workers(ExitStack):
    """Starts a cluster when there is first work for one. Work under `least_seconds` is done here."""

    def __init__(
        self, dask: DaskSpec, processes: int, client: Any = None, least_seconds: float = _TINY_SECONDS
    ) -> None:
        super().__init__()
        self.dask, self.processes, self.least_seconds = dask, processes, least_seconds
        self.connection = None if client is None else Connection(client)

    def _join(self, folder: Folder, seconds: float) -> int:
        """Returns how many workers there are, or will be."""
        if self.connection is None and not (self.dask.is_local and seconds < self.least_seconds):
            self.connection = self.enter_context(connect(self.dask, self.processes, folder.work))
        return max(
            self.connection.threads() if self.connection else 0, expected_workers(self.dask, self.processes)
        )

    def run_tasks(self, label: str, windows: Windows, tasks: list[Task]) -> None:
        if tasks:
            count = self._join(windows.folder, sum(map(seconds_of, tasks)))
            run_tasks(label, windows, tasks, self.connection, count)

    def pursue(self, label: str, inquiry: Inquiry, after_round: Callable[[], object] = object) -> None:
        def run(works: list[Work]) -> None:
            count = self._join(inquiry.windows.folder, seconds_of(works))
            self.run_tasks(label, inquiry.windows, cut(works, count))
            after_round()

        inquiry.pursue(run)


def _windows(sweep: Sweep, folder: Folder) -> Windows:
    if folder.holds(sweep.digest):
        mend_layout(folder.store)
    return Windows(sweep, folder, writes=False)


def simulate_all(
    sweep: Sweep, folder: Folder, workers: Workers, after_round: Callable[[], object] = object
) -> Inquiry:
    """The plan and all rounds, as a lone shard runs them."""
    with locked(folder.lock("shard-0-1"), waiting_message=_WAITING.format(folder.path)):
        prepare(sweep, folder)
        workers.pursue(sweep.name, inquiry := Inquiry(Windows(sweep, folder, writes=True)), after_round)
    return inquiry


def simulate_shard(
    sweep: Sweep, folder: Folder, planned: np.ndarray, workers: Workers, shard: int, shards: int
) -> None:
    """What is still missing of this shard's share of the `planned` windows."""
    with locked(folder.lock(f"shard-{shard}-{shards}"), waiting_message=_WAITING.format(folder.path)):
        windows = _windows(sweep, folder)
        works, wanted = dict[str, Work](), set[str]()
        for chunk in map(windows.store.read_chunk, windows.store.corners()):
            places = chunk.places(planned[chunk.region])
            works |= {work.key: work for place, _ in places for work in windows.works(place)}
            wanted.update(work.key for work in windows.wanted(chunk))
        share = share_of(cut(list(works.values()), shards * _WORKERS_A_SHARD), shard, shards)
        tasks = [tuple(work for work in task if work.key in wanted) for task in share]
        workers.run_tasks(f"{sweep.name}, shard {shard + 1}", windows, list(filter(None, tasks)))


def refine_shard(sweep: Sweep, folder: Folder, workers: Workers, shard: int, shards: int) -> None:
    """The follow-ups and probes of this shard's lines along Δt, dealt out so that each gets all kinds."""
    problems = sweep.originals[..., :1, :1, :1, :]
    # The cells of one problem share the reference of a study, so they stay together if there are enough.
    are_kept_whole = (sweep.spec.accuracy or sweep.spec.stationary) and problems.size >= shards
    distinct, line = np.unique(
        problems if are_kept_whole else sweep.originals.take([0], DT), return_inverse=True
    )
    owner = np.random.default_rng(0).permutation(len(distinct))[line] % shards
    with locked(folder.lock(f"refine-{shard}-{shards}"), waiting_message=_WAITING.format(folder.path)):
        inquiry = Inquiry(_windows(sweep, folder), np.broadcast_to(owner == shard, sweep.shape))
        workers.pursue(f"{sweep.name}, shard {shard + 1}", inquiry)
