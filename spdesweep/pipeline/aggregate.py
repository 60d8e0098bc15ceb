"""From sweep.zarr to regions.zarr, regions.csv and comparison.csv."""

import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import compare
from spdesweep.analysis.predictions import CONSTANTS, exact_rates, inequalities
from spdesweep.analysis.regions import assemble, hidden_modes
from spdesweep.config.sweep import DIMS, Sweep
from spdesweep.files import discard_folder, locked, replacing
from spdesweep.pipeline.judging import Refinement, judge_store
from spdesweep.problem.cell import is_finished
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.plan import remove_litter
from spdesweep.sweep.store import Store, check_store, consolidating

_CELLS_IN_ONE_CHUNK = 200_000


def _write_store(regions: xr.Dataset, folder: Folder) -> None:
    scratch = folder.work / "regions.zarr"
    shutil.rmtree(scratch, ignore_errors=True)
    split = ("model", "noise", "sigma", "dx") if regions.verdict.size > _CELLS_IN_ONE_CHUNK else ()
    encoding = {
        name: {
            "chunks": [1 if dim in split else size for dim, size in variable.sizes.items()],
            "chunk_key_encoding": {"name": "default", "separator": "."},
        }
        for name, variable in regions.data_vars.items()
    }
    with consolidating():
        regions.to_zarr(scratch, encoding=encoding, zarr_format=3, consolidated=True)
    discard_folder(folder.regions, folder.work / "trash")
    scratch.rename(folder.regions)


def _write_csv(regions: xr.Dataset, path: Path) -> None:
    cells = regions.drop_dims("probe", errors="ignore")
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for m, n in np.ndindex(cells.sizes["model"], cells.sizes["noise"]):
            cells.isel(model=[m], noise=[n]).to_dataframe(DIMS).to_csv(file, header=m == n == 0)


def aggregate(sweep: Sweep, folder: Folder, processes: int) -> None:
    remove_litter(sweep, folder)
    with locked(folder.lock("aggregate")), locked(folder.lock("store"), shared=True):
        check_store(folder, sweep.digest)
        store = Store(folder.store)
        finished = is_finished(store.read("status"))
        measured = {name: np.where(finished, store.read(name), np.nan) for name in CONSTANTS}
        cells = judge_store(sweep, store) | inequalities(sweep, measured) | exact_rates(sweep, processes)
        cells["advice"] = hidden_modes(cells)
        refinement = Refinement(sweep, folder, cells["verdict"])
        refinement.advance()
        regions = assemble(sweep, cells, refinement.lines, xr.open_zarr(folder.store, chunks=None))
        _write_store(regions, folder)
        _write_csv(regions, folder.path / "regions.csv")
        with replacing(folder.path / "comparison.csv") as scratch:
            compare(regions).to_csv(scratch)
