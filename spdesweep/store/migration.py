"""Make sweep.zarr match a config and mend it, keeping every finished cell that is whole.

A new store is built beside the old one, from all stores there are. The old one is then renamed into
set_aside/ and the new one into its place, so after a kill at any point planning simply starts again.
"""

import logging
import shutil
import time
import uuid
from pathlib import Path

from spdesweep.errors import SweepError
from spdesweep.files import discard_folder, flush_to_disk
from spdesweep.store.attributes import read_attributes
from spdesweep.store.folder import Folder
from spdesweep.store.layout import create_store, repair_layout
from spdesweep.store.previous import PreviousStore
from spdesweep.store.store import SweepStore
from spdesweep.sweep.sweep import Sweep
from spdesweep.version import FORMAT_VERSION, NUMERICS_VERSION

log = logging.getLogger(__name__)


def is_of_this_release(path: Path) -> bool:
    attributes = read_attributes(path)
    return (attributes["format_version"], attributes["numerics_version"]) == (
        FORMAT_VERSION,
        NUMERICS_VERSION,
    )


def _previous_stores(folder: Folder, sweep: Sweep) -> dict[Path, PreviousStore]:
    sources = {}
    for path in (folder.store, *folder.stores_set_aside()[::-1]):
        try:
            if path.exists() and is_of_this_release(path):
                repair_layout(path)
                sources[path] = PreviousStore(path, sweep)
        except SweepError as error:
            if path == folder.store:
                raise
            log.warning(f"No cell is taken from {error}")
    return sources


def _set_aside(folder: Folder) -> Path:
    aside = folder.set_aside / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}.zarr"
    folder.set_aside.mkdir(exist_ok=True)
    if not is_of_this_release(folder.store):
        for part, suffix in ((folder.records, ".records"), (folder.regions, ".regions")):
            if part.exists():
                part.rename(aside.with_suffix(suffix))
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
    target = SweepStore(scratch)
    sources = _previous_stores(folder, sweep)
    for corner in target.corners() if sources else ():
        chunk = target.read_chunk(corner)
        if sum(source.fill(chunk, target) for source in sources.values()):
            target.write_chunk(chunk)
    for path in filter(Path.is_dir, scratch.rglob("*")):
        flush_to_disk(path)
    if folder.store.exists():
        aside = _set_aside(folder)
        sources = {aside if path == folder.store else path: source for path, source in sources.items()}
    scratch.rename(folder.store)
    flush_to_disk(folder.path)
    for path, source in sources.items():
        if count := source.keep_the_rest(path):
            log.info(
                f"{sweep.name}: {count:,} finished cells that this config does not cover are kept in {path}"
            )
        else:
            discard_folder(path, folder.work / "trash")
    if folder.set_aside.exists() and not any(folder.set_aside.iterdir()):
        folder.set_aside.rmdir()


def _repair(folder: Folder) -> None:
    """Restore the store's metadata, and mark the cells whose data is damaged as pending."""
    if files := repair_layout(folder.store):
        log.warning(f"{folder.store}: {', '.join(files[:3])} was damaged or lost, and is restored.")
    store = SweepStore(folder.store)
    lost = 0
    for corner in store.corners():
        if (chunk := store.read_chunk(corner, checks_paths=True)).differs_from_disk:
            store.write_chunk(chunk)
            lost += chunk.lost
    if lost:
        log.warning(f"{folder.store}: the data of {lost:,} cells is damaged or lost. They are recomputed.")


def match_store(sweep: Sweep, folder: Folder) -> None:
    """Make sweep.zarr a sound store of this sweep. The caller holds the store's lock."""
    if folder.holds(sweep.digest):
        _repair(folder)
    else:
        _rebuild(sweep, folder)
