"""The state of a sweep's folder, found without changing it."""

from collections import Counter

import numpy as np

from spdesweep.config.schemes import counted_cells
from spdesweep.model.cell import Status
from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.store.attributes import read_attributes
from spdesweep.store.folder import MANIFESTS, Folder
from spdesweep.store.layout import damaged_layout
from spdesweep.store.manifests import damaged_files
from spdesweep.store.migration import is_of_this_release
from spdesweep.store.opening import open_stores
from spdesweep.store.results import Results
from spdesweep.sweep.sweep import sweep_from_json

_MEND = "Run the sweep again to mend it."
_OUTPUTS = {"aggregate": "regions.zarr and the CSV files", "figures": "the figures", "page": "the report"}


def _counted(name: str, status: np.ndarray, reasons: list[str]) -> list[str]:
    counts = ", ".join(f"{int((status == kind).sum()):,} {kind.name.lower()}" for kind in Status)
    errors = [f"{count:,} in error: {reason}" for reason, count in Counter(reasons).most_common()]
    return [f"{name}: the windows of {status.size:,} cells: {counts}", *errors]


def _unfinished(results: Results) -> list[str]:
    adaptive = AdaptiveSweep(results)
    pending = adaptive.pending() if adaptive.lacking else {}
    lines = [f"pending: the {stage} of {count:,} cells" for stage, count in pending.items() if count]
    if missing := [name for rule, name in _OUTPUTS.items() if not results.folder.manifest(rule).exists()]:
        lines.append(f"pending: {', '.join(missing)}")
    if lines:
        lines.append(
            "A run is at work." if results.folder.is_claimed() else "Run the sweep again to finish it."
        )
    return lines


def _of_cells(folder: Folder) -> list[str]:
    name = folder.path.absolute().name
    if not is_of_this_release(folder.store):
        old = open_stores(folder.store, folder.regions, curves_in_dask=False)
        kinds, errors = (old[own].values[counted_cells(old).values] for own in ("status", "error"))
        lines = _counted(name, kinds, errors[kinds == Status.ERROR].tolist())
        return [*lines, "of an earlier release: a run keeps these cells in set_aside/ and computes them anew"]
    if broken := damaged_layout(folder.store):
        return [f"{name}: cannot be counted", f"damaged or lost: sweep.zarr/{next(iter(broken))}. {_MEND}"]
    results = Results(sweep_from_json(read_attributes(folder.store)["config"]), folder)
    status = np.zeros(results.sweep.shape, np.int8)
    reasons = list[str]()
    lost = 0
    for chunk in results.chunks(checks_paths=True):
        status[chunk.region], lost = chunk.values["status"], lost + chunk.lost
        reasons += results.errors(chunk)
    lines = _counted(name, status[results.sweep.counted], reasons or folder.failures())
    if lost:
        lines.append(f"damaged or lost: the data of {lost:,} cells. {_MEND}")
    return lines + _unfinished(results)


def describe_folder(folder: Folder) -> list[str]:
    broken = list(dict.fromkeys(name for rule in MANIFESTS for name in damaged_files(folder, rule) or ()))
    files = [f"damaged or lost: {name}. {_MEND}" for name in broken[:10]]
    return _of_cells(folder) + files + [f"set aside: {aside}" for aside in folder.stores_set_aside()]
