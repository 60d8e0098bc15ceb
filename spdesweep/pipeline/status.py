"""The state of a sweep's folder, found without changing it."""

from collections import Counter

import numpy as np

from spdesweep.config.sweep import sweep_from_json
from spdesweep.problem.cell import Status
from spdesweep.sweep.folder import Folder, read_attributes
from spdesweep.sweep.layout import broken_layout
from spdesweep.sweep.opening import open_stores
from spdesweep.sweep.plan import is_of_this_release
from spdesweep.sweep.seal import SEALED_STAGES, broken_files
from spdesweep.sweep.windows import Windows

_MEND = "Run the sweep again to mend it."


def _counted(name: str, status: np.ndarray, reasons: list[str]) -> list[str]:
    counts = ", ".join(f"{int((status == kind).sum()):,} {kind.name.lower()}" for kind in Status)
    errors = [f"{count:,} in error: {reason}" for reason, count in Counter(reasons).most_common()]
    return [f"{name}: {status.size:,} cells: {counts}", *errors]


def _of_cells(folder: Folder) -> list[str]:
    name = folder.path.absolute().name
    if not is_of_this_release(folder.store):
        old = open_stores(folder.store, folder.regions, curves_in_dask=False)
        lines = _counted(
            name, old.status.values, old.error.values[old.status.values == Status.ERROR].tolist()
        )
        return [*lines, "of an earlier release: a run keeps these cells in set_aside/ and computes them anew"]
    if broken := broken_layout(folder.store):
        return [f"{name}: cannot be counted", f"damaged or lost: sweep.zarr/{next(iter(broken))}. {_MEND}"]
    windows = Windows(sweep_from_json(read_attributes(folder.store)["config"]), folder, writes=False)
    status, reasons, lost = np.zeros(windows.sweep.shape, np.int8), list[str](), 0
    for corner in windows.store.corners():
        chunk = windows.chunk(corner, checks_paths=True)
        status[chunk.region], lost = chunk.values["status"], lost + chunk.lost
        reasons += windows.errors(chunk)
    lines = _counted(name, status, reasons or folder.failures())
    return lines + [f"damaged or lost: the data of {lost:,} cells. {_MEND}"] * bool(lost)


def describe(folder: Folder) -> list[str]:
    broken = [name for stage in SEALED_STAGES for name in broken_files(folder.seal(stage), folder.path) or ()]
    files = [f"damaged or lost: {name}. {_MEND}" for name in broken[:10]]
    return _of_cells(folder) + files + [f"set aside: {aside}" for aside in folder.stores_set_aside()]
