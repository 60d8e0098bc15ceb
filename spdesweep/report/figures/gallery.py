"""Which figures a sweep gets without asking."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spdesweep.config.schemes import has_theta
from spdesweep.model.cell import Status
from spdesweep.report.figures.selection import MOST_PANELS
from spdesweep.report.wording import (
    any_has_theta,
    config_of,
    numeric_axes,
    spread,
    tolerances_of,
)
from spdesweep.sweep.dimensions import PARAMETER_PREFIX, step_dim

# A file name holds a model's, a noise's and an observable's, and may have 255 bytes.
_STEM_BYTES = 72


class FigurePlan(NamedTuple):
    name: str
    function: str  # of spdesweep.plot
    selection: dict[str, Any]
    options: dict[str, str]


def _file_stems(labels: np.ndarray) -> list[str]:
    stems = [
        re.sub(r"\W+", "_", str(label)).encode()[:_STEM_BYTES].decode(errors="ignore") for label in labels
    ]
    are_distinct = len({stem.casefold() for stem in stems}) == len(stems)
    return stems if are_distinct else [f"{stem}_{index}" for index, stem in enumerate(stems)]


def _maps_and_curves(sizes: Mapping[str, int], uses_theta: bool) -> Iterator[FigurePlan]:
    """Plan the maps and decay curves of one problem and one group of schemes."""
    parameters = [dim for dim in sizes if dim.startswith(PARAMETER_PREFIX)]

    def few(**counts: int) -> dict[str, list[int]]:
        """Pick a few evenly spread places along axes. A count of 0 keeps a whole axis."""
        return {
            dim: spread(sizes[dim], count)
            for dim, count in (dict.fromkeys(parameters, 3) | counts).items()
            if count
        }

    step = step_dim(sizes)
    varying = [dim for dim in numeric_axes(sizes) if sizes[dim] > 1 and (uses_theta or dim != "theta")]
    if sizes[step] > 1:
        across = [dim for dim in varying if dim not in (step, "sigma")] or [
            dim for dim in varying if dim != step
        ]
        spans = [(dim, step) for dim in across or ["theta" if uses_theta else "dx"]]
    else:
        spans = [(varying[0], dim) for dim in varying[1:]] or [(next(iter(varying), "dx"), step)]
    for x, y in spans:
        counts = {"sigma": 3, "theta": 3, "dx": 4 if x == "theta" else 3, x: 0, y: 0}
        name = f"region_{x}_{'dt' if y == step else y}"
        yield FigurePlan(name, "region_map", few(**counts), {"x": x, "y": y})
    steps = spread(sizes[step], 2) if sizes[step] < 5 else spread(sizes[step], 5)[1::2]
    yield FigurePlan("decay", "decay", few(sigma=3, theta=3) | {step: steps}, {})


def _of_observables(dataset: xr.Dataset, sizes: Mapping[str, int]) -> Iterator[FigurePlan]:
    """Plan the means over time and along each scanned axis, and the histograms."""
    step = step_dim(sizes)
    varying = [d for d in numeric_axes(sizes) if sizes[d] > 1 and (d != "theta" or any_has_theta(dataset))]
    scanned = [dim for dim in varying if dim == "sigma" or dim.startswith(PARAMETER_PREFIX)]
    has_pairs = "verdict" in dataset
    schemes = spread(sizes["scheme"], max(1, min(3, MOST_PANELS // dataset.sizes["observable"])))

    def keeping(*dims: str) -> dict[str, list[int]]:
        """Take the finest mesh and step, and the last value of any other axis but these."""
        others = (dim for dim in numeric_axes(sizes) if dim not in dims)
        return {dim: [0 if dim in ("dx", step) else sizes[dim] - 1] for dim in others} | {"scheme": schemes}

    hues = [step] if has_pairs else [*scanned, *varying, "scheme"]
    yield FigurePlan("observables", "observables", keeping(hues[0]), {"hue": hues[0]})
    for x in scanned if has_pairs else varying:
        hue = next(dim for dim in [*hues, "scheme"] if dim != x)
        yield FigurePlan(f"observables_{x}", "observables", keeping(x, hue), {"x": x, "hue": hue})
    names = dataset.observable.values
    for name, stem in zip(names, _file_stems(names), strict=True):
        # The mean of a comparison is its whole distribution.
        if not np.isin(dataset.observed_paths.sel(observable=name).fillna(0), (0, 1)).all():
            options = {"observable": name, "hue": hues[0]}
            yield FigurePlan(f"distribution_{stem}", "distribution", keeping(hues[0]), options)


def _of_studies(dataset: xr.Dataset, sizes: Mapping[str, int]) -> Iterator[FigurePlan]:
    outer = [dim for dim in sizes if dim in ("sigma", "dx") or dim.startswith(PARAMETER_PREFIX)]
    if "recommended" in dataset:
        selection = {dim: spread(sizes[dim], 3) for dim in outer}
        if tolerances := tolerances_of(dataset):
            names = dataset.observable.values.tolist()
            selection["observable"] = [names.index(name) for name in tolerances]
            yield FigurePlan("levels", "levels", selection, {})
        is_stated = isinstance(config_of(dataset).get("reference"), dict)
        shown = {"y": "strong_error"} if is_stated else {}
        yield FigurePlan("error_dt", "errors", selection, {"x": "dt"} | shown)
        spans_meshes = any(str(name).endswith("_order_dx") for name in dataset)
        meshes = {"dx": spread(sizes["dx"], sizes["dx"])} if spans_meshes else {}
        yield FigurePlan("error_cost", "errors", selection | meshes, {"x": "path_cost"} | shown)
        if meshes and sizes["dx"] > 1:
            steps = {step_dim(sizes): spread(sizes[step_dim(sizes)], 2)}
            y = "observed_error" if tolerances else "strong_error"
            yield FigurePlan("error_dx", "errors", selection | meshes | steps, {"x": "dx", "y": y})
    if "observed" in dataset:
        yield from _of_observables(dataset, sizes)
    if "stationary_ms" in dataset:
        selection = {dim: [0 if dim == "dx" else sizes[dim] - 1] for dim in outer}
        uses_theta = any_has_theta(dataset)
        thetas = spread(sizes["theta"], 3 if uses_theta and sizes["scheme"] < 3 else 1)
        yield FigurePlan("invariant_measure", "invariant_measure", selection | {"theta": thetas}, {})


def _best_cell(status: xr.DataArray, ends: np.ndarray) -> dict[str, list[int]]:
    """Return the most implicit cell that finished, with the longest window or else the smallest step."""
    done = (status == Status.DONE).transpose("theta", step_dim(status.coords), "sigma", ...)
    places = np.argwhere(done.values | (not done.any()))
    theta, step, sigma, *rest = places.T
    length = -ends[step] if ends[-1] > 1.5 * ends[0] else step
    best = places[np.lexsort([*rest[::-1], -sigma, length, -theta])[0]]
    return {str(dim): [int(index)] for dim, index in zip(done.dims, best, strict=True)}


def figure_plans(dataset: xr.Dataset) -> list[FigurePlan]:
    sizes = {str(dim): size for dim, size in dataset.status.sizes.items()}
    chosen = list[FigurePlan]()
    groups: dict[bool, list[int]] = defaultdict(list)
    has_pairs = "verdict" in dataset
    for index, scheme in enumerate(dataset.scheme.values if has_pairs else ()):
        groups[has_theta(dataset, scheme)].append(index)
    for m, model in enumerate(_file_stems(dataset.model.values)):
        for n, noise in enumerate(_file_stems(dataset.noise.values)):
            stem = f"{model}-{noise}"
            problem = {"model": [m], "noise": [n]}
            for uses_theta, schemes in groups.items():
                suffix = "_no_theta" if len(groups) > 1 and not uses_theta else ""
                for name, function, selection, options in _maps_and_curves(sizes, uses_theta):
                    chosen.append(
                        FigurePlan(
                            f"{name}{suffix}-{stem}",
                            function,
                            problem | {"scheme": schemes} | selection,
                            options,
                        )
                    )
            for name, function, selection, options in _of_studies(dataset, sizes):
                chosen.append(FigurePlan(f"{name}-{stem}", function, problem | selection, options))
            if "u_path" in dataset:
                chosen.append(
                    FigurePlan(
                        f"paths-{stem}",
                        "paths",
                        problem
                        | _best_cell(
                            dataset.status.isel(model=m, noise=n),
                            dataset.time.max(set(dataset.time.dims) - {step_dim(sizes)}).values,
                        ),
                        {},
                    )
                )
    if has_pairs and sizes["scheme"] > 1 and sizes[step_dim(sizes)] > 1:
        chosen.insert(
            0, FigurePlan("safe_steps-schemes", "safe_steps", {"sigma": spread(sizes["sigma"], 2)}, {})
        )
    return chosen
