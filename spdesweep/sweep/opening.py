"""A sweep's two stores as one Dataset."""

import xarray as xr

from spdesweep.errors import SweepError
from spdesweep.sweep.folder import Folder, read_attributes


def open_folder(folder: Folder, curves_in_dask: bool = True) -> xr.Dataset:
    """Values of whole cells stay outside Dask, where they can index and group."""
    if not (attributes := read_attributes(folder.store)):
        raise SweepError(
            f"{folder.path}: holds no sweep.zarr. Name a sweep's folder, such as results/quickstart."
        )
    dataset = xr.open_zarr(folder.store, chunks=None)
    if curves_in_dask:
        curves = {name: values for name, values in dataset.data_vars.items() if "sample" in values.dims}
        for name, values in curves.items():
            dataset[name] = values.variable.chunk(values.encoding["preferred_chunks"])
    if read_attributes(folder.regions).get("digest") == attributes["digest"]:
        regions = xr.open_zarr(folder.regions, chunks=None)
        dataset = dataset.assign({name: values.variable for name, values in regions.data_vars.items()})
    return dataset
