"""sweep.zarr: created empty, then filled a few cells at a time by any number of writers."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from spdesweep.config.sweep import DIMS, Index, Sweep
from spdesweep.errors import SweepError
from spdesweep.files import flush_to_disk, locked
from spdesweep.problem.cell import Status, is_finished, sample_steps
from spdesweep.sweep.folder import Folder, read_attributes
from spdesweep.sweep.variables import COORDINATES, MEASURED, SAVED_PATHS, Variable
from spdesweep.version import FORMAT_VERSION, NUMERICS_VERSION, __version__

_CHUNK_CELLS, _CHUNK_VALUES = 320, 2**20
_CHUNK_LOCKS = 1024
# Cells that share a kernel, initial states and increments come to share a chunk.
_CHUNK_ORDER = ("theta", "scheme", "sigma", "dt", "dx", "noise", "model")

Region = tuple[slice, ...]


def chunk_shape(sweep: Sweep) -> Index:
    room, sizes = max(1, min(_CHUNK_CELLS, _CHUNK_VALUES // sweep.spec.samples)), {}
    for dim in _CHUNK_ORDER:
        length = len(sweep.axes[dim])
        sizes[dim] = math.ceil(length / math.ceil(length / room))
        room //= sizes[dim]
    return tuple(sizes[dim] for dim in DIMS)


@contextmanager
def consolidating() -> Iterator[None]:
    """xarray warns without consolidated metadata, and Zarr warns when it writes them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


def _coordinates(sweep: Sweep) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    spec = sweep.spec
    time = np.full((len(spec.dt), spec.samples), np.nan)
    for row, dt in zip(time, spec.dt, strict=True):
        steps = sample_steps(sweep.steps(dt), spec.samples)
        row[: len(steps)] = steps * dt
    coordinates: dict[str, Any] = {dim: ((dim,), np.array(sweep.axes[dim])) for dim in DIMS}
    coordinates["time"] = ("dt", "sample"), time
    if spec.save_paths:
        x = np.full((len(sweep.models), len(spec.dx), sweep.most_nodes), np.nan)
        for (m, model), (d, dx) in itertools.product(enumerate(sweep.models), enumerate(spec.dx)):
            x[m, d, : model.grid(dx).size] = model.grid(dx).x
        coordinates |= {"x": (("model", "dx", "node"), x), "field": (("field",), np.array(sweep.field_names))}
    return coordinates


def create_store(path: Path, sweep: Sweep) -> "Store":
    spec = sweep.spec
    attributes = {
        "format_version": FORMAT_VERSION,
        "spdesweep_version": __version__,
        "numerics_version": NUMERICS_VERSION,
        "config": sweep.json,
        "digest": sweep.digest,
        "problems": json.dumps([problem.digest for problem in sweep.problems.values()]),
    }
    group = zarr.create_group(str(path), attributes=attributes)
    flat_names: Any = {"name": "default", "separator": "."}
    for name, (dims, values) in _coordinates(sweep).items():
        array = group.create_array(
            name,
            shape=values.shape,
            dtype=str if values.dtype.kind == "U" else float,
            dimension_names=dims,
            chunk_key_encoding=flat_names,
            attributes={"long_name": COORDINATES[name]},
            config={"write_empty_chunks": True},
        )
        array[...] = values
    sizes = {
        "sample": spec.samples,
        "pair": spec.save_paths,
        "field": len(sweep.field_names),
        "node": sweep.most_nodes,
    }
    for name, variable in (MEASURED | (SAVED_PATHS if spec.save_paths else {})).items():
        further = tuple(sizes[dim] for dim in variable.dims)
        group.create_array(
            name,
            shape=sweep.shape + further,
            chunks=((1,) * len(DIMS) if "node" in variable.dims else chunk_shape(sweep)) + further,
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=DIMS + variable.dims,
            chunk_key_encoding=flat_names,
            attributes=_attributes(name, variable),
        )
    with consolidating():
        zarr.consolidate_metadata(str(path))
    return Store(path)


def _attributes(name: str, variable: Variable) -> dict[str, Any]:
    attributes: dict[str, Any] = {"long_name": variable.long_name}
    if variable.dims:
        attributes["coordinates"] = "time x" if "node" in variable.dims else "time"
    if name == "status":
        attributes["flag_values"] = [int(status) for status in Status]
        attributes["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    return attributes


class Store:
    def __init__(self, path: Path) -> None:
        self.path, self.attributes = path, read_attributes(path)
        self.arrays: dict[str, Any] = dict(zarr.open_group(str(path), mode="r+").arrays())
        self.shape: Index = self.arrays["status"].shape
        self.chunk: Index = self.arrays["status"].chunks

    def read(self, name: str, region: Any = ...) -> np.ndarray:
        try:
            return np.asarray(self.arrays[name].oindex[region])
        except (RuntimeError, ValueError) as error:
            raise SweepError(
                f"{self.path / name}: a chunk is damaged ({error}). "
                "Restore the store, or move it away to start anew."
            ) from None

    def regions(self) -> Iterator[Region]:
        starts = [range(0, length, size) for length, size in zip(self.shape, self.chunk, strict=True)]
        return map(self.region_of, itertools.product(*starts))

    def region_of(self, index: Index) -> Region:
        """The chunk that holds a cell."""
        return tuple(
            slice(i - i % size, min(i - i % size + size, length))
            for i, size, length in zip(index, self.chunk, self.shape, strict=True)
        )

    def pending(self, region: Any = ...) -> np.ndarray:
        """Where work is left to do."""
        unfinished = ~is_finished(self.read("status", region))
        return (
            unfinished | (self.read("paths_saved", region) == 0)
            if "paths_saved" in self.arrays
            else unfinished
        )

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        """Write one chunk through to the disk, so that a status never outlives its data."""
        array = self.arrays[name]
        array[region] = values
        position = [part.start // size for part, size in zip(region, array.chunks, strict=False)]
        file = (
            self.path / name / array.metadata.encode_chunk_key((*position, *[0] * (array.ndim - len(region))))
        )
        if file.exists():
            flush_to_disk(file)

    def write_paths(self, index: Index, paths: np.ndarray) -> None:
        for name, values in zip(("u_path", "y_path"), paths, strict=True):
            self.write(name, tuple(slice(i, i + 1) for i in index), values[(None,) * len(index)])

    def update(self, cells: Mapping[Index, Mapping[str, Any]]) -> None:
        """Add cells to their common chunk. A finished cell is never changed."""
        region = self.region_of(next(iter(cells)))
        finished = is_finished(self.read("status", region))
        local = {
            tuple(i - part.start for i, part in zip(index, region, strict=True)): v
            for index, v in cells.items()
        }
        for name, variable in {"paths_saved": SAVED_PATHS["paths_saved"], **MEASURED}.items():
            news = {
                i: v[name]
                for i, v in local.items()
                if name in v and (name == "paths_saved" or not finished[i])
            }
            if not news:
                continue
            if finished.any() or name not in MEASURED or name in ("status", "error"):
                block = self.read(name, region)
            else:
                block = np.full(finished.shape + self.arrays[name].shape[len(DIMS) :], variable.fill)
            for index, value in news.items():
                block[index] = value
            self.write(name, region, block)


def check_store(folder: Folder, digest: str) -> None:
    if not folder.holds(digest):
        raise SweepError(f"{folder.store}: was removed, or replanned by a run of another config. Run again.")


def commit(
    folder: Folder, store: Store, cells: Mapping[Index, Mapping[str, Any]], paths: Mapping[Index, np.ndarray]
) -> None:
    """Writers of one chunk take turns, and none writes while the store is being replaced."""
    corner = [
        part.start // size for part, size in zip(store.region_of(next(iter(cells))), store.chunk, strict=True)
    ]
    counts = [math.ceil(length / size) for length, size in zip(store.shape, store.chunk, strict=True)]
    number = int(np.ravel_multi_index(corner, counts)) % _CHUNK_LOCKS
    with locked(folder.lock("store"), shared=True), locked(folder.lock(f"chunk-{number}")):
        check_store(folder, store.attributes["digest"])
        for index, values in paths.items():
            store.write_paths(index, values)
        store.update(cells)
