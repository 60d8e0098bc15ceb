"""The answer of a sweep without pairs: the user's own quantities over the swept axes."""

from collections import Counter

import numpy as np
import xarray as xr

from spdesweep.config.schemes import counted_cells, has_theta
from spdesweep.model.cell import FAILED_STATUSES, Status
from spdesweep.reasons import Notes, Quantity
from spdesweep.report.text.notes import in_words
from spdesweep.report.wording import (
    WHAT_A_CELL_IS,
    Table,
    config_of,
    distinct_labels,
    percent,
    symbol_of,
    with_error,
)

_MOST_ROWS = 20
_MOST_OBSERVABLES = 6
_MOST_NOTES = 4
_NAMES = "status", "failed_share", "failure_time", "observed_final", "observed_final_se"


def outcomes(dataset: xr.Dataset) -> list[str]:
    """Count the cells that failed or are not computed, and say why a mean is missing."""
    is_counted = counted_cells(dataset).values
    status = dataset.status.values[is_counted]
    counts = Counter(Status(own).name.lower().replace("_", " ") for own in status)
    sentences = []
    if set(counts) != {"done"} or "observed" not in dataset:
        listed = ", ".join(f"{count:,} {word}" for word, count in counts.most_common())
        sentences.append(
            f"Of {status.size:,} cell{'s' if status.size > 1 else ''}: {listed}. {WHAT_A_CELL_IS}"
        )
    if np.isin(status, FAILED_STATUSES).any():
        sentences.append(
            "A cell has no means once a path fails. Use a smaller dt or an implicit scheme. If the equation "
            "itself breaks down, end each path before that with stop_when."
        )
    notes = Counter(
        in_words(Notes((note,)))
        for data in dataset._study_note.values[is_counted]
        for note in Notes.from_json(data)
        if dict(note.figures).get("missing") in (Quantity.OBSERVED, Quantity.FIELD_STATISTICS)
    )
    return sentences + [words for words, _ in notes.most_common(_MOST_NOTES)]


def _entries(cell: xr.Dataset, paths: int) -> list[str]:
    entries = []
    for mean, se, count in zip(
        cell.observed_final.values, cell.observed_final_se.values, cell.counts.values, strict=True
    ):
        text = with_error(mean, se) if np.isfinite(mean) else "–"
        entries.append(f"{text} (on {count:,.0f} paths)" if count < paths else text)
    return entries


def _outcome(cell: xr.Dataset) -> str:
    status = Status(cell.status.item())
    if status in FAILED_STATUSES:
        share = percent(float(cell.failed_share))
        return f"{share} of the paths failed, from t = {float(cell.failure_time):.3g}"
    return "" if status is Status.DONE else status.name.lower()


def _last_counts(dataset: xr.Dataset) -> xr.DataArray:
    last = (dataset.time.count("sample") - 1).reset_coords(drop=True).compute()
    return dataset.observed_count.drop_vars("time", errors="ignore").compute().isel(sample=last)


def quantity_table(dataset: xr.Dataset) -> Table | None:
    """Tabulate the observables' last means, with a row for each cell."""
    if "observed" not in dataset:
        is_all_asked = "recommended" in dataset or "u_path" in dataset or "mean_field" in dataset
        return None if is_all_asked else Table("Add observables to get quantities of the paths", [])
    shown = dataset.isel(observable=slice(_MOST_OBSERVABLES))
    cells = shown[list(_NAMES)].assign(counts=_last_counts(shown)).compute()
    paths = config_of(dataset)["paths"]
    dims = list(map(str, cells.status.dims))
    labels = {dim: distinct_labels(dim, cells[dim].values.tolist()) for dim in dims if cells.sizes[dim] > 1}
    ends = np.unique(dataset.time.max("sample").round(9))
    places = np.argwhere(counted_cells(dataset).values)
    rows = [[*(symbol_of(dim, cells[dim]) for dim in labels), *map(str, cells.observable.values), ""]]
    for place in places[:_MOST_ROWS]:
        indices = dict(zip(dims, place, strict=True))
        cell = cells.isel(indices)
        settings = {dim: own[indices[dim]] for dim, own in labels.items()}
        if "theta" in settings and not has_theta(dataset, cell.scheme.item()):
            settings["theta"] = ""
        rows.append([*settings.values(), *_entries(cell, paths), _outcome(cell)])
    time = (
        f"t = {ends[0]:.6g}"
        if len(ends) == 1
        else f"each cell's last time, t = {ends[0]:.4g} to {ends[-1]:.4g}"
    )
    caption = f"Means at {time}, over {paths:,} path{'s' if paths > 1 else ''}, ± one standard error"
    if len(places) > _MOST_ROWS:
        caption += f". These are the first {_MOST_ROWS} of {len(places):,} rows; regions.csv has all"
    if dataset.sizes["observable"] > _MOST_OBSERVABLES:
        caption += f". regions.csv has {dataset.sizes['observable'] - _MOST_OBSERVABLES} more observables"
    return Table(caption, rows, len(labels))
