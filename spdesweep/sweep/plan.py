"""Make sweep.zarr match a config and mend it, keeping every finished cell that is whole.

A new store is built beside the old one, from all stores there are. The old one is then renamed into
set_aside/ and the new one into its place, so after a kill at any point planning simply starts again.
"""

import logging
import shutil
import time
import uuid
from pathlib import Path

import numpy as np

from spdesweep.config.description import cautions
from spdesweep.config.sweep import Sweep
from spdesweep.errors import SweepError
from spdesweep.files import discard_folder, flush_to_disk, locked
from spdesweep.sweep.cost import cell_seconds, describe_seconds
from spdesweep.sweep.donors import Donor
from spdesweep.sweep.folder import Folder, read_attributes
from spdesweep.sweep.layout import create_store, mend_layout
from spdesweep.sweep.seal import withdraw
from spdesweep.sweep.store import Store
from spdesweep.sweep.windows import Windows
from spdesweep.version import FORMAT_VERSION, NUMERICS_VERSION

log = logging.getLogger(__name__)


def is_of_this_release(path: Path) -> bool:
    attributes = read_attributes(path)
    return (attributes["format_version"], attributes["numerics_version"]) == (
        FORMAT_VERSION,
        NUMERICS_VERSION,
    )


def _donors(folder: Folder, sweep: Sweep) -> dict[Path, Donor]:
    donors = {}
    for path in (folder.store, *folder.stores_set_aside()[::-1]):
        try:
            if path.exists() and is_of_this_release(path):
                mend_layout(path)
                donors[path] = Donor(path, sweep)
        except SweepError as error:
            if path == folder.store:
                raise
            log.warning(f"No cell is taken from {error}")
    return donors


def _set_aside(folder: Folder) -> Path:
    aside = folder.set_aside / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}.zarr"
    folder.set_aside.mkdir(exist_ok=True)
    if not is_of_this_release(folder.store):
        if folder.regions.exists():
            folder.regions.rename(aside.with_suffix(".regions"))
        log.warning(
            f"{folder.path.name}: every cell is recomputed. The stored ones have numerics version "
            f"{read_attributes(folder.store)['numerics_version']}, and this solver ({NUMERICS_VERSION}) "
            f"gives other numbers. They are kept whole in {aside}, which spdesweep.open_sweep opens."
        )
    folder.store.rename(aside)
    return aside


def _rebuild(sweep: Sweep, folder: Folder) -> None:
    scratch = folder.work / "next.zarr"
    shutil.rmtree(scratch, ignore_errors=True)
    create_store(scratch, sweep)
    target, donors = Store(scratch), _donors(folder, sweep)
    for corner in target.corners() if donors else ():
        chunk = target.read_chunk(corner)
        if sum(donor.fill(chunk, target) for donor in donors.values()):
            target.write_chunk(chunk)
    for path in filter(Path.is_dir, scratch.rglob("*")):
        flush_to_disk(path)
    if folder.store.exists():
        aside = _set_aside(folder)
        donors = {aside if path == folder.store else path: donor for path, donor in donors.items()}
    scratch.rename(folder.store)
    flush_to_disk(folder.path)
    for path, donor in donors.items():
        if count := donor.keep_the_rest(path):
            log.info(
                f"{sweep.name}: {count:,} finished cells that this config does not cover are kept in {path}"
            )
        else:
            discard_folder(path, folder.work / "trash")
    if folder.set_aside.exists() and not any(folder.set_aside.iterdir()):
        folder.set_aside.rmdir()


def mend(folder: Folder) -> None:
    """Restore the store's metadata, and mark the cells whose data is damaged as pending."""
    with locked(folder.lock("store")):
        if files := mend_layout(folder.store):
            log.warning(f"{folder.store}: {', '.join(files[:3])} was damaged or lost, and is restored.")
        store, lost = Store(folder.store), 0
        for corner in store.corners():
            if (chunk := store.read_chunk(corner, checks_paths=True)).is_damaged:
                store.write_chunk(chunk)
                lost += chunk.lost
    if lost:
        log.warning(f"{folder.store}: the data of {lost:,} cells is damaged or lost. They are recomputed.")


def prepare(sweep: Sweep, folder: Folder) -> np.ndarray:
    """Returns where work is left to do."""
    with locked(
        folder.lock("store"), waiting_message=f"{folder.path}: waiting for another process to finish"
    ):
        withdraw(folder)
        if is_new := not folder.holds(sweep.digest):
            for markers in folder.markers.glob("*/"):
                if markers.name != sweep.digest:
                    shutil.rmtree(markers, ignore_errors=True)
            _rebuild(sweep, folder)
        for errors in folder.errors():
            errors.unlink()
    if not is_new:
        mend(folder)
    windows, pending = Windows(sweep, folder, writes=True), np.zeros(sweep.shape, bool)
    for chunk in map(windows.chunk, windows.store.corners()):
        pending[chunk.region] = chunk.pending
    for caution in cautions(sweep):
        log.warning(f"{sweep.name}: warning: {caution}")
    estimate = (
        f"; their windows take about {describe_seconds(cell_seconds(sweep)[pending].sum())} of CPU time"
    )
    log.info(
        f"{sweep.name}: {sweep.size:,} cell{'s' * (sweep.size > 1)}, {int(pending.sum()):,} to compute"
        + estimate * bool(pending.any())
    )
    return pending
