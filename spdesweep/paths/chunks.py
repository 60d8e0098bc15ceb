"""What a Dask task of `simulate` does: step one chunk of paths, and lay out one variable of it."""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spdesweep.model.cell import sample_steps
from spdesweep.paths.increments import SummedNormals
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.ensemble.observer import Observer
from spdesweep.solver.ensemble.single_paths import Drawn, Kept, Paths, walk
from spdesweep.solver.step.stepper import normal_rows, stepper_for
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.sweep import sweep_from_json

Chunk = dict[str, Any]
# Threads would each compile the same routines. Only the stepping runs outside Python's lock anyway.
_PREPARING = threading.Lock()
_FAILED = (
    "some paths have failed, and are NaN from their failure_time on. Use a smaller dt or an implicit scheme, "
    "or end them in time with stop_when."
)


def stepped_chunk(first: np.ndarray, config: str, place: Index, size: int, increments: bool) -> Chunk:
    """Step up to `size` paths from the `first`. Arrays over time are [sample, block, row, lane]."""
    with _PREPARING:
        cell = sweep_from_json(config).cell(place)
        paths = range(first.item(), min(first.item() + size, cell.paths))
        steps = sample_steps(cell.steps, cell.samples)
        start = single_path_start(cell, paths)
        # Without a window, no increments are kept for another cell.
        stepper = stepper_for(replace(cell, steps=0), paths, start.typical_size, is_paired=False)
        observer = Observer(cell, cell.observables, stepper.width)
        hooks = observer.hooks(start.blocks)
        rows = cell.unknowns, len(cell.observables), normal_rows(cell) if increments else 0
        states, observed, normals = (
            np.zeros((len(steps), len(start.blocks), own, stepper.width)) for own in rows
        )
        keepers = Kept(steps, states, observed, hooks), SummedNormals(steps, stepper.normals, normals)
        run = Paths.starting(start.blocks)
        step_to = walk(stepper, run, Drawn(paths[0]), *keepers, hooks=hooks, fresh=start.blocks)
    step_to(cell.steps)
    failed_at = run.failed_at.ravel()[: len(paths)]
    if failed_at.any():
        warnings.warn(_FAILED, RuntimeWarning, stacklevel=1)
    return {
        "states": states,
        "observed": observed,
        "normals": normals,
        "failure_time": np.where(failed_at > 0, failed_at * cell.dt, np.nan),
        "is_lost": (failed_at[:, None] > 0) & (steps >= failed_at[:, None]),
    }


def failure_times(chunk: Chunk) -> np.ndarray:
    return np.asarray(chunk["failure_time"])


def _by_path(chunk: Chunk, source: str, rows: np.ndarray, factor: float) -> np.ndarray:
    by_lane = chunk[source].transpose(1, 3, 0, 2)
    values = np.empty((*by_lane.shape[:3], rows.size))
    # Block by block, the copies stay in the cache.
    for block, out in zip(chunk[source].swapaxes(0, 1), values, strict=True):
        np.multiply(block[:, rows.ravel()].transpose(2, 0, 1), factor, out=out)
    values = values.reshape(-1, values.shape[2], *rows.shape)[: len(chunk["is_lost"])]
    values[chunk["is_lost"]] = np.nan
    return values


def variable_of(chunk: Chunk, source: str, parts: Sequence[tuple[np.ndarray, float]]) -> np.ndarray:
    """Gather [path, time, ...] from the rows and the factor of a real part, and of any imaginary one."""
    real, *imaginary = (_by_path(chunk, source, *part) for part in parts)
    return real + 1j * imaginary[0] if imaginary else real
