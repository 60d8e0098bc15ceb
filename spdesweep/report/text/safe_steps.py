"""The largest steps that contract, as a small table."""

import itertools

import numpy as np
import xarray as xr

from spdesweep.config.schemes import has_theta
from spdesweep.experiments.contractivity.verdicts import UNSAFE
from spdesweep.report.wording import Table, distinct_labels, setting_label, spread, symbol_of, value_label
from spdesweep.sweep.dimensions import PARAMETER_PREFIX, step_dim

_MOST_COLUMNS = 5
_MOST_ROWS = 12
_MOST_LISTED = 3


def safe_step_label(step: float, next_verdicts: np.ndarray) -> str:
    """Write a safe step, given the verdicts at the steps that follow it. With 0 no step is safe."""
    if np.isin(next_verdicts, UNSAFE).any():
        return value_label("dt", step) if step else "none"
    if not step:
        return "undecided"
    is_open = (next_verdicts != "contractive").any()
    return f"≥ {value_label('dt', step)}{', then undecided' if is_open else ''}"


def safe_lines(dataset: xr.Dataset) -> xr.Dataset:
    """Return each line's `dt_safe`, and as `next_verdict` its first verdict that is not contractive."""
    cells = dataset[["dt_safe", "verdict"]].compute()
    step = step_dim(cells.coords)
    following = cells.verdict.isel({step: (cells.verdict != "contractive").argmax(step)})
    return cells[["dt_safe"]].assign(next_verdict=following.drop_vars([step, "dt"]))


def _entries(lines: xr.Dataset, across: str) -> np.ndarray:
    """Word the least safe step over all other axes, as [scheme, theta, across]."""
    lines = lines.transpose("scheme", "theta", across, ...)
    steps = np.nan_to_num(lines.dt_safe.values)
    verdicts = lines.next_verdict.values
    entries = np.empty(steps.shape[:3], object)
    for place in np.ndindex(entries.shape):
        least = steps[place].min()
        entries[place] = safe_step_label(float(least), verdicts[place][steps[place] == least])
    return entries


def _rows_by_theta(title: str, thetas: list[str], entries: np.ndarray) -> list[list[str]]:
    """Give neighbouring values of θ with equal entries one row."""
    rows = []
    for shared, group in itertools.groupby(zip(thetas, entries.tolist(), strict=True), lambda own: own[1]):
        labels = [theta for theta, _ in group]
        listed = ", ".join(labels) if len(labels) <= _MOST_LISTED else f"{labels[0]} to {labels[-1]}"
        rows.append([f"{title}, θ = {listed}", *shared])
    return rows


def _rows(lines: xr.Dataset, entries: np.ndarray) -> list[list[list[str]]]:
    """List each scheme's rows."""
    thetas = distinct_labels("theta", lines.theta.values.tolist())
    by_scheme = []
    for scheme, own in zip(lines.scheme.values, entries, strict=True):
        title = setting_label("scheme", scheme)
        by_scheme.append(
            _rows_by_theta(title, thetas, own) if has_theta(lines, scheme) else [[title, *own[0]]]
        )
    return by_scheme


def safe_step_table(dataset: xr.Dataset, mesh: int = 0) -> Table:
    """Tabulate the safe steps on one mesh. The caption names all that the table leaves out or sums up."""
    lines = safe_lines(dataset.isel(dx=mesh))
    sizes = {str(dim): size for dim, size in lines.dt_safe.sizes.items() if dim not in ("scheme", "theta")}
    varying = [dim for dim in sizes if sizes[dim] > 1]
    varying.sort(key=lambda dim: (dim != "model", not dim.startswith(PARAMETER_PREFIX)))
    across = varying[0] if varying else "model"
    columns = spread(sizes[across], _MOST_COLUMNS)
    by_scheme = _rows(lines, _entries(lines.isel({across: columns}), across))
    most = max(len(own) for own in by_scheme)
    while most > 2 and sum(min(most, len(own)) for own in by_scheme) > _MOST_ROWS:
        most -= 1
    rows = [["", *(setting_label(across, lines[across].values[column]) for column in columns)]]
    rows += [own[index] for own in by_scheme for index in spread(len(own), most)]

    caption = f"Contractive up to this Δt, at {setting_label('dx', lines.dx.values)}"
    if (meshes := dataset.sizes["dx"]) > 1:
        caption += f" ({'one' if mesh else 'the finest'} of {meshes} meshes)"
    if varying[1:]:
        caption += f", for every {' and '.join(map(symbol_of, varying[1:]))}"
    left_out = [symbol_of(across)] if len(columns) < sizes[across] else []
    left_out += ["θ"] if any(len(own) > most for own in by_scheme) else []
    if left_out:
        caption += f". Some values of {' and '.join(left_out)} are left out, and regions.csv has all"
    if any(entry.startswith("≥") for row in rows for entry in row):
        caption += ". With ≥, no step was seen to fail"
    return Table(caption, rows)
