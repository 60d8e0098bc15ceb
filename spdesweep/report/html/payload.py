"""The data that the page's script reads. It knows the axis of the steps as "dt"."""

import math
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.config.schemes import has_theta
from spdesweep.experiments.contractivity.verdicts import FAILED, NOT_CONTRACTING
from spdesweep.reasons import Notes
from spdesweep.report.html.choices import choices, chosen_dims
from spdesweep.report.html.packing import packed_curve, packed_integers, packed_number, packed_words
from spdesweep.report.html.terms import THEORY_MEANINGS, THEORY_NEEDS, THEORY_SCOPES, VERDICT_MEANINGS
from spdesweep.report.outlines import edges_of, signs_of, turning_shares
from spdesweep.report.text.notes import in_words
from spdesweep.report.text.safe_steps import safe_lines, safe_step_label
from spdesweep.report.wording import (
    MARKS,
    PROVEN,
    PROVEN_COLOUR,
    RARE_BLOW_UP,
    RARE_BLOW_UP_COLOUR,
    THEORIES,
    VERDICT_COLOURS,
    distinct_labels,
    is_numeric,
    is_of_equation,
    labelled,
    map_axes,
    numeric_axes,
    spread,
    symbol_of,
    value_label,
)
from spdesweep.store.regions import csv_columns
from spdesweep.store.variables import REGIONS_VARIABLES, SWEEP_VARIABLES, THEORY_PROOFS
from spdesweep.sweep.dimensions import DT_RATIO, cell_dims

MOST_CELLS = 12_000
_MOST_CURVE_POINTS = 1_500_000
_THINNED_POINTS = 17
# The page keeps this many bits of each mantissa of a curve.
_THINNED_BITS = 12
_CURVE_BITS = {"log_ms_gap": 17, "log_ms_gap_se": 4, "ms_state": 9, "observed": 17, "observed_se": 4}
# An edge's points are whole multiples of a cell's side over this.
_EDGE_UNITS = 1000

# The indices along each axis that the page shows.
Kept = dict[str, list[int]]


def _key(dim: str) -> str:
    return dim.replace(DT_RATIO, "dt")


def first_cell(dataset: xr.Dataset) -> dict[str, int]:
    """Choose the cell on which the page opens: the first recommended one, if there is one."""
    dims = cell_dims(dataset.dims)
    if "recommended" in dataset and dataset.recommended.any():
        return dict(zip(dims, np.argwhere(dataset.recommended.values)[0].tolist(), strict=True))
    return dict.fromkeys(dims, 0) | {
        "theta": dataset.sizes["theta"] - 1,
        dims[-2]: dataset.sizes[dims[-2]] // 2,
    }


def kept_of(dataset: xr.Dataset) -> Kept:
    """Thin the numeric axes and the samples until the page stays quick. The first cell is always kept."""
    counts = {dim: dataset.sizes[dim] for dim in cell_dims(dataset.dims)}
    first = first_cell(dataset)
    while (
        math.prod(counts.values()) > MOST_CELLS and max(counts[dim] for dim in filter(is_numeric, counts)) > 1
    ):
        widest = max(filter(is_numeric, counts), key=counts.__getitem__)
        counts[widest] = max(1, int(counts[widest] * 0.9))
    kept = {dim: spread(dataset.sizes[dim], count) for dim, count in counts.items()}
    for dim, indices in kept.items():
        indices[int(np.argmin(abs(np.subtract(indices, first[dim]))))] = first[dim]
    curves = math.prod(counts.values()) * (2 + dataset.sizes.get("observable", 0))
    return kept | {"sample": spread(dataset.sizes["sample"], max(2, _MOST_CURVE_POINTS // curves))}


def _by_cell(dataset: xr.Dataset, values: xr.DataArray) -> np.ndarray:
    return np.asarray(values.variable.set_dims(dataset.verdict.sizes).values)


def _listed_numbers(dataset: xr.Dataset) -> list[str]:
    """Name the numbers that the page lists for a cell. Each observable adds its last mean and its error."""
    pages = {n: v.page for n, v in (SWEEP_VARIABLES | REGIONS_VARIABLES).items() if v.page and n in dataset}
    of_observables = [
        f"{name}[{observable}]"
        for name in ("equation_mean", "observed_final", "observed_error")
        if name in dataset
        for observable in dataset.observable.values
    ]
    return of_observables + sorted(pages, key=pages.__getitem__)


def _error_name(name: str) -> str:
    variable, bracket, observable = name.partition("[")
    return f"{variable}_se{bracket}{observable}"


def _numbers(dataset: xr.Dataset, variables: dict[str, xr.DataArray]) -> dict[str, list[str]]:
    values = {name: _by_cell(dataset, own) for name, own in variables.items()}
    errors = {name: values[_error_name(name)] for name in values if _error_name(name) in values}
    errors |= {_error_name(name): own for name, own in errors.items()}
    if "rate_se" in dataset:
        errors |= dict.fromkeys(("rate", "rate_low", "rate_high"), _by_cell(dataset, dataset.rate_se))
    return {name: packed_number(own, errors.get(name)) for name, own in values.items()}


def _thinned(dataset: xr.Dataset, time: str, gap: str) -> xr.Dataset:
    """Thin curves that have times of their own to a few points, with both their ends."""
    curves = dataset[[time, gap]].drop_vars("time", errors="ignore").compute()
    last = np.maximum(curves[time].count("sample") - 1, 0)
    shares = xr.DataArray(np.linspace(0, 1, _THINNED_POINTS), dims="point")
    return curves.isel(sample=(last * shares).round().astype(int)).rename(point="sample")


def _curves(dataset: xr.Dataset, samples: list[int]) -> dict[str, str]:
    curves = {
        str(name): packed_curve(own.values, _THINNED_BITS)
        for stem in ("follow_up", "before_failure")
        for name, own in _thinned(dataset, f"{stem}_time", f"{stem}_gap").items()
    }
    shown = dataset.isel(sample=samples)
    curves |= {
        name: packed_curve(shown[name].values, bits) for name, bits in _CURVE_BITS.items() if name in shown
    }
    return curves | {
        "time": packed_curve(shown.time.values),
        "step": packed_curve(_by_cell(dataset, dataset["dt"])),
    }


def _spans(dataset: xr.Dataset) -> list[tuple[str, str]]:
    """List the pairs of axes that the map can span, the default first. The last of them suits any scheme."""
    sizes = dataset.verdict.sizes
    without_theta = {d: n for d, n in dataset.verdict.sizes.items() if d != "theta"}
    x, y = map_axes(sizes)
    others = [(dim, y) for dim in numeric_axes(sizes) if sizes[dim] > 1 and dim != y]
    return list(dict.fromkeys([(x, y), *others, map_axes(without_theta)]))


def _edges(dataset: xr.Dataset, span: tuple[str, str], theory: str) -> dict[str, str]:
    """Pack a theory's edges in all panels: each line's panel and length, and all points."""
    axes = [dataset.verdict.dims.index(dim) for dim in span]
    arrays = signs_of(dataset, theory), *(turning_shares(dataset, theory, dim) for dim in span)
    by_panel = (np.moveaxis(own, axes, (-2, -1)).reshape(-1, *(own.shape[k] for k in axes)) for own in arrays)
    lines = [
        (panel, line)
        for panel, (signs, *shares) in enumerate(zip(*by_panel, strict=True))
        for line in edges_of(signs, shares)
    ]
    points = np.concatenate([np.empty((0, 2)), *(line for _, line in lines)])
    return {
        "panels": packed_integers([panel for panel, _ in lines]),
        "lengths": packed_integers([len(line) for _, line in lines]),
        "points": packed_integers(np.rint(points * _EDGE_UNITS)),
    }


def _safe_steps(whole: xr.Dataset, kept: Kept) -> np.ndarray:
    lines = safe_lines(whole).isel({dim: own for dim, own in kept.items() if dim in whole.dt_safe.dims})
    steps = np.nan_to_num(lines.dt_safe.values)
    verdicts = lines.next_verdict.transpose(*lines.dt_safe.dims).values
    return np.array(
        [safe_step_label(step, np.array(own)) for step, own in zip(steps.flat, verdicts.flat, strict=True)]
    )


def _choices(whole: xr.Dataset, kept: Kept) -> dict[str, Any]:
    """Compare the schemes on all their cells. A row whose cell the page lacks has no place."""
    dims = chosen_dims(whole)
    others = {dim: kept[dim] for dim in cell_dims(whole.dims) if dim not in dims}
    tables = choices(whole.isel(others))
    for row in (row for table in tables for row in table):
        places = list(zip(dims, row["place"], strict=True))
        is_shown = all(index in kept[dim] for dim, index in places)
        row["place"] = {_key(dim): kept[dim].index(index) for dim, index in places} if is_shown else None
    return {"dims": list(map(_key, others)), "tables": tables}


def _why_missing(dataset: xr.Dataset, theory: str) -> xr.DataArray:
    """Word each cell's first reason that leaves this theory undefined."""

    @cache
    def worded(data: str) -> str:
        own = (
            note for note in Notes.from_json(data) if dict(note.figures)["missing"] in THEORY_NEEDS[theory]
        )
        return in_words(Notes(tuple(own)[:1]))

    return dataset._theory_note.copy(data=np.vectorize(worded, [object])(dataset._theory_note.values))


def payload(whole: xr.Dataset, kept: Kept) -> dict[str, Any]:
    dims = cell_dims(whole.dims)
    dataset = whole.isel({dim: kept[dim] for dim in dims})
    first = first_cell(whole)
    columns = ({"dt": dataset["dt"]} if DT_RATIO in dims else {}) | csv_columns(dataset)
    listed = _listed_numbers(dataset)
    variables = columns | {name: dataset[name] for name in ("error", *listed) if name not in columns}
    numbers = {name: own for name, own in variables.items() if own.dtype.kind in "fi"}
    words = {name: own for name, own in variables.items() if name not in numbers}
    words |= {f"why_no_{name}": _why_missing(dataset, name) for name in THEORIES}
    spans = _spans(dataset)
    steps = np.vectorize(lambda step: value_label("dt", step), [object])(dataset["dt"].values)
    step_labels = _by_cell(dataset, dataset["dt"].copy(data=steps))
    return {
        "axes": {_key(dim): distinct_labels(dim, dataset[dim].values.tolist()) for dim in dims},
        "values": {_key(dim): dataset[dim].values.tolist() for dim in dims},
        "ticks": {_key(dim): labelled(dim, dataset[dim].values, 12) for dim in dims},
        "symbols": {_key(dim): symbol_of(dim, dataset[dim]) for dim in dims if is_numeric(dim)},
        "first": {_key(dim): kept[dim].index(first[dim]) for dim in dims},
        "timeDims": [_key(dim) for dim in dims if dim in dataset.time.dims],
        "hasTheta": [has_theta(dataset, name) for name in dataset.scheme.values],
        "isOfEquation": is_of_equation(dataset),
        "hasTiedSteps": DT_RATIO in dims,
        "samples": len(kept["sample"]),
        "columns": list(columns),
        "listed": listed,
        "thinnedSamples": _THINNED_POINTS,
        "observables": dataset.observable.values.tolist() if "observed" in dataset else [],
        "curves": _curves(dataset, kept["sample"]),
        "numbers": _numbers(dataset, numbers),
        "meanings": {name: own.attrs.get("long_name", "") for name, own in numbers.items() if name in listed},
        "words": {name: packed_words(_by_cell(dataset, own)) for name, own in words.items()}
        | {"safe_step": packed_words(_safe_steps(whole, kept)), "step_label": packed_words(step_labels)},
        "signs": {name: packed_integers(np.nan_to_num(signs_of(dataset, name))) for name in THEORIES},
        "spans": [list(map(_key, span)) for span in spans],
        "edges": [{name: _edges(dataset, span, name) for name in THEORIES} for span in spans],
        "edgeUnits": _EDGE_UNITS,
        "choices": _choices(whole, kept) if "_worst_error" in whole else None,
        "notContracting": NOT_CONTRACTING,
        "failed": FAILED,
        "verdicts": {
            name: {"colour": own, "meaning": VERDICT_MEANINGS[name]} for name, own in VERDICT_COLOURS.items()
        },
        "theories": {
            name: own._asdict() | {"meaning": THEORY_MEANINGS[name], "scope": THEORY_SCOPES[name]}
            for name, own in THEORIES.items()
        },
        "proofs": THEORY_PROOFS,
        "proven": {"label": PROVEN, "colour": PROVEN_COLOUR},
        "rareBlowUp": {"label": RARE_BLOW_UP, "colour": RARE_BLOW_UP_COLOUR},
        "marks": MARKS,
    }
