"""The rules one after the other in this process, as `spdesweep.run` runs them."""

import math
import time
import warnings
from typing import Any

from spdesweep.config.schema import DaskSpec
from spdesweep.execution.deadline import NO_DEADLINE, Deadline
from spdesweep.execution.workers import CLUSTER_PAYS_SECONDS, Workers
from spdesweep.store.folder import Folder
from spdesweep.store.search_file import present_grid
from spdesweep.sweep.memory import workers_that_fit
from spdesweep.sweep.sweep import Sweep
from spdesweep.workflow.aggregate import aggregate
from spdesweep.workflow.collect import collect
from spdesweep.workflow.figures import figures
from spdesweep.workflow.messages import reporting
from spdesweep.workflow.page import page
from spdesweep.workflow.plan import plan
from spdesweep.workflow.simulate import refine, simulate, study
from spdesweep.workflow.verify import verify


def compute(
    sweep: Sweep, folder: Folder, simulating: Workers, analysing: Workers, deadline: Deadline = NO_DEADLINE
) -> None:
    """Run the rules up to `aggregate`."""
    pending = plan(sweep, folder)
    if not sweep.automatic:
        simulate(sweep, folder, simulating, pending, deadline=deadline)
    if sweep.spec.contractivity and not sweep.automatic:
        refine(sweep, folder, simulating, deadline=deadline)
    if sweep.has_studies:
        study(sweep, folder, simulating, deadline=deadline)
    collect(sweep, folder)
    aggregate(present_grid(sweep, folder), folder, analysing, deadline)


def run_rules(sweep: Sweep, folder: Folder, cores: int, dask: DaskSpec, client: Any, report: bool) -> None:
    deadline = Deadline.after(time.time(), sweep.spec.time_limit)
    cores = workers_that_fit(sweep, cores)
    least_seconds = CLUSTER_PAYS_SECONDS if cores > 1 else math.inf
    with reporting(folder.path), folder.claim(), Workers(cores, least_seconds=least_seconds) as local:
        # A client's workers may have threads, on which Matplotlib is not safe. So they only simulate.
        with Workers(cores, dask, client) as elsewhere:
            compute(sweep, folder, local if client is None and dask.is_local else elsewhere, local, deadline)
        if report:
            figures(folder, local)
            page(folder)
    verify(folder)
    if folder.is_unfinished():
        warnings.warn(f"{sweep.name}: the time limit has left results pending. Call run again.", stacklevel=3)
