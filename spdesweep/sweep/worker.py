"""What a worker does with a task: compute, keep checkpoints, and leave the results as records."""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spdesweep.config.sweep import Sweep, sweep_from_json
from spdesweep.errors import SweepError
from spdesweep.longrun.follow_up import FollowUp
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.records import Row, error_row, load_arrays, save_arrays, save_rows
from spdesweep.sweep.tasks import Task, Work
from spdesweep.version import NUMERICS_VERSION

CHECKPOINT_SECONDS = 60.0
# The topic under which workers tell how far a long run has come.
NEWS = "spdesweep"
_SAVE_SECONDS = 10.0


@dataclass(frozen=True)
class Job:
    """What all tasks of a run have in common."""

    config: str
    folder: Folder
    numerics_version: int = NUMERICS_VERSION


def _open(job: Job) -> Sweep:
    worker = f"the worker on {socket.gethostname()}"
    if job.numerics_version != NUMERICS_VERSION:
        raise SweepError(
            f"{worker} has numerics version {NUMERICS_VERSION}, and this run has {job.numerics_version}. "
            "Install the same spdesweep everywhere."
        )
    if not job.folder.work.exists():
        raise SweepError(f"{worker} cannot see {job.folder.path}. Keep the results on a shared file system.")
    return sweep_from_json(job.config)


def _checkpoint_name(work: Work) -> str:
    return f"{work.key}.{work.detail.most_steps if isinstance(work.detail, FollowUp) else 0}.npz"


def _compute(sweep: Sweep, folder: Folder, work: Work, tell: Callable[[str], None]) -> Row:
    # Only workers should wait for LLVM.
    from spdesweep.longrun.trial import Trial
    from spdesweep.solver.ensemble.batch import Batch, Tracing
    from spdesweep.studies.averaging import Averaging
    from spdesweep.studies.lockstep import Lockstep

    cell, checkpoint = sweep.cell(*work.spot), folder.checkpoints / _checkpoint_name(work)
    runs: dict[str, Any] = {
        "batch": Batch.numbered,
        "paths": Tracing,
        "follow_up": Trial,
        "errors": Lockstep,
        "survey": Averaging,
    }
    run = runs[work.kind](cell, work.detail)
    if saved := load_arrays(checkpoint):
        run.restore(saved)
    saved_at = time.monotonic()
    while not run.is_over:
        if time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            save_arrays(checkpoint, run.checkpoint())
            saved_at = time.monotonic()
            tell(f"a long cell (Δt = {cell.dt:g}, Δx = {cell.dx:g}) is {run.position}")
        run.advance()
    return dict(run.result())


def _tell_the_client(news: str) -> None:
    from distributed import get_worker

    get_worker().log_event(NEWS, news)


def run_task(job: Job, task: Task, tell: Callable[[str], None] = _tell_the_client) -> list[str]:
    """Returns the names of the records' new files."""
    sweep, names, rows, saved_at = _open(job), list[str](), list[Row](), time.monotonic()
    for work in task:
        try:
            found = dict(_compute(sweep, job.folder, work, tell))
            # Work for several cells has a row for each besides its own.
            rows += [{"kind": work.kind, **row} for row in found.pop("rows", ())]
            rows.append({"kind": work.kind, "key": work.key, **found})
        except (OSError, SweepError):
            raise
        except Exception as error:
            rows.append(error_row(work.key, f"{type(error).__name__}: {error}"[:500]))
        if work is task[-1] or work.kind == "paths" or time.monotonic() - saved_at > _SAVE_SECONDS:
            names += save_rows(job.folder, rows)
            rows, saved_at = [], time.monotonic()
    return names
