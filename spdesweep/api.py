"""Running and opening sweeps from Python."""

import textwrap
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from spdesweep.analysis.convergence import convergence_table
from spdesweep.analysis.stability import stability_region
from spdesweep.errors import ConfigError, SweepError
from spdesweep.store.folder import Folder
from spdesweep.store.opening import open_folder, open_stores

__all__ = ["answer", "convergence_table", "open_sweep", "run", "stability_region"]


def open_sweep(path: str | PathLike[str]) -> xr.Dataset:
    """Open both stores of a sweep's folder as they are now, or sweep.zarr alone before aggregation.

    Args:
        path: The folder `results/<name>`, one of its stores, or a store in its `set_aside/`.
    """
    folder = Path(path).absolute()
    if folder.parent.name == "set_aside" and folder.suffix == ".zarr":
        return open_stores(folder, folder.with_suffix(".regions"))
    return open_folder(Folder(folder.parent if folder.name in ("sweep.zarr", "regions.zarr") else folder))


def answer(ds: xr.Dataset) -> str:
    """Return the answer that the command prints.

    Args:
        ds: A finished sweep, or any selection of its cells.
    """
    from spdesweep.report.text.answer import Answer
    from spdesweep.store.selections import with_all_axes

    if "_study_note" not in ds or "status" not in ds:
        raise SweepError(
            "the Dataset lacks variables that the answer needs. Select cells, not variables, from "
            "open_sweep(...) of a finished sweep. Run one of an earlier release again."
        )
    return textwrap.dedent(Answer.of(with_all_axes(ds)).as_text())


def run(
    sweep: Mapping[str, Any] | str | PathLike[str],
    results: str | PathLike[str] = "results",
    cores: int | None = None,
    client: Any = None,
    report: bool = True,
) -> xr.Dataset:
    """Compute what is missing of one sweep, write `results/<name>`, and open it.

    Args:
        sweep: The path of a config of one sweep, such a config itself, or one entry of its `sweeps`.
        results: The folder that gets a folder for the sweep.
        cores: The number of local processes, if there is no `client` and no `dask` cluster in the config. By
            default, one for each core.
        client: A `distributed.Client` to do the work.
        report: With `False`, the figures and the page are left out.
    """
    from spdesweep.execution.processes import available_cores
    from spdesweep.sweep.loading import load_one_sweep
    from spdesweep.workflow.in_process import run_rules

    if cores is not None and (not isinstance(cores, int) or cores < 1):
        raise ConfigError(
            f"cores: {cores!r} is no number of cores. Give a whole number from 1, or None for all."
        )
    checked, dask = load_one_sweep(sweep)
    cores = cores or available_cores()
    folder = Folder(Path(results).absolute() / checked.name)
    run_rules(checked, folder, cores, dask, client, report)
    return open_folder(folder)
