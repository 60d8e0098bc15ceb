"""The errors, invariant measures and Lyapunov exponents as variables of regions.zarr."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.analysis.orders import fitted_order, has_order, is_significant
from spdesweep.analysis.predictions import joined_notes
from spdesweep.experiments.accuracy.estimates import ObservedError
from spdesweep.experiments.accuracy.measured import ErrorEstimates
from spdesweep.experiments.contractivity.verdicts import FAILED
from spdesweep.experiments.lyapunov.exponent import Exponent
from spdesweep.experiments.stationary.average import BINS, InvariantMeasure
from spdesweep.rounds.accuracy import AccuracyPlanner
from spdesweep.rounds.lyapunov import LyapunovPlanner
from spdesweep.sweep.dimensions import DT, SCHEME, THETA, Index
from spdesweep.sweep.pitfalls import ends_late
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic.expressions import Expr

Cells = dict[str, np.ndarray]


def _columns(sweep: Sweep, rows: Mapping[Index, Any], blank: Any) -> Cells:
    """Turn each cell's named tuple into one array for each of its entries."""
    listed = [rows.get(place, blank) for place in np.ndindex(sweep.shape)]
    return {
        name: np.array(column, object if name == "note" else float).reshape(sweep.shape)
        for name, column in zip(blank._fields, zip(*listed, strict=True), strict=True)
    }


def _observed_errors(sweep: Sweep, found: Mapping[Index, Mapping[Expr, ObservedError]]) -> Cells:
    names = list(sweep.spec.observables or ())
    values, is_observed = (
        np.full((4, *sweep.shape, len(names)), np.nan),
        np.zeros((*sweep.shape, len(names)), bool),
    )
    notes = np.full(sweep.shape, "", object)
    for place in np.ndindex(sweep.shape):
        own = {
            name: found.get(place, {}).get(tree, ObservedError())
            for name, tree in sweep.observables(place).items()
        }
        for name, row in own.items():
            values[:, *place, names.index(name)], is_observed[*place, names.index(name)] = (
                (*row[:3], row.of_mesh),
                True,
            )
        notes[place] = " ".join(row.note.replace("{}", name) for name, row in own.items() if row.note)
    named = dict(
        zip(
            ("observed_error", "observed_error_se", "observed_divisor", "observed_of_mesh"),
            values,
            strict=True,
        )
    )
    return named | {"is_observed": is_observed, "note": notes}


def _space_errors(sweep: Sweep, found: Mapping[Index, ErrorEstimates]) -> Cells:
    rows = {
        place: found.get(sweep.system_place(place), ErrorEstimates()) for place in np.ndindex(sweep.shape)
    }
    cells = _columns(sweep, rows, ErrorEstimates())
    error, se, size = (
        cells[name][..., 0, 0, 0, :] for name in ("strong_error", "strong_error_se", "reference_norm")
    )
    order, order_se = fitted_order(np.array(sweep.axes["dx"]), error, se, has_order(error, size), -1)
    notes = [note.replace("no error", "no space_error") for note in cells["note"].flat]
    named = {"space_error": error, "space_error_se": se, "space_order": order, "space_order_se": order_se}
    return named | {"note": np.array(notes, object).reshape(sweep.shape)}


def accuracy_variables(sweep: Sweep, planner: AccuracyPlanner) -> Cells:
    cells, dt = _columns(sweep, planner.estimates, ErrorEstimates()), sweep.dts
    counts = has_order(cells["strong_error"], cells["reference_norm"]) & ~ends_late(sweep)
    for kind in ("strong", "weak"):
        error, se = cells[f"{kind}_error"], cells[f"{kind}_error_se"]
        own = counts & is_significant(error, se) if kind == "weak" else counts
        cells[f"{kind}_order"], cells[f"{kind}_order_se"] = fitted_order(dt, error, se, own, DT)
    if sweep.spec.observables:
        observed = _observed_errors(sweep, planner.observed)
        cells |= observed | {"note": joined_notes(cells["note"], observed["note"])}
    if sweep.spec.reference == "equation":
        space = _space_errors(sweep, planner.of_space)
        cells |= space | {"note": np.where(cells["note"] == "", space["note"], cells["note"])}
    return cells


def lyapunov_variables(sweep: Sweep, planner: LyapunovPlanner, verdict: np.ndarray) -> Cells:
    own = _columns(sweep, planner.exponents, Exponent())
    references = {
        place: planner.references.get(sweep.system_place(place), Exponent())
        for place in np.ndindex(sweep.shape)
    }
    exact, has_failed = _columns(sweep, references, Exponent()), np.isin(verdict, FAILED)
    return {
        "lyapunov": np.where(has_failed, np.nan, own["value"]),
        "lyapunov_se": np.where(has_failed, np.nan, own["se"]),
        "reference_lyapunov": exact["value"][..., 0, 0, 0, :],
        "reference_lyapunov_se": exact["se"][..., 0, 0, 0, :],
        "note": np.where(own["note"] == "", exact["note"], own["note"]),
    }


def _bias(own: float, own_se: float, exact: float, exact_se: float) -> tuple[float, float]:
    """Return the ratio less 1, and its standard error. Two measures that are one point have no bias."""
    ratio = np.divide(own, exact) if own or exact else 1.0
    return ratio - 1, np.hypot(own_se, ratio * exact_se) / exact if exact else 0.0


@np.errstate(all="ignore")
def stationary_variables(
    sweep: Sweep, measures: Mapping[Index, InvariantMeasure], references: Mapping[Index, InvariantMeasure]
) -> Cells:
    """Arrange the invariant measures as variables, with NaN for the fields and modes that a cell lacks."""
    names, fields = (
        (
            "stationary_ms",
            "stationary_ms_se",
            "stationary_bias",
            "stationary_bias_se",
            "variance_bias",
            "variance_bias_se",
        ),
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
        biases = (
            *_bias(own.ms, own.se, exact.ms, exact.se),
            *_bias(own.variance, own.variance_se, exact.variance, exact.variance_se),
        )
        for name, value in zip(names, (own.ms, own.se, *biases), strict=True):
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
