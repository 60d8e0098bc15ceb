"""Writing regions.zarr and regions.csv, as the table of variables describes them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from spdesweep.experiments.contractivity.outcome import LEGS, Outcome
from spdesweep.files import replacing, replacing_folder
from spdesweep.store.attributes import INTERNAL_GROUP
from spdesweep.store.chunks import ENCODING, ChunkedArray
from spdesweep.store.disk import consolidating
from spdesweep.store.results import Results
from spdesweep.store.variables import FOLLOW_UP_CURVES, REGIONS_VARIABLES, coordinate_name, described
from spdesweep.sweep.sweep import Index, Sweep

_CELLS_IN_ONE_CHUNK = 200_000
_TEXT_DIMS = ("model", "noise", "scheme")


def regions_dataset(sweep: Sweep, values: Mapping[str, np.ndarray], attributes: dict[str, Any]) -> xr.Dataset:
    """Label those of these arrays that are variables of regions.zarr."""
    variables = {
        name: (
            variable.dims_among(sweep.dims),
            # Some versions of Zarr scramble an array of objects that is not in C order.
            np.asarray(values[name], object if variable.dtype is str else variable.dtype, order="C"),
            described(variable.long_name, variable.dtype is str),
        )
        for name, variable in REGIONS_VARIABLES.items()
        if name in values
    }
    labels = {dim: np.array(sweep.axes[dim], object if dim in _TEXT_DIMS else float) for dim in sweep.dims}
    if any("field" in dims for dims, _, _ in variables.values()):
        labels["field"] = np.array(sweep.field_names, object)
    coordinates = {
        dim: (dim, own, described(coordinate_name(dim), own.dtype == object)) for dim, own in labels.items()
    }
    return xr.Dataset(variables, coordinates, attributes)


def _write_group(dataset: xr.Dataset, path: Path, group: str | None, is_split: bool) -> None:
    split = ("model", "noise", "sigma", "dx") if is_split else ()
    encoding = {
        name: {"chunks": [1 if dim in split else size for dim, size in variable.sizes.items()], **ENCODING}
        for name, variable in dataset.data_vars.items()
    } | {name: dict(ENCODING) for name in dataset.coords}
    dataset.to_zarr(LocalStore(path), group=group, encoding=encoding, zarr_format=3, consolidated=False)


def _write_follow_up_curves(
    results: Results, path: Path, outcome_at: Callable[[Index], Outcome | None]
) -> None:
    """Write the follow-ups' curves a chunk at a time, as those of a large sweep would not fit in memory."""
    sweep, store = results.sweep, results.store
    further = len(LEGS), sweep.spec.samples
    group = zarr.open_group(LocalStore(path), mode="r+", zarr_format=3)
    for name in FOLLOW_UP_CURVES:
        variable = REGIONS_VARIABLES[name]
        group.create_array(
            name,
            shape=sweep.shape + further,
            chunks=store.chunk + further,
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=variable.dims_among(sweep.dims),
            **ENCODING,
            attributes={"long_name": variable.long_name},
        )
    arrays = [ChunkedArray(path / name) for name in FOLLOW_UP_CURVES]
    for corner in store.corners():
        region = store.region_at(corner)
        curves = np.full((*(part.stop - part.start for part in region), 2, *further), np.nan, np.float32)
        for local in np.ndindex(curves.shape[: len(corner)]):
            if outcome := outcome_at(tuple(map(int.__add__, local, corner))):
                curves[local] = outcome.curves_at(sweep.spec.samples)
        for index, array in enumerate(arrays):
            array.write(corner, curves[..., index, :, :])


def write_regions(
    regions: xr.Dataset, results: Results, outcome_at: Callable[[Index], Outcome | None]
) -> None:
    """Build regions.zarr beside the old one, and rename it into place."""
    folder, is_split = results.folder, regions.verdict.size > _CELLS_IN_ONE_CHUNK
    internal = [name for name in regions.data_vars if REGIONS_VARIABLES[str(name)].is_internal]
    with replacing_folder(folder.regions, folder.work) as scratch:
        _write_group(regions.drop_vars(internal), scratch, None, is_split)
        _write_group(
            xr.Dataset({name: regions[name].variable for name in internal}), scratch, INTERNAL_GROUP, is_split
        )
        _write_follow_up_curves(results, scratch, outcome_at)
        with consolidating():
            zarr.consolidate_metadata(LocalStore(scratch), zarr_format=3)


def write_csv(regions: xr.Dataset, path: Path) -> None:
    """Write a row for each cell, one model and noise at a time."""
    cells = regions[[name for name in regions.data_vars if REGIONS_VARIABLES[str(name)].is_in_csv]]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for m, n in np.ndindex(cells.sizes["model"], cells.sizes["noise"]):
            cells.isel(model=[m], noise=[n]).to_dataframe(regions.verdict.dims).to_csv(
                file, header=m == n == 0
            )
