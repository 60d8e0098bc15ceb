"""An empty sweep.zarr: its metadata and coordinates, all of which follow from the config."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from spdesweep.experiments.contractivity.outcome import LEGS
from spdesweep.files import flush_to_disk, replacing
from spdesweep.model.cell import Status, sample_steps
from spdesweep.model.problem import MAX_FIELDS
from spdesweep.store.attributes import INTERNAL_GROUP, attributes_of, read_attributes
from spdesweep.store.chunks import ENCODING
from spdesweep.store.disk import consolidating
from spdesweep.store.metadata import means_the_same
from spdesweep.store.variables import SWEEP_VARIABLES, Variable, coordinate_name, described, sweep_variables
from spdesweep.sweep.dimensions import DT, DT_RATIO, DX, SCHEME, SIGMA, THETA, Index
from spdesweep.sweep.sweep import Sweep, sweep_from_json

_CHUNK_CELLS = 320
_CHUNK_VALUES = 2**20
_PATH_CHUNK_VALUES = 2**21
POSITION_NAMES = {"node": "x", "y": "y_position"}


def array_path(name: str) -> str:
    return f"{INTERNAL_GROUP}/{name}" if SWEEP_VARIABLES[name].is_internal else name


def chunk_order(count: int) -> list[int]:
    """Order this many axes so that cells with one kernel, initial state and increments share a chunk."""
    return [
        *(count + axis for axis in (THETA, SCHEME, SIGMA)),
        *range(2, count + SIGMA),
        count + DT,
        count + DX,
        1,
        0,
    ]


def chunk_shape(sweep: Sweep) -> Index:
    room = max(1, min(_CHUNK_CELLS, _CHUNK_VALUES // sweep.spec.samples))
    sizes = {}
    for axis in chunk_order(len(sweep.shape)):
        length = sweep.shape[axis]
        sizes[axis] = math.ceil(length / math.ceil(length / room))
        room //= sizes[axis]
    return tuple(sizes[axis] for axis in sorted(sizes))


def region_of_fields(sweep: Sweep, place: Index) -> tuple[Any, ...]:
    """Locate a cell's fields, samples and nodes among those of all models."""
    fields = [sweep.field_names.index(field.name) for field in sweep.problem(place).model.fields]
    shape = (1, *sweep.grid(place).shape)[-len(sweep.path_sizes) :]
    return fields, slice(None), *map(slice, shape)


def further_sizes(sweep: Sweep) -> dict[str, int]:
    """Return the size of each dimension that a variable can have after those of the cells."""
    spec = sweep.spec
    sizes = {
        "sample": spec.samples,
        "pair": spec.save_paths,
        "path": spec.paths,
        "field": len(sweep.field_names),
        **sweep.path_sizes,
    }
    return sizes | {
        "own_field": MAX_FIELDS,
        "end": 2,
        "leg": len(LEGS),
        "observable": len(spec.observables or ()),
    }


def _coordinates(sweep: Sweep) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    spec = sweep.spec
    dims, dts = ((DT_RATIO, "dx"), sweep.dts) if sweep.tied_steps else (("dt",), sweep.dts[:, 0])
    time = np.full((*dts.shape, spec.samples), np.nan)
    for row, dt in zip(time.reshape(dts.size, -1), dts.flat, strict=True):
        steps = sample_steps(sweep.steps(dt), spec.samples)
        row[: len(steps)] = steps * dt
    coordinates: dict[str, Any] = {dim: ((dim,), np.array(values)) for dim, values in sweep.axes.items()}
    coordinates |= {"dt": (dims, dts), "time": ((*dims, "sample"), time)}
    if spec.save_paths or spec.field_statistics:
        coordinates["field"] = ("field",), np.array(sweep.field_names)
        for along, dim in enumerate(reversed(sweep.path_sizes)):
            shape = [len(sweep.axes[name]) for name in sweep.grid_dims]
            positions = np.full((*shape, sweep.path_sizes[dim]), np.nan)
            for row, grid in zip(positions.reshape(sweep.grids.size, -1), sweep.grids.flat, strict=True):
                for axis in grid.axes[along : along + 1]:
                    row[: axis.size] = axis.x
            coordinates[POSITION_NAMES[dim]] = (*sweep.grid_dims, dim), positions
    return coordinates


def _attributes(sweep: Sweep, name: str, variable: Variable) -> dict[str, Any]:
    attributes = described(variable.long_name, variable.dtype is str)
    if "sample" in variable.dims:
        positions = [position for dim, position in POSITION_NAMES.items() if dim in variable.dims]
        attributes["coordinates"] = " ".join(["time", *positions])
    if sweep.tied_steps:
        attributes["coordinates"] = f"{attributes.get('coordinates', '')} dt".strip()
    if name == "status":
        attributes["flag_values"] = [int(status) for status in Status]
        attributes["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    return attributes


def _files(sweep: Sweep, attributes: dict[str, Any]) -> dict[str, bytes]:
    files = dict[str, Any]()
    group = zarr.create_group(MemoryStore(files), attributes=attributes, zarr_format=3)
    # The copy lets a damaged root be restored.
    group.create_group(INTERNAL_GROUP, attributes=attributes)
    for name, (dims, values) in _coordinates(sweep).items():
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=values.shape,
            dtype=str if values.dtype.kind == "U" else float,
            dimension_names=dims,
            **ENCODING,
            attributes=described(coordinate_name(name, sweep), values.dtype.kind == "U"),
            config={"write_empty_chunks": True},
        )
        array[...] = values
    sizes = further_sizes(sweep)
    for name, declared in sweep_variables(sweep).items():
        variable = declared._replace(dims=tuple(dim for dim in declared.dims if dim in sizes))
        further = tuple(sizes[dim] for dim in variable.dims)
        chunks = chunk_shape(sweep) + further
        if "node" in variable.dims:
            # A chunk holds as many pairs as are few enough values to be copied freely.
            pairs = min(max(1, _PATH_CHUNK_VALUES // math.prod(further[1:])), further[0])
            chunks = (1,) * len(sweep.dims) + (pairs, *further[1:])
        group.create_array(
            array_path(name),
            shape=sweep.shape + further,
            chunks=chunks,
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=sweep.dims + variable.dims,
            **ENCODING,
            attributes=_attributes(sweep, name, variable),
        )
    with consolidating():
        zarr.consolidate_metadata(MemoryStore(files), zarr_format=3)
    return {name: content.to_bytes() for name, content in files.items()}


def _write(path: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        with replacing(path / name) as scratch:
            scratch.write_bytes(content)
    flush_to_disk(path)


def create_store(path: Path, sweep: Sweep) -> None:
    problems = [sweep.problem(place).digest for place in sweep.places()]
    _write(path, _files(sweep, attributes_of(sweep.json, sweep.digest, problems)))


def damaged_layout(path: Path) -> dict[str, bytes]:
    """Return the files of metadata and coordinates that are damaged, with their right content."""
    attributes = read_attributes(path)
    files = _files(sweep_from_json(attributes["config"]), attributes)
    return {name: content for name, content in files.items() if not means_the_same(path / name, content)}


def repair_layout(path: Path) -> list[str]:
    if broken := damaged_layout(path):
        _write(path, broken)
    return list(broken)
