"""The rule `collect`."""

import logging
from collections.abc import Iterable

from spdesweep.activity import note_activity
from spdesweep.locks import locked
from spdesweep.store.commit import commit_all, remove_leftovers
from spdesweep.store.config_file import write_config
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import withdraw_manifests, write_manifest
from spdesweep.store.results import Results
from spdesweep.store.search_file import present_grid
from spdesweep.sweep.sweep import Sweep

log = logging.getLogger(__name__)


def collect(config: Sweep, folder: Folder, record_files: Iterable[str] = ()) -> None:
    """Finish sweep.zarr from the records of all shards, and list the simulation's files with checksums."""
    sweep = present_grid(config, folder)
    note_activity(f"{sweep.name}: collecting the results")
    with locked(folder.lock("collect")):
        withdraw_manifests(folder, "collect")
        results = Results(sweep, folder, record_files)
        is_stored = ~commit_all(results)
        removed = remove_leftovers(results, is_stored)
        records = map(folder.records.joinpath, results.records.files)
        write_manifest(folder, sweep.digest, "collect", folder.store, write_config(config, folder), *records)
    log.debug(
        f"{folder.store}: holds {is_stored.sum():,} of {sweep.size:,} cells; "
        f"{removed:,} spent record files are removed"
    )
