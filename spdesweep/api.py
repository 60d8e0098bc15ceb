"""Running and opening sweeps from Python."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from spdesweep.errors import ConfigError
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.opening import open_folder, open_stores

# Below this much work, starting workers would take longer than doing it.
_CLUSTER_PAYS_SECONDS = 6.0


def open_sweep(path: str | PathLike[str]) -> xr.Dataset:
    """Both stores of a sweep's folder as they are now; sweep.zarr alone until the sweep is aggregated."""
    folder = Path(path).absolute()
    if folder.parent.name == "set_aside" and folder.suffix == ".zarr":
        return open_stores(folder, folder.with_suffix(".regions"))
    return open_folder(Folder(folder.parent if folder.name in ("sweep.zarr", "regions.zarr") else folder))


def run(
    sweep: Mapping[str, Any],
    results: str | PathLike[str] = "results",
    cores: int | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Compute what is missing of one sweep, write `results/<name>`, and open it.

    `sweep` holds the keys of one entry of a config's `sweeps`. The work goes to `client`, a
    `distributed.Client`, or else to `cores` local processes: all of them by default.
    """
    from spdesweep.config.loading import load_sweep
    from spdesweep.config.schema import DaskSpec
    from spdesweep.pipeline import messages, whole
    from spdesweep.pipeline.simulate import Workers
    from spdesweep.processes import available_cores
    from spdesweep.sweep.seal import deliver

    if cores is not None and (not isinstance(cores, int) or cores < 1):
        raise ConfigError(
            f"cores: {cores!r} is no number of cores. Give a whole number from 1, or None for all."
        )
    checked, cores = load_sweep(sweep), cores or available_cores()
    folder = Folder(Path(results).absolute() / checked.name)
    least_seconds = _CLUSTER_PAYS_SECONDS if cores > 1 else math.inf
    with (
        messages.reporting(folder.path),
        folder.claim(),
        whole.helpers_for(checked, cores, forks=False) as helpers,
        Workers(DaskSpec.model_validate({}), cores, client, least_seconds) as workers,
    ):
        whole.compute(checked, folder, workers, helpers)
        deliver(folder, "aggregated")
        whole.publish(folder, workers, helpers)
        deliver(folder, "drawn")
        deliver(folder, "reported")
    messages.raise_failures(checked.name, folder.failures())
    return open_folder(folder)
