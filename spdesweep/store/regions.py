"""Writing regions.zarr and regions.csv, as the table of variables describes them."""

import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from spdesweep.files import replacing, replacing_folder
from spdesweep.store.attributes import INTERNAL_GROUP
from spdesweep.store.chunks import ENCODING, ChunkedArray
from spdesweep.store.disk import consolidating
from spdesweep.store.layout import further_sizes
from spdesweep.store.results import Results
from spdesweep.store.variables import REGIONS_VARIABLES, coordinate_name, described
from spdesweep.sweep.dimensions import DT_RATIO, Index
from spdesweep.sweep.sweep import Sweep

_CELLS_IN_ONE_CHUNK = 200_000
_VALUES_IN_ONE_CHUNK = 2**24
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
    if sweep.spec.observables:
        labels["observable"] = np.array(list(sweep.spec.observables), object)
    coordinates = {
        dim: (dim, own, described(coordinate_name(dim, sweep), own.dtype == object))
        for dim, own in labels.items()
    }
    tied = {"dt": ((DT_RATIO, "dx"), sweep.dts, described(coordinate_name("dt", sweep), False))}
    return xr.Dataset(variables, coordinates | (tied if sweep.tied_steps else {}), attributes)


def _write_group(dataset: xr.Dataset, path: Path, group: str | None, is_split: bool) -> None:
    split = ("model", "noise", "sigma", "dx") if is_split else ()
    encoding = {
        name: {"chunks": [1 if dim in split else size for dim, size in variable.sizes.items()], **ENCODING}
        for name, variable in dataset.data_vars.items()
    } | {name: dict(ENCODING) for name in dataset.coords}
    dataset.to_zarr(LocalStore(path), group=group, encoding=encoding, zarr_format=3, consolidated=False)


class CurveSource(NamedTuple):
    """Variables of the same dimensions, with a function that gives a cell's values of them if it has any."""

    names: list[str]
    values_at: Callable[[Index], np.ndarray | None]


def _write_curves(results: Results, path: Path, source: CurveSource) -> None:
    sweep = results.sweep
    variable = REGIONS_VARIABLES[source.names[0]]
    sizes = further_sizes(results.sweep)
    further = {dim: sizes[dim] for dim in variable.dims if dim in sizes}
    is_large = (
        "node" in further or math.prod([*results.store.chunk, *further.values()]) > _VALUES_IN_ONE_CHUNK
    )
    chunk = (1,) * len(sweep.dims) if is_large else results.store.chunk
    group = zarr.open_group(LocalStore(path), mode="r+", zarr_format=3)
    for name in source.names:
        group.create_array(
            name,
            shape=(*sweep.shape, *further.values()),
            chunks=(*chunk, *further.values()),
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=(*sweep.dims, *further),
            **ENCODING,
            attributes={"long_name": REGIONS_VARIABLES[name].long_name},
        )
    arrays = [ChunkedArray(path / name) for name in source.names]
    for corner in itertools.product(*map(range, [0] * len(chunk), sweep.shape, chunk)):
        shape = tuple(
            min(size, end - start) for start, size, end in zip(corner, chunk, sweep.shape, strict=True)
        )
        curves = np.full((len(arrays), *shape, *further.values()), np.nan, variable.dtype)
        for local in np.ndindex(shape):
            if (own := source.values_at(tuple(map(int.__add__, local, corner)))) is not None:
                curves[:, *local] = own
        for array, values in zip(arrays, curves, strict=True):
            array.write(corner, values)


def write_regions(regions: xr.Dataset, results: Results, curves: list[CurveSource]) -> None:
    """Build regions.zarr beside the old one, and rename it into place."""
    folder = results.folder
    is_split = results.sweep.size > _CELLS_IN_ONE_CHUNK
    internal = [name for name in regions.data_vars if REGIONS_VARIABLES[str(name)].is_internal]
    with replacing_folder(folder.regions, folder.work) as scratch:
        _write_group(regions.drop_vars(internal), scratch, None, is_split)
        _write_group(
            xr.Dataset({name: regions[name].variable for name in internal}), scratch, INTERNAL_GROUP, is_split
        )
        for source in curves:
            _write_curves(results, scratch, source)
        with consolidating():
            zarr.consolidate_metadata(LocalStore(scratch), zarr_format=3)


def csv_columns(regions: xr.Dataset) -> dict[str, xr.DataArray]:
    """Name the columns of the CSV. A variable along `observable` has one for each, as name[observable]."""
    columns = {}
    for name, variable in REGIONS_VARIABLES.items():
        if name not in regions or not variable.is_in_csv:
            continue
        if not variable.dims:
            columns[name] = regions[name]
            continue
        for observable in regions.observable.values:
            columns[f"{name}[{observable}]"] = regions[name].sel(observable=observable, drop=True)
    return columns


def write_csv(sweep: Sweep, regions: xr.Dataset, first: Mapping[str, np.ndarray], path: Path) -> None:
    """Write a row for each cell, one model and noise at a time. `first` holds columns that lead."""
    leading = {name: xr.DataArray(values, dims=sweep.dims) for name, values in first.items()}
    coordinates = regions.drop_dims(["observable", "field"], errors="ignore").coords
    cells = xr.Dataset(leading | csv_columns(regions), coordinates)
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for m, n in np.ndindex(sweep.shape[:2]):
            cells.isel(model=[m], noise=[n]).to_dataframe(sweep.dims).to_csv(file, header=m == n == 0)
