"""What a worker does with a task: compute, keep checkpoints, and leave the results as records."""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from spdesweep.blas import one_blas_thread
from spdesweep.errors import SweepError
from spdesweep.execution.deadline import NO_DEADLINE, Deadline
from spdesweep.experiments.protocol import Record
from spdesweep.store.folder import Folder
from spdesweep.store.records import error_record, load_arrays, save_arrays, save_records
from spdesweep.sweep.sweep import Sweep, sweep_from_json
from spdesweep.sweep.tasks import Task, Work
from spdesweep.version import NUMERICS_VERSION

CHECKPOINT_SECONDS = 60.0
# The topic under which workers tell how far a long run has come.
NEWS = "spdesweep"
# Finished records are saved once they have waited this long, or take this much memory.
_SAVE_SECONDS = 10.0
_SAVE_BYTES = 20_000_000


@dataclass(frozen=True)
class TaskContext:
    """What all tasks of a run have in common."""

    config: str
    folder: Folder
    deadline: Deadline = NO_DEADLINE
    numerics_version: int = NUMERICS_VERSION


def _open(context: TaskContext) -> Sweep:
    worker = f"the worker on {socket.gethostname()}"
    if context.numerics_version != NUMERICS_VERSION:
        raise SweepError(
            f"{worker} has numerics version {NUMERICS_VERSION}, and this run has {context.numerics_version}. "
            "Install the same spdesweep everywhere."
        )
    if not context.folder.work.exists():
        raise SweepError(
            f"{worker} cannot see {context.folder.path}. Keep the results on a shared file system."
        )
    return sweep_from_json(context.config)


def _checkpoint(sweep: Sweep, folder: Folder, work: Work) -> Path:
    return folder.checkpoints / f"{work.experiment.checkpoint_key(sweep.cell(*work.ref))}.npz"


def _vector_width() -> int:
    """A checkpoint's blocks of paths fit only a CPU with the same vectors."""
    from spdesweep.jit.native import register_width

    return register_width()


def _compute(context: TaskContext, sweep: Sweep, work: Work, tell: Callable[[str], None]) -> list[Record]:
    """Return the results of a run, or none if the deadline comes first. Then it leaves a checkpoint."""
    cell = sweep.cell(*work.ref)
    checkpoint = _checkpoint(sweep, context.folder, work)
    run = work.experiment.start(cell)
    if (saved := load_arrays(checkpoint)) and saved.pop("vector width") == _vector_width() and saved:
        run.restore(saved)
    saved_at = time.monotonic()
    while not run.is_over:
        run.advance()
        must_pause = context.deadline.has_passed
        if not run.is_over and (must_pause or time.monotonic() - saved_at > CHECKPOINT_SECONDS):
            save_arrays(checkpoint, {**run.checkpoint(), "vector width": _vector_width()})
            if must_pause:
                return []
            saved_at = time.monotonic()
            tell(f"a long cell (Δt = {cell.dt:g}, Δx = {cell.dx:g}) is {run.position}")
    return run.records()


def _records(context: TaskContext, sweep: Sweep, work: Work, tell: Callable[[str], None]) -> list[Record]:
    """Run one piece of work. A fault in it becomes a record, so that the other cells still finish."""
    keys = work.experiment.record_keys(sweep.cell(*work.ref))
    try:
        if context.deadline.has_passed or not (results := _compute(context, sweep, work, tell)):
            return []
    except (OSError, SweepError):
        raise
    except Exception as error:
        return [error_record(key, f"{type(error).__name__}: {error}"[:500]) for key in keys]
    return [
        {"kind": work.experiment.kind, "key": key, **found} for key, found in zip(keys, results, strict=True)
    ]


def _tell_the_client(news: str) -> None:
    from distributed import get_worker

    get_worker().log_event(NEWS, news)


def run_task(context: TaskContext, task: Task, tell: Callable[[str], None] = _tell_the_client) -> list[str]:
    """Do each piece of work, and return the names of the new record files."""
    sweep = _open(context)
    folder = context.folder
    names = list[str]()
    records = list[Record]()
    unsaved = list[Work]()
    size = 0
    saved_at = time.monotonic()
    for work in task:
        with one_blas_thread():
            found = _records(context, sweep, work, tell)
        if found:
            records += found
            unsaved.append(work)
            size += sum(getattr(value, "nbytes", 0) for record in found for value in record.values())
        # Large results must not be held while the next run fills its own.
        del found
        if work is task[-1] or size > _SAVE_BYTES or time.monotonic() - saved_at > _SAVE_SECONDS:
            names += save_records(folder, records)
            for done in unsaved:
                _checkpoint(sweep, folder, done).unlink(missing_ok=True)
            records = []
            unsaved = []
            size = 0
            saved_at = time.monotonic()
    return names
