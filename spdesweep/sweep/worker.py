"""What a worker does with a task: simulate, keep checkpoints, and write the result itself."""

import socket
import time
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.config.sweep import Sweep, sweep_from_json
from spdesweep.errors import SweepError
from spdesweep.problem.cell import Cell, Status, is_finished, sample_steps
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.probes import load_arrays, save_arrays, save_probes
from spdesweep.sweep.store import Store, check_store, commit
from spdesweep.sweep.tasks import Entry, Task
from spdesweep.version import NUMERICS_VERSION

CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class Job:
    """What all tasks of a run have in common."""

    config: str
    folder: Folder
    numerics_version: int = NUMERICS_VERSION


@lru_cache(maxsize=4)
def _store(path: Path, _digest: str) -> Store:
    return Store(path)


def _open(job: Job) -> tuple[Sweep, Store]:
    worker = f"the worker on {socket.gethostname()}"
    if job.numerics_version != NUMERICS_VERSION:
        raise SweepError(
            f"{worker} has numerics version {NUMERICS_VERSION}, and this run has {job.numerics_version}. "
            "Install the same spdesweep everywhere."
        )
    if not job.folder.work.exists():
        raise SweepError(f"{worker} cannot see {job.folder.path}. Keep the results on a shared file system.")
    sweep = sweep_from_json(job.config)
    check_store(job.folder, sweep.digest)
    return sweep, _store(job.folder.store, sweep.digest)


def _run_batch(cell: Cell, index: int, checkpoint: Path) -> dict[str, Any]:
    from spdesweep.solver.ensemble import Batch  # Only workers should wait for numba.

    batch = Batch.numbered(cell, index)
    if checkpoint.exists():
        batch.restore(load_arrays(checkpoint))
    saved_at = time.monotonic()
    while batch.status == Status.PENDING:
        if time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            save_arrays(checkpoint, batch.checkpoint())
            saved_at = time.monotonic()
        batch.advance()
    return batch.result()


def _measure(cell: Cell, task: Task, folder: Folder) -> dict[str, Any] | None:
    """The cell's variables, or None while other batches are still to come."""
    from spdesweep.solver.ensemble import merge

    digest = cell.digest
    checkpoint = folder.parts / f"{digest}-{task.batch}.checkpoint.npz"
    if task.batches == 1:
        return merge(cell, [_run_batch(cell, 0, checkpoint)])
    parts = [folder.parts / f"{digest}-{index}.npz" for index in range(task.batches)]
    if not parts[task.batch].exists():
        save_arrays(parts[task.batch], _run_batch(cell, task.batch, checkpoint))
        checkpoint.unlink(missing_ok=True)
    return merge(cell, [load_arrays(part) for part in parts]) if all(map(Path.exists, parts[::-1])) else None


def _padded_paths(sweep: Sweep, cell: Cell) -> np.ndarray:
    from spdesweep.solver.ensemble import trace_paths

    names, pairs = sweep.field_names, sweep.spec.save_paths
    padded = np.full((2, pairs, len(names), cell.samples, sweep.most_nodes), np.nan)
    fields = [names.index(field.name) for field in cell.problem.model.fields]
    padded[:, :, fields, :, : cell.grid.size] = trace_paths(cell, pairs)
    return padded


def _as_probe(cell: Cell, values: dict[str, Any]) -> dict[str, Any]:
    time_points, steps = np.full(cell.samples, np.nan), sample_steps(cell.steps, cell.samples)
    time_points[: len(steps)] = steps * cell.dt
    return values | {"digest": cell.digest, "dt": cell.dt, "time": time_points}


def record_failure(job: Job, entries: tuple[Entry, ...], reason: str) -> None:
    """Probes are not marked: a rerun finds them missing."""
    if cells := {e.place: {"status": Status.ERROR, "error": reason} for e in entries if e.dt is None}:
        commit(job.folder, _open(job)[1], cells, {})


def run_task(job: Job, task: Task) -> list[str]:
    """Returns the reasons of any cells that ended in error."""
    sweep, store = _open(job)
    region = store.region_of(task.entries[0].place)
    finished, corner = is_finished(store.read("status", region)), [part.start for part in region]
    cells, probes, failures = {}, [], []
    for entry in task.entries:
        cell = sweep.cell(entry.place, entry.dt)
        try:
            is_known = entry.dt is None and finished[tuple(np.subtract(entry.place, corner))]
            values = {} if is_known else _measure(cell, task, job.folder)
            if values is None:
                continue
            if entry.dt is not None:
                probes.append(_as_probe(cell, values))
            elif sweep.spec.save_paths:
                values |= {"error": "", "paths_saved": 1}
                commit(job.folder, store, {entry.place: values}, {entry.place: _padded_paths(sweep, cell)})
            else:
                cells[entry.place] = values | {"error": ""}
        except (OSError, SweepError):
            raise
        except Exception as error:
            failures.append(f"{type(error).__name__}: {error}"[:500])
            record_failure(job, (entry,), failures[-1])
    if cells:
        commit(job.folder, store, cells, {})
    if probes:
        save_probes(job.folder, probes)
    return failures
