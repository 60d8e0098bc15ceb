"""The one cell that a config, or a selection of a sweep, stands for."""

import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.config.document import Document, normal_name, read_document
from spdesweep.config.schema import AUTO
from spdesweep.errors import ConfigError
from spdesweep.sweep.dimensions import DT_RATIO, PARAMETER_PREFIX, Index, cell_dims
from spdesweep.sweep.loading import load_document
from spdesweep.sweep.sweep import Sweep

Given = Mapping[str, Any] | str | PathLike[str] | xr.Dataset
# These keys ask for what a sweep finds out about its cells, and change no path.
_OF_SWEEPS = {
    *("contractivity", "refine", "accuracy", "reference", "stationary", "lyapunov", "field_statistics"),
    *("save_paths", "max_steps", "max_paths", "time_limit", "dask"),
}
_ALTERNATIVES = {"steps": "t_end", "t_end": "steps", "dx": "intervals", "intervals": "dx"}


def _one_sweep(document: Document) -> Document:
    keys = {normal_name(key): key for key in document.data} if isinstance(document.data, Mapping) else {}
    if "sweeps" not in keys:
        return document
    listed = document.data[keys["sweeps"]]
    if isinstance(listed, list) and len(listed) != 1:
        found = (
            f'the config holds {len(listed)} sweeps, and simulate() takes one. Give one entry of "sweeps".'
        )
        raise document.error((), found)
    place = (keys["sweeps"], 0) if isinstance(listed, list) else (keys["sweeps"],)
    lines = {at[len(place) :]: line for at, line in document.lines.items() if at[: len(place)] == place}
    return replace(document, data=listed[0] if isinstance(listed, list) else listed, lines=lines)


def _loaded(document: Document, replacing: Mapping[str, Any]) -> Sweep:
    if isinstance(document.data, Mapping):
        new = set(map(normal_name, replacing))
        dropped = _OF_SWEEPS | new | {_ALTERNATIVES[key] for key in new & _ALTERNATIVES.keys()}
        kept = {key: value for key, value in document.data.items() if normal_name(key) not in dropped}
        given = {key: value for key, value in replacing.items() if normal_name(key) not in _OF_SWEEPS}
        for key, value in (kept | given).items():
            if (
                isinstance(value, str)
                and value.lower() == AUTO
                and normal_name(key) in ("dt", "dx", "intervals")
            ):
                raise document.error(
                    (key,), "auto is found by a run. Give a number, or simulate(run(config))."
                )
        document = replace(document, data=kept | given | {"contractivity": False})
    (sweep,) = load_document(document).sweeps.values()
    return sweep


def _labels(selection: xr.Dataset) -> dict[str, Any]:
    """Return the axes' values at the selection's one recommended cell, or else those that have only one."""
    dims = [dim for dim in cell_dims(selection.dims) if selection.sizes[dim] != 1]
    if dims and "recommended" in selection:
        if len(places := np.argwhere(selection.recommended.transpose(*dims, ...).values)) != 1:
            fix = "Select one problem" if len(places) else "Select one cell"
            raise ConfigError(f"the selection has {len(places)} recommended cells. {fix} with ds.sel(...).")
        selection = selection.isel(dict(zip(dims, places[0], strict=False)))
    elif dims:
        raise ConfigError(
            f"the selection has several cells, along {' and '.join(dims)}. Select one with ds.sel(...)."
        )
    return {dim: selection[dim].item() for dim in cell_dims(selection.coords)}


def _of_selection(selection: xr.Dataset) -> tuple[Document, dict[str, Any]]:
    if "config" not in selection.attrs:
        raise ConfigError(
            "the Dataset holds no config. Select from spdesweep.open_sweep(...), keeping attrs."
        )
    config = json.loads(selection.attrs["config"])
    labels = _labels(selection)
    narrowed = {key: labels[key] for key in ("sigma", "theta", "dt", "dx") if key in labels}
    return Document(config | narrowed), labels


def _place(sweep: Sweep, labels: Mapping[str, Any]) -> Index:
    place = []
    for dim, values in sweep.axes.items():
        if len(values) > 1 and labels.get(dim) not in values:
            key = "parameters" if dim.startswith(PARAMETER_PREFIX) else dim.replace(DT_RATIO, "dt")
            raise ConfigError(
                f"{key}: holds {len(values)} values, and simulate() takes one cell. Give one, as in "
                f"simulate(config, {key}=...), or use spdesweep.run for a sweep."
            )
        place.append(values.index(labels[dim]) if len(values) > 1 else 0)
    return tuple(place)


def chosen_cell(given: Given, replacing: Mapping[str, Any]) -> tuple[Sweep, Index]:
    """Return a sweep without pairs in which these keys are replaced, and the cell's place in it."""
    labels = dict[str, Any]()
    if isinstance(given, xr.Dataset):
        document, labels = _of_selection(given)
    else:
        document = _one_sweep(
            read_document(Path(given)) if isinstance(given, str | PathLike) else Document(given)
        )
    sweep = _loaded(document, replacing)
    replaced = set(map(normal_name, replacing))
    return sweep, _place(sweep, {dim: label for dim, label in labels.items() if dim not in replaced})
