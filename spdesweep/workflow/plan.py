"""The rule `plan`."""

import logging
import shutil

import numpy as np

from spdesweep.activity import note_activity
from spdesweep.files import discard_folder
from spdesweep.locks import locked
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.store.commit import commit_all
from spdesweep.store.config_file import write_config
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import withdraw_manifests
from spdesweep.store.migration import is_of_this_release, match_store
from spdesweep.store.results import Results
from spdesweep.store.search_file import present_grid
from spdesweep.sweep.cost import cell_seconds, describe_seconds
from spdesweep.sweep.estimates import compiling_seconds
from spdesweep.sweep.memory import refuse_if_too_large
from spdesweep.sweep.sweep import Sweep

log = logging.getLogger(__name__)


def _withdraw_later_rules(sweep: Sweep, folder: Folder) -> None:
    """Nothing that a later rule left may pass for a result of this plan, whatever its file times."""
    withdraw_manifests(folder, "collect")
    for markers in folder.markers.glob("*/"):
        if markers.name != sweep.digest:
            shutil.rmtree(markers, ignore_errors=True)
    for marker in (folder.markers / sweep.digest).glob("*.done"):
        marker.unlink(missing_ok=True)


def _remove_outputs_of_another_config(sweep: Sweep, folder: Folder) -> None:
    """Remove what is derived from the results, as it would pass for this config's if a run is cut short."""
    if folder.holds(sweep.digest):
        return
    for name in ("report.html", "regions.csv", "comparison.csv"):
        (folder.path / name).unlink(missing_ok=True)
    for name in ("figures", "tables"):
        discard_folder(folder.path / name, folder.work / "trash")
    # That of an earlier release cannot be made again, and is set aside with its store.
    if not folder.store.exists() or is_of_this_release(folder.store):
        discard_folder(folder.regions, folder.work / "trash")


def match_folder(config: Sweep, folder: Folder) -> Sweep:
    """Make sweep.zarr match the config's present grid, keeping every finished cell, and return that grid."""
    sweep = present_grid(config, folder)
    refuse_if_too_large(sweep, folder.path)
    with locked(folder.lock("store")):
        _withdraw_later_rules(config, folder)
        _remove_outputs_of_another_config(sweep, folder)
        match_store(sweep, folder)
    return sweep


def plan(config: Sweep, folder: Folder) -> np.ndarray:
    """Prepare the folder for a run, and return where cells are pending."""
    note_activity(f"{config.name}: planning")
    sweep = match_folder(config, folder)
    write_config(config, folder)
    folder.forget_errors()
    pending = commit_all(Results(sweep, folder))
    for warning in warnings_of(sweep):
        log.warning(f"{sweep.name}: warning: {warning}")
    seconds = cell_seconds(sweep)[pending].sum() + compiling_seconds(sweep)
    estimate = f"; their windows take about {describe_seconds(seconds)} of CPU time"
    cells = int(sweep.counted.sum())
    left = int(pending[sweep.counted].sum())
    log.info(
        f"{sweep.name}: {cells:,} cell{'s' if cells > 1 else ''}, {left:,} to "
        f"compute{estimate if left else ''}"
    )
    return pending
