"""The Dask workers of one job, which run the simulations and all else that is parallel."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from spdesweep.blas import one_blas_thread
from spdesweep.config.schema import DaskSpec
from spdesweep.errors import SweepError
from spdesweep.execution.cluster import Connection, connect, expected_workers
from spdesweep.execution.deadline import NO_DEADLINE, Deadline
from spdesweep.execution.dispatch import run_tasks
from spdesweep.execution.progress import Progress, Tally
from spdesweep.execution.worker import TaskContext
from spdesweep.store.folder import Folder
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import Work, cut, cut_cheapest_first, seconds_of

# With less work than this, starting workers would take longer than doing it here.
CLUSTER_PAYS_SECONDS = 6.0


def _on_one_thread(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    with one_blas_thread():
        return function(*arguments)


class Workers(ExitStack):
    """Starts a cluster when there is first enough work for one, and stops it on exit.

    Without a `dask` section the cluster is local, with this many `processes`. A `client` takes its place.
    """

    def __init__(
        self,
        processes: int = 1,
        dask: DaskSpec | None = None,
        client: Any = None,
        least_seconds: float = CLUSTER_PAYS_SECONDS,
    ) -> None:
        super().__init__()
        self.dask = dask or DaskSpec.model_validate({})
        self.processes = processes
        self.least_seconds = least_seconds
        self.connection = None if client is None else Connection(client)

    def _join(self, folder: Folder, seconds: float) -> int:
        """Start the cluster if this much work needs it, and return how many workers there will be."""
        if self.connection is None and not (self.dask.is_local and seconds < self.least_seconds):
            self.connection = self.enter_context(connect(self.dask, self.processes, folder.work))
        joined = self.connection.threads() if self.connection else 0
        return max(joined, expected_workers(self.dask, self.processes))

    def run(
        self,
        sweep: Sweep,
        folder: Folder,
        works: Sequence[Work],
        tally: Tally,
        deadline: Deadline = NO_DEADLINE,
    ) -> None:
        """Do this work, which leaves its results as records. With a deadline the cheap work comes first."""
        if works and not deadline.has_passed:
            count = self._join(folder, seconds_of(works))
            tasks = cut_cheapest_first(works, count) if deadline.is_set else cut(works, count)
            context = TaskContext(sweep.json, folder, deadline)
            run_tasks(context, tasks, Progress(tally, tasks), self.connection, count)

    def map(
        self, folder: Folder, function: Callable[..., Any], calls: Sequence[Sequence[Any]], seconds: float
    ) -> list[Any]:
        """Return `function(*arguments)` for each of `calls`, which take about this long in all."""
        if min(self.processes, len(calls)) > 1:
            self._join(folder, seconds)
        if self.connection is None:
            return [_on_one_thread(function, arguments) for arguments in calls]
        from distributed import KilledWorker

        client = self.connection.client
        with self.connection.watched():
            try:
                return list(
                    client.gather(
                        [
                            client.submit(partial(_on_one_thread, function, arguments), pure=False)
                            for arguments in calls
                        ]
                    )
                )
            except KilledWorker:
                raise SweepError(
                    "a worker was killed again and again, most often for lack of memory. Run the same "
                    "command again, perhaps with fewer cores; finished cells are kept."
                ) from None
