"""The lazy Dataset of one cell's paths."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from spdesweep.errors import ConfigError
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell, sample_steps
from spdesweep.paths.choice import Given, chosen_cell
from spdesweep.paths.chunks import failure_times, stepped_chunk, variable_of
from spdesweep.paths.increments import increments_of
from spdesweep.space.numbering import numbering_of
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.memory import memory_limit
from spdesweep.sweep.sweep import Sweep
from spdesweep.version import NUMERICS_VERSION, __version__

# Chunks hold whole blocks of the widest vectors, so a path has the same neighbours in any of them.
_LANES = 16
_CHUNK_BYTES = 2**25
_CHUNK_NODE_STEPS = 2**25
# Dask's graph grows with the chunks, so past this many they take longer instead.
_MANY_CHUNKS = 2**12
_COPIES = 4


class _Variable(NamedTuple):
    long_name: str
    source: str
    dims: tuple[str, ...]
    # The rows of the source, and a factor, for a real part and for any imaginary one.
    parts: list[tuple[np.ndarray, float]]


def _paths_in_a_chunk(cell: Cell, samples: int) -> int:
    size = 8 * (samples + _LANES) * (cell.unknowns + len(cell.observables))
    if (least := _COPIES * _LANES * size) > memory_limit():
        raise ConfigError(
            f"samples: {samples:,} times of {cell.unknowns:,} values need {least / 1e9:,.1f} GB at once, and "
            f"a process here may fill {memory_limit() / 1e9:,.1f} GB. Lower samples, or use a larger dx."
        )
    by_time = max(_CHUNK_NODE_STEPS / (cell.unknowns * cell.steps), cell.paths / _MANY_CHUNKS)
    return _LANES * math.ceil(min(_CHUNK_BYTES / size, by_time) / _LANES)


def _space_dims(cell: Cell, faces_along: int | None = None) -> tuple[str, ...]:
    names = enumerate("xy"[: len(cell.grid.axes)])
    return tuple(f"{name}_face" if along == faces_along else name for along, name in names)[::-1]


def _fields(cell: Cell) -> Iterator[tuple[str, _Variable]]:
    count = len(cell.problem.model.fields)
    rows = np.argsort(numbering_of(cell.grid).order).reshape(cell.grid.shape) * count
    parts = defaultdict(list)
    for f, (field, unit) in enumerate(zip(cell.problem.model.fields, cell.scales.units, strict=True)):
        parts[field.name.partition(".")[0]].append((rows + f, unit))
    for name, own in parts.items():
        yield name, _Variable(name, "states", _space_dims(cell), own)


def _observables(sweep: Sweep, place: Index) -> Iterator[tuple[str, _Variable]]:
    trees = sweep.cell(place).observables
    for name, tree in sweep.observables(place).items():
        yield name, _Variable(name, "observed", (), [(np.array(trees.index(tree)), 1.0)])


def _increments(sweep: Sweep, place: Index) -> Iterator[tuple[str, _Variable]]:
    cell = sweep.cell(place)
    for name, parts, along in increments_of(cell, sweep.definition(place), sweep.spec.noise[place[1]]):
        yield name, _Variable(f"{name} since the time before", "normals", _space_dims(cell, along), parts)


def _coordinates(cell: Cell, dims: set[str]) -> dict[str, np.ndarray]:
    coordinates = {"time": sample_steps(cell.steps, cell.samples) * cell.dt}
    for name, axis in zip("xy", cell.grid.axes, strict=False):
        coordinates[name] = axis.x
        if f"{name}_face" in dims:
            coordinates[f"{name}_face"] = axis.faces[: axis.face_count]
    return coordinates


def _attributes(sweep: Sweep, place: Index) -> dict[str, Any]:
    cell = sweep.cell(place)
    labels = {dim: values[index] for (dim, values), index in zip(sweep.axes.items(), place, strict=True)}
    versions = {"spdesweep_version": __version__, "numerics_version": NUMERICS_VERSION}
    return labels | {"dt": cell.dt, "config": sweep.json} | versions


def _refuse_repeated_names(names: list[str]) -> None:
    for name in {name for name in names if names.count(name) > 1}:
        raise ConfigError(f'"{name}" would name two things in the Dataset. Rename that observable or field.')


def simulate(sweep: Given, *, increments: bool = False, **keys: Any) -> xr.Dataset:
    """Return the paths of one cell as a lazy Dataset. They are those of a sweep with the same `seed`.

    Each field is a variable over `path, time, x` or `path, time, y, x`, and each observable one over
    `path, time`. `failure_time` is NaN where a path did not fail; one that did is NaN from then on. The
    arrays are Dask's, chunked along `path`, and are stepped anew each time that they are computed.

    Args:
        sweep: A config of one cell, as `run` takes it. Or a sweep's Dataset, or a selection of it, that holds
            one cell or one recommended cell.
        increments: Add `dW_<field>`, the Wiener increments since the time before, without the factor σ.
        keys: These replace the config's, as in `paths=10_000, t_end=50`.
    """
    chosen, place = chosen_cell(sweep, keys)
    cell = chosen.cell(place)
    variables = [
        *_fields(cell),
        *_observables(chosen, place),
        *(_increments(chosen, place) if increments else ()),
    ]
    coordinates = _coordinates(cell, {dim for _, variable in variables for dim in variable.dims})
    _refuse_repeated_names([*(name for name, _ in variables), *coordinates, "path", "failure_time"])
    samples = len(coordinates["time"])
    size = _paths_in_a_chunk(cell, samples)
    sizes = da.core.normalize_chunks(size, (cell.paths,))[0]
    token = digest_of(chosen.digest, place, size, increments)
    chunks = da.arange(0, cell.paths, size, chunks=1).map_blocks(
        partial(stepped_chunk, config=chosen.json, place=place, size=size, increments=increments),
        name=f"simulate-{token}",
        meta=np.empty(0, object),
    )
    arrays = {}
    for name, variable in variables:
        shape = samples, *variable.parts[0][0].shape
        values = chunks.map_blocks(
            partial(variable_of, source=variable.source, parts=variable.parts),
            name=f"{name}-{token}",
            chunks=(sizes, *shape),
            new_axis=range(1, 1 + len(shape)),
            meta=np.empty((0,) * (1 + len(shape)), complex if len(variable.parts) > 1 else float),
        )
        arrays[name] = xr.Variable(
            ("path", "time", *variable.dims), values, {"long_name": variable.long_name}
        )
    times = chunks.map_blocks(failure_times, name=f"failure_time-{token}", chunks=(sizes,), meta=np.empty(0))
    arrays["failure_time"] = xr.Variable("path", times, {"long_name": "time at which the path failed"})
    return xr.Dataset(arrays, coordinates, _attributes(chosen, place))
