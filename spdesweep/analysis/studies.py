"""The errors and invariant measures as variables of regions.zarr, and the cell that they recommend."""

from collections.abc import Mapping

import numpy as np

from spdesweep.experiments.accuracy.comparison import RESOLUTION, ErrorEstimates
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.experiments.stationary.average import BINS, InvariantMeasure
from spdesweep.sweep.cost import path_seconds
from spdesweep.sweep.sweep import DT, DX, SCHEME, THETA, Index, Sweep

Cells = dict[str, np.ndarray]


def _orders(dt: np.ndarray, error: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Fit orders by least squares in the logarithms, over errors neither saturated nor at round-off."""
    counts = (error < size) & (error > 10 * RESOLUTION * size)
    x, y = np.log(dt)[:, None], np.log(np.where(counts, error, 1))
    centred = (x - np.sum(x * counts, axis=DT, keepdims=True) / counts.sum(axis=DT, keepdims=True)) * counts
    return np.where(
        counts.sum(axis=DT) > 1, np.sum(centred * y, axis=DT) / np.sum(centred**2, axis=DT), np.nan
    )


def _cheapest(passes: np.ndarray, cost: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Mark the cheapest passing cell of each problem. Of equal costs the smaller error wins."""
    shape = (*passes.shape[:SCHEME], -1, passes.shape[DX])
    keys = error.reshape(shape), np.where(passes, cost, np.inf).reshape(shape)
    chosen = np.zeros(passes.shape, bool).reshape(shape)
    np.put_along_axis(chosen, np.lexsort(keys, axis=DT)[..., :1, :], True, axis=DT)
    return np.asarray(chosen.reshape(passes.shape) & passes)


@np.errstate(all="ignore")
def accuracy_variables(sweep: Sweep, errors: Mapping[Index, ErrorEstimates], verdicts: Cells) -> Cells:
    rows = [errors.get(place, ErrorEstimates()) for place in np.ndindex(sweep.shape)]
    cells = {
        name: np.array(column, object if name == "note" else float).reshape(sweep.shape)
        for name, column in zip(ErrorEstimates._fields, zip(*rows, strict=True), strict=True)
    }
    error, size, cost = cells["strong_error"], cells["reference_norm"], path_seconds(sweep)
    is_invented = np.isin(verdicts["equation_verdict"], NOT_CONTRACTING)[..., None, None, None, :]
    passes = (
        (verdicts["verdict"] == "contractive") & ~is_invented & (error <= size * (sweep.spec.accuracy or 0))
    )
    return cells | {
        "path_cost": cost,
        "strong_order": _orders(np.array(sweep.spec.dt), error, size),
        "recommended": _cheapest(passes, cost, error),
    }


@np.errstate(all="ignore")
def stationary_variables(
    sweep: Sweep, measures: Mapping[Index, InvariantMeasure], references: Mapping[Index, InvariantMeasure]
) -> Cells:
    """Arrange the invariant measures as variables, with NaN for the fields and modes that a cell lacks."""
    names, fields = (
        ("stationary_ms", "stationary_ms_se", "stationary_bias", "stationary_bias_se"),
        sweep.field_names,
    )
    cells = {name: np.full(sweep.shape, np.nan) for name in names} | {
        "note": np.full(sweep.shape, "", object)
    }
    sizes = dict.fromkeys(("stationary_spectrum", "reference_spectrum"), sweep.most_nodes)
    sizes |= dict.fromkeys(("stationary_value", "stationary_density", "reference_density"), BINS)
    cells |= {
        name: np.full((*sweep.shape, len(fields), size), np.nan, np.float32) for name, size in sizes.items()
    }
    for place, own in measures.items():
        exact = references.get(sweep.system_place(place), InvariantMeasure())
        cells["note"][place] = own.note or exact.note
        if own.note:
            continue
        ratio = np.divide(own.ms, exact.ms) if own.ms or exact.ms else 1.0
        ratio_se = np.hypot(own.se, ratio * exact.se) / exact.ms if exact.ms else 0.0
        for name, value in zip(names, (own.ms, own.se, ratio - 1, ratio_se), strict=True):
            cells[name][place] = value
        for f, field in enumerate(sweep.problem(place).model.fields):
            rows = {
                "stationary_spectrum": own.spectrum[f],
                "stationary_value": own.values[f],
                "stationary_density": own.density[f],
            }
            if np.isfinite(exact.ms):
                rows["reference_spectrum"] = exact.spectrum[f]
                rows["reference_density"] = np.interp(own.values[f], exact.values[f], exact.density[f], 0, 0)
            for name, row in rows.items():
                cells[name][place][fields.index(field.name), : len(row)] = row
    spectra = cells["reference_spectrum"]
    return cells | {"reference_spectrum": np.fmax.reduce(spectra, axis=(SCHEME - 2, THETA - 2, DT - 2))}
