"""Which figures a sweep gets without asking."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spdesweep.problem.cell import Status
from spdesweep.report.wording import spread


class Picture(NamedTuple):
    name: str
    kind: str  # a function of spdesweep.plot
    selection: dict[str, Any]
    options: dict[str, str]


def _file_stems(labels: np.ndarray) -> list[str]:
    stems = [re.sub(r"[^A-Za-z0-9_]+", "_", str(label)) for label in labels]
    are_distinct = len({stem.lower() for stem in stems}) == len(stems)
    return stems if are_distinct else [f"{stem}_{index}" for index, stem in enumerate(stems)]


def pictures(dataset: xr.Dataset) -> list[Picture]:
    sizes, chosen = dataset.sizes, []

    def few(**counts: int) -> dict[str, list[int]]:
        return {dim: spread(sizes[dim], count) for dim, count in counts.items()}

    has_maps = sizes["dt"] > 1
    for m, model in enumerate(_file_stems(dataset.model.values)):
        for n, noise in enumerate(_file_stems(dataset.noise.values)):
            stem, problem = f"{model}-{noise}", {"model": [m], "noise": [n]}
            if sizes["theta"] > 1 or (has_maps and sizes["dx"] == 1):
                selection = problem | few(sigma=3, dx=4)
                chosen.append(Picture(f"region_theta_dt-{stem}", "region_map", selection, {"x": "theta"}))
            if sizes["dx"] > 1 and (has_maps or sizes["theta"] == 1):
                selection = problem | few(sigma=3, theta=3)
                chosen.append(Picture(f"region_dx_dt-{stem}", "region_map", selection, {"x": "dx"}))
            steps = few(dt=2) if sizes["dt"] < 5 else {"dt": spread(sizes["dt"], 5)[1::2]}
            chosen.append(Picture(f"decay-{stem}", "decay", problem | few(sigma=3, theta=3) | steps, {}))
            if "u_path" in dataset:
                # The most implicit cell that finished, on the finest mesh and with the longest window.
                done = dataset.status.isel(model=m, noise=n).transpose("theta", "dt", "sigma", "scheme", "dx")
                order = np.flip(done.values == Status.DONE, (3, 4))
                best = np.argwhere(order)[-1] if order.any() else np.array(order.shape) - 1
                best[3:] = np.array(order.shape[3:]) - 1 - best[3:]
                cell = {str(dim): [int(index)] for dim, index in zip(done.dims, best, strict=True)}
                chosen.append(Picture(f"paths-{stem}", "paths", problem | cell, {}))
    return chosen
