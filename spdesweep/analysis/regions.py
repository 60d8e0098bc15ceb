"""The Dataset that becomes regions.zarr."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.analysis.brackets import Bisection
from spdesweep.config.sweep import Index, Sweep
from spdesweep.sweep.variables import coordinate_name

_TEXT_DIMS = ("model", "noise", "scheme")

LONG_NAMES = {
    "verdict": "whether E‖U−Y‖² decays in the long run",
    "long_rate": "long-run rate of ln E‖U−Y‖² on which the verdict rests",
    "long_rate_se": "standard error of the long-run rate",
    "steps_used": "steps of the longest run behind the verdict",
    "paths_used": "pairs in the last run behind the verdict",
    "rate": "slope of ln E‖U−Y‖² over the second half of the window",
    "rate_low": "lower end of the rate's 95% interval",
    "rate_high": "upper end of the rate's 95% interval",
    "step_factor": "largest mean factor per step between two samples",
    "norm_a": "‖A‖",
    "lambda_min": "smallest eigenvalue of A",
    "m1": "M₁, the largest E‖R′(U)‖ over time",
    "m2": "M₂, the largest E‖R′(U)‖² over time",
    "m_sup": "sup‖R′‖, over all states if finite and else along the paths",
    "mu": "one-sided Lipschitz constant μ of R, over all states if finite and else along the paths",
    "lipschitz": "L = σ²·sup‖g′‖²·max Qᵢᵢ, over all states if finite and else along the paths",
    "state_range": "least and largest value of each of the model's fields along the paths",
    "alpha": "α of the paper's Theorems 1 to 4",
    "alpha_valid": "whether the proof of α holds",
    "gamma": "γ of the paper's Theorem 5",
    "gamma_valid": "whether the proof of γ holds",
    "alpha_star": "α* = 2(‖A‖ + μ) + L",
    "sharp_factor": "sharp bound on the factor per step",
    "sharp_global": "whether the sharp bound holds for all states",
    "linear_rate": "exact rate of the linearised scheme",
    "semidiscrete_rate": "exact rate of the linearised system of SDEs",
    "scheme_effect": "whether the linearised scheme invents or destroys contractivity",
    "dt_safe": "last step of the contractive run that starts at the smallest Δt",
    "dt_unsafe": "next step tried after dt_safe",
    "advice": "why the verdict was reached, and what to change",
    "theory_note": "why a rate or a bound is missing, or a proof was withdrawn",
    "probe_dt": "steps tried by refinement, in order",
    "probe_verdict": "verdict at each step tried by refinement",
    "strong_error": "(E‖U − U*‖²)^½ at the last time, where U* solves the system of SDEs on the same path",
    "strong_error_se": "standard error of strong_error",
    "weak_error": "E‖U‖² − E‖U*‖² at the last time",
    "weak_error_se": "standard error of weak_error",
    "reference_norm": "(E‖U*‖²)^½ at the last time",
    "strong_order": "fitted order of strong_error in Δt",
    "path_cost": "estimated seconds for one path to the last time",
    "recommended": "whether this is the cheapest contractive cell that meets the tolerance",
    "stationary_ms": "E‖U‖² under the scheme's invariant measure",
    "stationary_ms_se": "standard error of stationary_ms",
    "stationary_bias": "stationary_ms over that of the system of SDEs, minus 1",
    "stationary_bias_se": "standard error of stationary_bias",
    "stationary_spectrum": "variance of each mode under the scheme's invariant measure",
    "stationary_value": "centres of the bins of stationary_density",
    "stationary_density": "density of a field's values, over all nodes, under the scheme's invariant measure",
    "reference_spectrum": "stationary_spectrum of the system of SDEs",
    "reference_density": "stationary_density of the system of SDEs, on the cell's bins",
    "study_note": "why an error or an invariant measure is missing",
}
FOLLOW_UP_CURVES = {
    "follow_up_time": "times of the last follow-up's curve",
    "follow_up_gap": "ln E‖U−Y‖² in the last follow-up",
}


def assemble(
    sweep: Sweep,
    cells: Mapping[str, np.ndarray],
    lines: Mapping[Index, Bisection],
    attributes: dict[str, Any],
) -> xr.Dataset:
    line_dims = tuple(dim for dim in sweep.dims if dim != "dt")
    shape = tuple(len(sweep.axes[dim]) for dim in line_dims)
    depth = max(len(line.tried) for line in lines.values())
    safe, unsafe = np.empty(shape), np.empty(shape)
    probe_dt, probe_verdict = np.full((*shape, depth), np.nan), np.full((*shape, depth), "", object)
    for place, line in lines.items():
        safe[place], unsafe[place] = line.safe, line.unsafe
        for number, (dt, verdict) in enumerate(line.tried):
            probe_dt[place][number], probe_verdict[place][number] = dt, verdict
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        name: (sweep.dims, v) for name, v in cells.items()
    }
    variables |= {"dt_safe": (line_dims, safe), "dt_unsafe": (line_dims, unsafe)}
    of_problems = tuple(dim for dim in line_dims if dim not in ("scheme", "theta"))
    own_dims = dict.fromkeys(
        ("stationary_value", "stationary_density", "reference_density"), (*sweep.dims, "field", "bin")
    )
    own_dims |= {"strong_order": line_dims, "stationary_spectrum": (*sweep.dims, "field", "mode")}
    own_dims |= {"state_range": (*sweep.dims, "own_field", "end")}
    own_dims |= {"reference_spectrum": (*of_problems, "field", "mode")}
    variables |= {name: (dims, cells[name]) for name, dims in own_dims.items() if name in cells}
    if depth:
        dims = (*line_dims, "probe")
        variables |= {"probe_dt": (dims, probe_dt), "probe_verdict": (dims, probe_verdict)}
    described = {
        name: (*variables[name], {"long_name": text})
        for name, text in LONG_NAMES.items()
        if name in variables
    }
    coordinates = {
        dim: (
            dim,
            np.array(sweep.axes[dim], object if dim in _TEXT_DIMS else float),
            {"long_name": coordinate_name(dim)},
        )
        for dim in sweep.dims
    }
    if sweep.spec.stationary:
        coordinates["field"] = (
            "field",
            np.array(sweep.field_names, object),
            {"long_name": coordinate_name("field")},
        )
    return xr.Dataset(described, coordinates, attributes)
