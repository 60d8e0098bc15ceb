"""A sweep's two stores as one Dataset."""

import uuid
import warnings
from collections.abc import Hashable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from spdesweep.errors import SweepError
from spdesweep.experiments.contractivity.outcome import LEGS
from spdesweep.store.attributes import INTERNAL_GROUP, read_attributes
from spdesweep.store.chunks import damage_in
from spdesweep.store.disk import pinned
from spdesweep.store.folder import Folder
from spdesweep.store.layout import POSITION_NAMES
from spdesweep.store.manifests import damaged_files
from spdesweep.store.rounded_index import RoundedIndex
from spdesweep.sweep.dimensions import cell_dims


def _is_large(dims: Iterable[Hashable]) -> bool:
    return not {"sample", "path"}.isdisjoint(dims)


def _open(store: Path) -> xr.Dataset:
    """Open one store. The internal variables of regions.zarr come along, as figures need them."""
    try:
        open_group = partial(xr.open_zarr, pinned(store), chunks=None, zarr_format=3, consolidated=True)
        dataset: xr.Dataset = open_group()
        if "status" not in dataset and (store / INTERNAL_GROUP).exists():
            dataset = dataset.assign(open_group(group=INTERNAL_GROUP).data_vars)
    except (SweepError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Zarr's parser raises many kinds.
        raise damage_in(store) from error
    return dataset


def _for_ordinary_calls(dataset: xr.Dataset) -> xr.Dataset:
    """Make text of earlier formats able to hold NaN, and forget the encoding, which suits only Zarr 3."""
    texts = {name: v.astype(object) for name, v in dataset.variables.items() if v.dtype.kind == "T"}
    axes = {
        dim: xr.Variable(dim, RoundedIndex(dataset[dim].values), dataset[dim].attrs)
        for dim in cell_dims(dataset.dims)
        if dataset[dim].dtype == float
    }
    return dataset.assign(texts).assign_coords(axes).drop_encoding()


def open_stores(store: Path, regions: Path, curves_in_dask: bool = True) -> xr.Dataset:
    """Open and merge the stores. Values of whole cells stay outside Dask, where they can index and group."""
    if not (attributes := read_attributes(store)):
        raise SweepError(
            f"{store.parent}: holds no sweep.zarr. Name a sweep's folder, such as results/quickstart."
        )
    dataset = _open(store)
    dataset = dataset.set_coords([name for name in POSITION_NAMES.values() if name in dataset])
    if read_attributes(regions).get("digest") == attributes["digest"]:
        verdicts = _open(regions)
        dataset = dataset.assign({name: values.variable for name, values in verdicts.data_vars.items()})
        labels = [
            dim for dim in ("field", "observable") if dim in verdicts.coords and dim not in dataset.coords
        ]
        dataset = dataset.assign_coords({dim: verdicts[dim].variable for dim in labels})
        if "leg" in dataset.dims:
            dataset = dataset.assign_coords(
                leg=("leg", np.array(LEGS, object), {"long_name": "leg of the follow-up"})
            )
    if curves_in_dask:
        curves = {name: values for name, values in dataset.data_vars.items() if _is_large(values.dims)}
        for name, values in curves.items():
            dataset[name] = values.variable.chunk(values.encoding["preferred_chunks"], name=uuid.uuid4().hex)
    return _for_ordinary_calls(dataset)


def open_folder(folder: Folder, curves_in_dask: bool = True) -> xr.Dataset:
    listed = [name for rule in ("collect", "aggregate") for name in damaged_files(folder, rule) or ()]
    broken = [name for name in listed if ".zarr/" in name]
    if broken:
        fault = f"{folder.path / broken[0]}: is damaged or lost, so some values are missing or wrong."
        warnings.warn(f"{fault} Run the sweep again to mend it.", stacklevel=3)
    return open_stores(folder.store, folder.regions, curves_in_dask)


def open_for_report(folder: Folder) -> xr.Dataset:
    """Open both stores, with all but the curves in memory."""
    dataset = open_stores(folder.store, folder.regions, curves_in_dask=False)
    for variable in dataset.variables.values():
        if not _is_large(variable.dims):
            variable.load()
    return dataset
