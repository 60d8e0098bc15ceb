"""A sweep's two stores as one Dataset."""

import uuid
import warnings
from pathlib import Path

import xarray as xr

from spdesweep.errors import SweepError
from spdesweep.longrun.outcome import LEGS
from spdesweep.sweep.disk import pinned
from spdesweep.sweep.folder import Folder, read_attributes
from spdesweep.sweep.seal import broken_files


def _open(store: Path) -> xr.Dataset:
    try:
        dataset: xr.Dataset = xr.open_zarr(pinned(store), chunks=None, zarr_format=3, consolidated=True)
    except (ValueError, RuntimeError, KeyError, FileNotFoundError) as error:
        raise SweepError(f"{store}: is damaged ({error}). Run the sweep again to mend it.") from None
    return dataset


def open_stores(store: Path, regions: Path, curves_in_dask: bool = True) -> xr.Dataset:
    """Values of whole cells stay outside Dask, where they can index and group."""
    if not (attributes := read_attributes(store)):
        raise SweepError(
            f"{store.parent}: holds no sweep.zarr. Name a sweep's folder, such as results/quickstart."
        )
    dataset = _open(store)
    if read_attributes(regions).get("digest") == attributes["digest"]:
        verdicts = _open(regions)
        dataset = dataset.assign({name: values.variable for name, values in verdicts.data_vars.items()})
        if "field" in verdicts.coords and "field" not in dataset.coords:
            dataset = dataset.assign_coords(field=verdicts.field.variable)
        if "leg" in dataset.dims:
            dataset = dataset.assign_coords(leg=("leg", list(LEGS), {"long_name": "leg of the follow-up"}))
    if curves_in_dask:
        curves = {name: values for name, values in dataset.data_vars.items() if "sample" in values.dims}
        for name, values in curves.items():
            dataset[name] = values.variable.chunk(values.encoding["preferred_chunks"], name=uuid.uuid4().hex)
    return dataset


def open_folder(folder: Folder, curves_in_dask: bool = True) -> xr.Dataset:
    broken = [name for name in broken_files(folder.seal("aggregated"), folder.path) or () if ".zarr/" in name]
    if broken:
        fault = f"{folder.path / broken[0]}: is damaged or lost, so some values are missing or wrong."
        warnings.warn(f"{fault} Run the sweep again to mend it.", stacklevel=3)
    return open_stores(folder.store, folder.regions, curves_in_dask)
