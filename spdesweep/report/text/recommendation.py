"""The recommended cells in words, or the way to extend a grid that holds none."""

import math

import numpy as np
import xarray as xr

from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.report.wording import has_theta, percent, setting_label, tolerance_of, value_label

_OF_THE_METHOD = ("scheme", "theta", "dt")
_MOST_SENTENCES = 6


def _at(cells: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    """Select the cell where `values` is least."""
    index = np.unravel_index(
        np.nanargmin(values.transpose(*_OF_THE_METHOD).values), [cells.sizes[d] for d in _OF_THE_METHOD]
    )
    return cells.isel(dict(zip(_OF_THE_METHOD, index, strict=True)))


def method_label(cell: xr.Dataset) -> str:
    dims = _OF_THE_METHOD if has_theta(cell.scheme.item()) else ("scheme", "dt")
    scheme, *numbers = (setting_label(dim, cell[dim].item()) for dim in dims)
    return f"{scheme} with {' and '.join(numbers)}"


def _chosen(cells: xr.Dataset, tolerance: float) -> str:
    cell = _at(cells, ~cells.recommended * 1.0)
    error, se = (float(cell[name] / cell.reference_norm) for name in ("strong_error", "strong_error_se"))
    text = f"use {method_label(cell)}, the cheapest that contracts and is within {percent(tolerance)}."
    text += f" Its error is {percent(error)}"
    text += (
        f", too near that to be sure with these paths (± {percent(2 * se)})"
        if error + 2 * se > tolerance
        else ""
    )
    if np.isfinite(bias := float(cell.get("stationary_bias", np.nan))):
        text += f", and its stationary E‖U‖² is off by {bias:+.1%}"
    text += ". A larger dt may serve too." if cell["dt"] == cells["dt"][-1] else "."
    return text + " Rare paths make its E‖U‖² unbounded: see its advice." * bool(
        cell.get("moments", "") == "unbounded"
    )


def _way_out(cells: xr.Dataset, tolerance: float) -> str:
    contracts, none = cells.verdict == "contractive", f"no contractive cell is within {percent(tolerance)}."
    relative = (cells.strong_error / cells.reference_norm).where(contracts)
    if (own := str(cells.get("equation_verdict", xr.DataArray("")).item())) in NOT_CONTRACTING:
        does = "blows up" if own == "diverged" else "does not contract"
        return f"no cell is recommended, as the system of SDEs itself {does}. The cells' advice says more."
    undecided = (cells.strong_error / cells.reference_norm <= tolerance) & (cells.verdict == "inconclusive")
    if undecided.any():
        cell = _at(cells, cells.path_cost.where(undecided))
        return (
            f"{method_label(cell)} is within {percent(tolerance)}, but not known to contract. "
            f"{cell.advice.item()}"
        )
    if (cells.verdict == "non_contractive").isel(dt=0).all():
        return "no cell contracts at the smallest dt. Add smaller ones, if the equation itself contracts."
    if not contracts.any():
        return "no cell is known to contract. Add a smaller dt, a larger theta or an implicit scheme."
    if relative.isnull().all():
        return f"{none} {_at(cells, ~contracts * 1.0).study_note.item()}"
    cell, error = _at(cells, relative), float(relative.min())
    finer = cells.sel(scheme=cell.scheme.item(), theta=cell.theta.item()).isel(
        dt=cells["dt"].values < float(cell["dt"])
    )
    if finer["dt"].size and (note := finer.study_note.values[-1]) and np.isnan(finer.strong_error.values[-1]):
        return (
            f"{none} The nearest is {method_label(cell)}, at {percent(error)}. At the next smaller dt: {note}"
        )
    order = float(np.clip(np.nan_to_num(cell.strong_order, nan=0.5), 0.25, 2))
    dt = float(cell["dt"]) * (tolerance / error) ** (1 / order)
    rounded = math.floor(dt / (unit := 10.0 ** math.floor(math.log10(dt)))) * unit
    nearest = f"The nearest is {method_label(cell)}, at {percent(error)}."
    return f"{none} {nearest} Extend dt down to about {value_label('dt', rounded)}."


@np.errstate(all="ignore")
def recommendations(regions: xr.Dataset) -> list[str]:
    if "recommended" not in regions:
        return []
    tolerance = tolerance_of(regions)
    names = [
        "verdict",
        "recommended",
        "strong_error",
        "strong_error_se",
        "strong_order",
        "reference_norm",
        "study_note",
        "advice",
        "path_cost",
    ]
    names += [name for name in ("stationary_bias", "moments", "equation_verdict") if name in regions]
    regions = regions[names].compute()
    sizes = {str(dim): size for dim, size in regions.verdict.sizes.items() if dim not in _OF_THE_METHOD}
    sentences, count = [], math.prod(sizes.values())
    for number in range(min(count, _MOST_SENTENCES)):
        cells = regions.isel(dict(zip(sizes, np.unravel_index(number, list(sizes.values())), strict=True)))
        setting = ", ".join(
            setting_label(dim, cells[dim].item()) for dim in sizes if sizes[dim] > 1 or dim == "dx"
        )
        sentences.append(
            f"At {setting}: {(_chosen if cells.recommended.any() else _way_out)(cells, tolerance)}"
        )
    if count > _MOST_SENTENCES:
        found = f"{int(regions.recommended.sum())} of all {count} problems and meshes have a recommended cell"
        sentences.append(f"{found}: see `recommended` in regions.csv.")
    return sentences
