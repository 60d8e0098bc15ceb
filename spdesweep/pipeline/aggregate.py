"""From sweep.zarr and the records to regions.zarr, regions.csv and comparison.csv."""

import logging
import shutil
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from spdesweep.analysis.comparison import compare
from spdesweep.analysis.exact_rates import Rates
from spdesweep.analysis.predictions import NEEDED, inequalities, joined_notes
from spdesweep.analysis.proofs import withdraw_contradicted
from spdesweep.analysis.rates import window_rates
from spdesweep.analysis.regions import FOLLOW_UP_CURVES, assemble
from spdesweep.analysis.studies import accuracy_variables, stationary_variables
from spdesweep.analysis.verdicts import verdict_variables
from spdesweep.config.sweep import DT, Sweep
from spdesweep.files import discard_folder, locked, replacing
from spdesweep.longrun.outcome import LEGS
from spdesweep.pipeline.rounds import PENDING, Inquiry
from spdesweep.pipeline.simulate import Workers
from spdesweep.problem.cell import is_finished
from spdesweep.sweep.chunks import ENCODING, Chunks
from spdesweep.sweep.disk import consolidating
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.plan import mend
from spdesweep.sweep.seal import making, withdraw
from spdesweep.sweep.store import check_store
from spdesweep.sweep.tasks import Spot
from spdesweep.sweep.windows import Windows

log = logging.getLogger(__name__)

_CELLS_IN_ONE_CHUNK = 200_000


def _measurements(windows: Windows) -> dict[str, np.ndarray]:
    """Each window's rates and constants, and whether it is `stored` whole."""
    sweep, whole, time = windows.sweep, dict[str, np.ndarray](), windows.store.array("time").read()[0]
    axis = len(sweep.shape) + DT
    for chunk in map(windows.chunk, windows.store.corners()):
        values, lines = chunk.values, []
        for offset, step in enumerate(range(sweep.shape[DT])[chunk.region[DT]]):
            cells = {name: column.take(offset, axis) for name, column in values.items()}
            lines.append(window_rates(time[step], sweep.spec.dt[step], sweep.spec.paths, cells))
        found = {name: np.stack([line[name] for line in lines], axis=axis) for name in lines[0]}
        for name in (*NEEDED, "pathwise_rate", "pathwise_se"):
            found[name] = np.where(is_finished(values["status"]).T, values[name].T, np.nan).T
        for name, part in (found | {"stored": ~chunk.pending}).items():
            if name not in whole:
                whole[name] = np.empty(sweep.shape + part.shape[len(sweep.shape) :], part.dtype)
            whole[name][chunk.region] = part
    return whole


def _add_follow_up_curves(inquiry: Inquiry, path: Path) -> None:
    """A chunk at a time, as they would not fit in memory for a large sweep."""
    sweep, store = inquiry.sweep, inquiry.windows.store
    further = len(LEGS), sweep.spec.samples
    group = zarr.open_group(LocalStore(path), mode="r+", zarr_format=3)
    for name, text in FOLLOW_UP_CURVES.items():
        group.create_array(
            name,
            shape=sweep.shape + further,
            chunks=store.chunk + further,
            dtype="float32",
            fill_value=np.nan,
            dimension_names=(*sweep.dims, "leg", "sample"),
            **ENCODING,
            attributes={"long_name": text},
        )
    arrays = [Chunks(path / name) for name in FOLLOW_UP_CURVES]
    for corner in store.corners():
        region = store.region_at(corner)
        curves = np.full((*(part.stop - part.start for part in region), 2, *further), np.nan, np.float32)
        for local in np.ndindex(curves.shape[: len(corner)]):
            spot = Spot(tuple(map(int.__add__, local, corner)))
            if spot in inquiry.follow_ups and (outcome := inquiry.outcome(spot)):
                curves[local] = outcome.curves_at(sweep.spec.samples)
        for index, array in enumerate(arrays):
            array.write(corner, curves[..., index, :, :])


def _write_store(regions: xr.Dataset, inquiry: Inquiry, folder: Folder) -> None:
    scratch = folder.work / "regions.zarr"
    shutil.rmtree(scratch, ignore_errors=True)
    split = ("model", "noise", "sigma", "dx") if regions.verdict.size > _CELLS_IN_ONE_CHUNK else ()
    encoding = {
        name: {
            "chunks": [1 if dim in split else size for dim, size in variable.sizes.items()],
            **ENCODING,
        }
        for name, variable in regions.data_vars.items()
    }
    regions.to_zarr(LocalStore(scratch), encoding=encoding, zarr_format=3, consolidated=False)
    _add_follow_up_curves(inquiry, scratch)
    with consolidating():
        zarr.consolidate_metadata(LocalStore(scratch), zarr_format=3)
    discard_folder(folder.regions, folder.work / "trash")
    scratch.rename(folder.regions)


def _write_csv(regions: xr.Dataset, path: Path) -> None:
    cells = regions.drop_dims(["probe", "field", "own_field"], errors="ignore")
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for m, n in np.ndindex(cells.sizes["model"], cells.sizes["noise"]):
            cells.isel(model=[m], noise=[n]).to_dataframe(regions.verdict.dims).to_csv(
                file, header=m == n == 0
            )


def _regions(inquiry: Inquiry, await_rates: Rates) -> xr.Dataset:
    sweep, measured = inquiry.sweep, _measurements(inquiry.windows)
    inquiry.windows.tidy(measured["stored"])
    bounds, rates = inequalities(sweep, measured), await_rates()
    cells = (
        measured | bounds | rates | {"theory_note": joined_notes(rates["theory_note"], bounds["theory_note"])}
    )
    cells |= verdict_variables(
        sweep, [inquiry.findings.get(Spot(p), PENDING) for p in np.ndindex(sweep.shape)], cells
    )
    if faults := withdraw_contradicted(cells, np.array(sweep.spec.dt)[:, None]):
        log.warning(f"{sweep.name}: {faults:,} proofs are withdrawn as contradicted. See theory_note.")
    cells["state_range"] = cells["state_range"][..., : max(len(m.fields) for m in sweep.spec.model), :]
    studies, spec = inquiry.studies, sweep.spec
    found = [accuracy_variables(sweep, studies.errors, cells["verdict"])] if spec.accuracy else []
    found += [stationary_variables(sweep, studies.measures, studies.references)] if spec.stationary else []
    for variables in found:
        cells |= variables | {"study_note": joined_notes(*(part["note"] for part in found))}
    lines = np.ndindex(*sweep.shape[:DT], sweep.shape[-1])
    return assemble(
        sweep, cells, {line: inquiry.bisection(line) for line in lines}, inquiry.windows.store.attributes
    )


def aggregate(
    sweep: Sweep, folder: Folder, workers: Workers, await_rates: Rates, inquiry: Inquiry | None = None
) -> None:
    """Without an `inquiry` that has ended, first computes whatever it cannot find.

    Another node's files may not be visible yet.
    """
    with locked(folder.lock("aggregate")):
        check_store(folder, sweep.digest)
        withdraw(folder)
        if inquiry is None:
            mend(folder)
            workers.pursue(sweep.name, inquiry := Inquiry(Windows(sweep, folder, writes=True)))
        regions = _regions(inquiry, await_rates)
        with (
            locked(folder.lock("store"), shared=True),
            making(folder, "aggregated", folder.store, folder.records, folder.regions) as ready,
        ):
            check_store(folder, sweep.digest)
            _write_store(regions, inquiry, folder)
            _write_csv(regions, ready / "regions.csv")
            with replacing(ready / "comparison.csv") as scratch:
                compare(regions).to_csv(scratch)
            unseen = ["its result could not be read back"] * int((regions.verdict == "pending").sum())
            folder.note_failures(inquiry.errors + unseen)
