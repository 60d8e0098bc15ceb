"""Picking what a figure draws out of any selection of a sweep."""

from collections.abc import Sequence

import xarray as xr

from spdesweep.errors import SweepError
from spdesweep.model.cell import FAILED_STATUSES
from spdesweep.report.wording import any_has_theta
from spdesweep.sweep.dimensions import cell_dims

MOST_PANELS = 24
_ASKED_FOR_BY = {
    "u_path": "save_paths",
    "observed": "observables",
    "observed_final": "observables",
    "observed_paths": "observables",
    "verdict": "contractivity: true",
    "log_ms_gap": "contractivity: true",
    "dt_safe": "contractivity: true",
    "observed_error": "accuracy and observables",
    "level_mean": "accuracy to a mapping, such as {mass: 2%}",
    "median_error": "accuracy to a number",
    "space_error": "reference: equation",
    "strong_error": "accuracy to a number",
    "stationary_spectrum": "stationary: true",
}


def has_failed(cells: xr.Dataset) -> xr.DataArray:
    """Mark the cells whose window was cut short by a path that diverged or a solve that failed."""
    return cells.status.isin(FAILED_STATUSES) if "status" in cells else xr.DataArray(False)


def selection_of(
    dataset: xr.Dataset, needed: Sequence[str], optional: Sequence[str] = (), keeps_theta: bool = False
) -> xr.Dataset:
    """Select the variables to draw, with a dimension for each axis, even one that is now a scalar.

    Schemes without θ lose that axis.
    """
    if missing := [name for name in needed if name not in dataset.variables]:
        key = _ASKED_FOR_BY.get(missing[0])
        fix = f"Set {key}." if key else "Select from open_sweep(...) of a finished sweep."
        raise SweepError(f"the Dataset has no {missing[0]}. {fix}")
    selected = dataset[[name for name in (*needed, *optional) if name in dataset.data_vars]]
    if not all(selected.sizes.values()):
        raise SweepError("the selection holds no cell. Widen it.")
    selected = selected.expand_dims([dim for dim in cell_dims(selected.coords) if dim not in selected.dims])
    if "scheme" in selected.dims and not any_has_theta(selected) and not keeps_theta:
        return selected.isel(theta=0, drop=True, missing_dims="ignore")
    return selected
