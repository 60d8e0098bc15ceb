"""The rule `aggregate`."""

import json
import logging
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from spdesweep.activity import note_activity
from spdesweep.analysis.comparison import compare
from spdesweep.analysis.curves import curve_sources
from spdesweep.analysis.regions import regions_values
from spdesweep.execution.deadline import NO_DEADLINE, Deadline
from spdesweep.execution.workers import Workers
from spdesweep.files import replacing, replacing_folder
from spdesweep.locks import locked
from spdesweep.model.cell import Status
from spdesweep.report.tables import write_tables
from spdesweep.report.text.variables import text_variables
from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import listed_records, withdraw_manifests, write_manifest
from spdesweep.store.regions import regions_dataset, write_csv, write_regions
from spdesweep.store.results import Results
from spdesweep.sweep.sweep import Sweep

log = logging.getLogger(__name__)


def _write_tables(
    sweep: Sweep, folder: Folder, regions: xr.Dataset, values: dict[str, np.ndarray]
) -> list[Path]:
    cells = folder.path / "regions.csv"
    if not sweep.spec.contractivity:
        words = np.array([status.name.lower() for status in Status], object)
        outcomes = {name: values[name] for name in ("failed_share", "failure_time")}
        write_csv(sweep, regions, {"status": words[values["status"]]} | outcomes, cells)
        return [cells]
    write_csv(sweep, regions, {}, cells)
    with replacing(comparison := folder.path / "comparison.csv") as scratch:
        compare(regions).to_csv(scratch)
    return [cells, comparison]


def aggregate(sweep: Sweep, folder: Folder, workers: Workers, deadline: Deadline = NO_DEADLINE) -> None:
    """Derive regions.zarr and the CSV files. A result that cannot be read leaves its cell pending."""
    activity = "comparing with the theory" if sweep.spec.contractivity else "writing the tables"
    note_activity(f"{sweep.name}: {activity}")
    with locked(folder.lock("aggregate")):
        withdraw_manifests(folder, "aggregate")
        results = Results(sweep, folder, listed_records(folder))
        adaptive = AdaptiveSweep(results)
        unread = adaptive.lacking
        pending = {stage: count for stage, count in adaptive.pending().items() if count}
        is_stopped = bool(unread) and deadline.has_passed
        values = regions_values(adaptive, partial(workers.map, folder))
        if is_stopped:
            unread = []
            values["_unfinished"] = np.full(sweep.shape, json.dumps(pending), object)
        regions = regions_dataset(sweep, values | text_variables(values), results.store.attributes)
        with folder.locked_store(sweep.digest, shared=True):
            write_regions(regions, results, curve_sources(adaptive))
            tables = _write_tables(sweep, folder, regions, values)
            if sweep.spec.measures_errors:
                with replacing_folder(folder.path / "tables", folder.work) as scratch:
                    write_tables(regions, scratch)
                tables.append(folder.path / "tables")
            folder.note_failures(adaptive.errors + ["its result could not be read back"] * len(unread))
            folder.note_unfinished(is_stopped)
            write_manifest(folder, sweep.digest, "aggregate", folder.regions, *tables)
    log.debug(f"{sweep.name}: wrote regions.zarr and {' and '.join(path.name for path in tables)}")
