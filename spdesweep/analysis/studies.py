"""The invariant measures and Lyapunov exponents as variables of regions.zarr."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.experiments.contractivity.verdicts import FAILED
from spdesweep.experiments.lyapunov.exponent import Exponent
from spdesweep.experiments.stationary.average import BINS
from spdesweep.reasons import NO_NOTES, Notes, Quantity
from spdesweep.rounds.lyapunov import LyapunovPlanner
from spdesweep.rounds.stationary import StationaryPlanner
from spdesweep.sweep.dimensions import DT, SCHEME, THETA, Index
from spdesweep.sweep.sweep import Sweep

Cells = dict[str, np.ndarray]


def _columns(sweep: Sweep, rows: Mapping[Index, Any], blank: Any) -> Cells:
    """Turn each cell's named tuple into one array for each of its entries."""
    listed = [rows.get(place, blank) for place in np.ndindex(sweep.shape)]
    return {
        name: np.array(column, object if name == "note" else float).reshape(sweep.shape)
        for name, column in zip(blank._fields, zip(*listed, strict=True), strict=True)
    }


def _missing_exponent(own: Notes, of_reference: Notes) -> Notes:
    if own.codes == of_reference.codes:
        return own.about(Quantity.LYAPUNOV)
    return own.about(Quantity.LYAPUNOV) + of_reference.about(Quantity.REFERENCE_LYAPUNOV)


def lyapunov_variables(sweep: Sweep, planner: LyapunovPlanner, verdict: np.ndarray) -> Cells:
    own = _columns(sweep, planner.exponents, Exponent())
    references = {
        place: planner.references.get(sweep.system_place(place), Exponent())
        for place in np.ndindex(sweep.shape)
    }
    exact = _columns(sweep, references, Exponent())
    has_failed = np.isin(verdict, FAILED)
    return {
        "lyapunov": np.where(has_failed, np.nan, own["value"]),
        "lyapunov_se": np.where(has_failed, np.nan, own["se"]),
        "reference_lyapunov": exact["value"][..., 0, 0, 0, :],
        "reference_lyapunov_se": exact["se"][..., 0, 0, 0, :],
        "note": np.vectorize(_missing_exponent, [object])(own["note"], exact["note"]),
    }


def _bias(own: float, own_se: float, exact: float, exact_se: float) -> tuple[float, float]:
    """Return the ratio less 1, and its standard error. Two measures that are one point have no bias."""
    ratio = np.divide(own, exact) if own or exact else 1.0
    return ratio - 1, np.hypot(own_se, ratio * exact_se) / exact if exact else 0.0


@np.errstate(all="ignore")
def stationary_variables(sweep: Sweep, planner: StationaryPlanner) -> Cells:
    """Arrange the invariant measures as variables, with NaN for the fields and modes that a cell lacks."""
    names = (
        "stationary_ms",
        "stationary_ms_se",
        "stationary_bias",
        "stationary_bias_se",
        "variance_bias",
        "variance_bias_se",
    )
    fields = sweep.field_names
    cells = {name: np.full(sweep.shape, np.nan) for name in names} | {"note": np.full(sweep.shape, NO_NOTES)}
    sizes = dict.fromkeys(("stationary_spectrum", "reference_spectrum"), sweep.most_nodes)
    sizes |= dict.fromkeys(("stationary_value", "stationary_density", "reference_density"), BINS)
    cells |= {
        name: np.full((*sweep.shape, len(fields), size), np.nan, np.float32) for name, size in sizes.items()
    }
    for place, own in planner.measures.items():
        exact = planner.of_reference(place)
        cells["note"][place] = own.note.about(Quantity.INVARIANT_MEASURE) or exact.note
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
