"""The table of all variables. The stores, the CSV, the report and a check of the manual follow from it."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from spdesweep.sweep.dimensions import DT_RATIO, PARAMETER_PREFIX
from spdesweep.sweep.sweep import Sweep


class OnPage(IntEnum):
    """Whether the report lists a number for the selected cell. They are listed in this order."""

    NOWHERE = 0
    STUDY = 1
    MEASUREMENT = 2
    THEORY = 3


class Variable(NamedTuple):
    long_name: str
    # Its dimensions after those of the cells, and those of the cells that it lacks.
    dims: tuple[str, ...] = ()
    omits: tuple[str, ...] = ()
    dtype: Any = "float64"
    # An internal variable lies in a group of its own, and may change between releases.
    is_internal: bool = False
    # A store has it only if the sweep sets `save_paths`.
    is_of_saved_paths: bool = False
    page: OnPage = OnPage.NOWHERE

    @property
    def fill(self) -> Any:
        """An entry that was never written has this value."""
        return "" if self.dtype is str else np.nan if np.dtype(self.dtype).kind == "f" else 0

    @property
    def is_in_csv(self) -> bool:
        return self.dims in ((), ("observable",)) and not self.is_internal

    def dims_among(self, cell_dims: Iterable[str]) -> tuple[str, ...]:
        """List all its dimensions, in a sweep whose cells have these."""
        return (*(dim for dim in cell_dims if dim.replace(DT_RATIO, "dt") not in self.omits), *self.dims)


def _orders(kind: str, **keys: Any) -> dict[str, Variable]:
    variables = {}
    for axis, name in (("dt", f"{kind}_order"), ("dx", f"{kind}_order_dx")):
        variables[name] = Variable(f"fitted order of {kind}_error in Δ{axis[1]}", omits=(axis,), **keys)
        variables[f"{name}_se"] = Variable(f"standard error of {name}", omits=(axis,), **keys)
    return variables


CURVE = ("sample",)
FOLLOW_UP = ("leg", "sample")
OBSERVED = ("observable", "sample")
_BY_LEVEL = ("observable", "level")
_METHOD_AND_STEP = ("scheme", "theta", "dt")
# Only a sweep with a rectangle has "y".
PATH = ("pair", "field", "sample", "y", "node")

# A cell's checksum runs over its values in this order. The status is written last, so that it never outlives
# its data.
SWEEP_VARIABLES = {
    "checksum": Variable("1 + CRC-32 of a finished cell's values", dtype="int64", is_internal=True),
    "paths_checksum": Variable("1 + CRC-32 of a cell's saved paths", dtype="int64", is_internal=True),
    "failure": Variable("how the first pair failed", dtype="int8", is_internal=True),
    "pathwise_se": Variable("standard error of pathwise_rate", is_internal=True),
    "perturbation_variance": Variable(
        "least variance of the initial gap's white part, in the fields' own units", is_internal=True
    ),
    "conserved_share": Variable(
        "squares of the initial gap's conserved part, over those of the states", is_internal=True
    ),
    "state_range": Variable(
        "least and largest value of each field along the paths", dims=("own_field", "end"), is_internal=True
    ),
    "u_one_sided": Variable("mu along the paths of U alone", is_internal=True),
    "u_lipschitz": Variable("lipschitz along the paths of U alone", is_internal=True),
    "lacks_ms_state": Variable("1 if ms_state is withheld at some time", dtype="int8", is_internal=True),
    "u_path": Variable("U along the saved paths", dims=PATH, is_of_saved_paths=True),
    "y_path": Variable("Y along the saved paths", dims=PATH, is_of_saved_paths=True),
    "paths_saved": Variable("1 where u_path and y_path are written", dtype="int8", is_of_saved_paths=True),
    "log_ms_gap": Variable("ln E‖U−Y‖²", dims=CURVE),
    "log_ms_gap_se": Variable("standard error of ln E‖U−Y‖²", dims=CURVE),
    "ms_state": Variable("E‖U‖²", dims=CURVE),
    "ms_state_se": Variable("standard error of E‖U‖²", dims=CURVE),
    "ess": Variable("effective number of paths", dims=CURVE),
    "rate_se": Variable("standard error of the slope of ln E‖U−Y‖² over the second half of the window"),
    "pathwise_rate": Variable(
        "mean over pairs of the slope of ln‖U−Y‖² over the second half of the window", page=OnPage.MEASUREMENT
    ),
    "round_off": Variable("most that round-off can add to ln E‖U−Y‖² in one step"),
    "m1": Variable("M₁, the largest E‖R′(U)‖ over time"),
    "m2": Variable("M₂, the largest E‖R′(U)‖² over time"),
    "m_sup": Variable("largest ‖R′‖ met along the paths"),
    "mu": Variable("μ, the largest one-sided Lipschitz constant of R met along the paths"),
    "lipschitz": Variable("L, the largest σ²‖g′‖²·max Qᵢᵢ met along the paths"),
    "failed_share": Variable(
        "share of the pairs that had failed by the window's end", page=OnPage.MEASUREMENT
    ),
    "failure_time": Variable("time at which the first pair failed", page=OnPage.MEASUREMENT),
    "before_failure_time": Variable("times of before_failure_gap", dims=CURVE),
    "before_failure_gap": Variable("ln E‖U−Y‖² up to the step before the window's failure", dims=CURVE),
    "cpu_seconds": Variable("CPU seconds that the cell's window took"),
    "error": Variable("why the cell has the status error", dtype=str),
    "status": Variable("state of the cell", dtype="int8"),
}
# What the pooled batches of a window give.
WINDOW_VARIABLES = [
    name for name, v in SWEEP_VARIABLES.items() if not (v.is_of_saved_paths or name.endswith("checksum"))
]
_OF_PAIRS = {
    *("log_ms_gap", "log_ms_gap_se", "ess", "rate_se", "pathwise_rate", "pathwise_se", "round_off", "y_path"),
    *("perturbation_variance", "conserved_share", "m1", "m2", "m_sup", "mu", "lipschitz"),
    *("before_failure_time", "before_failure_gap"),
}


def sweep_variables(sweep: Sweep) -> dict[str, Variable]:
    """Select the variables that this sweep's sweep.zarr has."""
    return {
        name: variable
        for name, variable in SWEEP_VARIABLES.items()
        if (sweep.spec.save_paths or not variable.is_of_saved_paths)
        and (sweep.spec.contractivity or name not in _OF_PAIRS)
    }


# Each theory passes a cell if this variable is below this value.
THEORY_LIMITS = {"alpha": 1, "gamma": 1, "sharp_factor": 1, "linear_rate": 0}
# Where these hold, a theory's pass is a proof.
THEORY_PROOFS = {"alpha": "alpha_valid", "gamma": "gamma_valid", "sharp_factor": "sharp_global"}
EDGE_DIMS = ("theta", "dt")


def edge_name(theory: str, dim: str) -> str:
    return f"_{theory}_edge_{dim}"


# regions.csv has its columns in this order.
REGIONS_VARIABLES = {
    "verdict": Variable("whether E‖U−Y‖² decays in the long run", dtype=str),
    "verdict_reason": Variable("code of the test or the event behind the verdict", dtype=str),
    "equation_verdict": Variable(
        "the verdict of the system of SDEs itself, or with reference: equation that of their limit",
        omits=("scheme", "theta", "dt"),
        dtype=str,
    ),
    "_equation_dx": Variable(
        "the Δx whose verdict stands for that of the limit, or 0",
        omits=("scheme", "theta", "dt"),
        is_internal=True,
    ),
    "moments": Variable(
        "whether the scheme's E‖U‖² stays bounded, however rare the paths that decide it",
        dtype=str,
    ),
    "rare_blow_up": Variable("whether the paths met contract while moments is unbounded", dtype="bool"),
    "long_rate": Variable("long-run rate of ln E‖U−Y‖² on which the verdict rests", page=OnPage.MEASUREMENT),
    "long_rate_se": Variable("standard error of the long-run rate", page=OnPage.MEASUREMENT),
    "long_rate_low": Variable("lower end of the long-run rate's 95% interval", page=OnPage.MEASUREMENT),
    "long_rate_high": Variable("upper end of the long-run rate's 95% interval", page=OnPage.MEASUREMENT),
    "steps_used": Variable(
        "steps of the longest run behind the verdict, or the step in which a path failed",
        dtype="int64",
        page=OnPage.MEASUREMENT,
    ),
    "paths_used": Variable(
        "pairs in the last run behind the verdict", dtype="int64", page=OnPage.MEASUREMENT
    ),
    "rate": Variable("slope of ln E‖U−Y‖² over the second half of the window", page=OnPage.MEASUREMENT),
    "rate_low": Variable("lower end of the rate's 95% interval", page=OnPage.MEASUREMENT),
    "rate_high": Variable("upper end of the rate's 95% interval", page=OnPage.MEASUREMENT),
    "step_factor": Variable("largest mean factor per step between two samples", page=OnPage.MEASUREMENT),
    "norm_a": Variable("‖A‖", page=OnPage.THEORY),
    "lambda_min": Variable("smallest eigenvalue of A", page=OnPage.THEORY),
    "m1": Variable("M₁, the largest E‖R′(U)‖ over time", page=OnPage.THEORY),
    "m2": Variable("M₂, the largest E‖R′(U)‖² over time", page=OnPage.THEORY),
    "m_sup": Variable("sup‖R′‖, over all states if finite and else along the paths", page=OnPage.THEORY),
    "mu": Variable(
        "one-sided Lipschitz constant μ of R, over all states if finite and else along the paths",
        page=OnPage.THEORY,
    ),
    "lipschitz": Variable(
        "L = σ²·sup‖g′‖²·max Qᵢᵢ, over all states if finite and else along the paths", page=OnPage.THEORY
    ),
    "state_range": Variable(
        "least and largest value of each of the model's fields along the paths", dims=("own_field", "end")
    ),
    "alpha": Variable("α of the paper's Theorems 1 to 4", page=OnPage.THEORY),
    "alpha_valid": Variable("whether the proof of α holds", dtype="bool"),
    "gamma": Variable("γ of the paper's Theorem 5", page=OnPage.THEORY),
    "gamma_valid": Variable("whether the proof of γ holds", dtype="bool"),
    "alpha_star": Variable("α* = 2(‖A‖ + μ) + L", page=OnPage.THEORY),
    "sharp_factor": Variable("sharp bound on the factor per step", page=OnPage.THEORY),
    "sharp_global": Variable("whether the sharp bound holds for all states", dtype="bool"),
    "linear_rate": Variable("exact rate of the linearised scheme", page=OnPage.THEORY),
    "semidiscrete_rate": Variable("exact rate of the linearised system of SDEs", page=OnPage.THEORY),
    "scheme_effect": Variable("whether the linearised scheme invents or destroys contractivity", dtype=str),
    "dt_safe": Variable("last step of the contractive run that starts at the smallest Δt", omits=("dt",)),
    "dt_unsafe": Variable("next step tried after dt_safe", omits=("dt",)),
    "advice": Variable("why the verdict was reached, and what to change", dtype=str),
    "advice_reason": Variable("codes of the sentences in advice", dtype=str),
    "_advice": Variable("codes and figures of advice, as JSON", dtype=str, is_internal=True),
    "theory_reason": Variable("codes of the sentences in theory_note", dtype=str),
    "_theory_note": Variable("codes and figures of theory_note, as JSON", dtype=str, is_internal=True),
    "theory_note": Variable("why a rate or a bound is missing, or a proof was withdrawn", dtype=str),
    "probe_dt": Variable("steps tried by refinement, in order", dims=("probe",), omits=("dt",)),
    "probe_verdict": Variable(
        "verdict at each step tried by refinement", dims=("probe",), omits=("dt",), dtype=str
    ),
    "strong_error": Variable(
        "(E‖U − U*‖²)^½ at the last time, where U* is the reference on the same Brownian path",
        page=OnPage.STUDY,
    ),
    "strong_error_se": Variable("standard error of strong_error", page=OnPage.STUDY),
    "weak_error": Variable("E‖U‖² − E‖U*‖² at the last time", page=OnPage.STUDY),
    "weak_error_se": Variable("standard error of weak_error", page=OnPage.STUDY),
    "reference_norm": Variable("(E‖U*‖²)^½ at the last time", page=OnPage.STUDY),
    "relative_error": Variable(
        "largest error over time, against the solution's spread, in the worst field", page=OnPage.STUDY
    ),
    "relative_error_se": Variable("standard error of relative_error", page=OnPage.STUDY),
    "median_error": Variable("the median over the paths of ‖U − U*‖ at the last time", page=OnPage.STUDY),
    "median_error_se": Variable("standard error of median_error", page=OnPage.STUDY),
    **_orders("strong", page=OnPage.STUDY),
    **_orders("weak", page=OnPage.STUDY),
    **_orders("relative"),
    **_orders("median"),
    **_orders("observed", dims=("observable",)),
    "space_error": Variable(
        "(E‖U* − u‖²)^½ at t_end, where u solves the SPDE", omits=("scheme", "theta", "dt"), page=OnPage.STUDY
    ),
    "space_error_se": Variable(
        "standard error of space_error", omits=("scheme", "theta", "dt"), page=OnPage.STUDY
    ),
    "space_order": Variable(
        "fitted order of space_error in Δx", omits=("scheme", "theta", "dt", "dx"), page=OnPage.STUDY
    ),
    "space_order_se": Variable(
        "standard error of space_order", omits=("scheme", "theta", "dt", "dx"), page=OnPage.STUDY
    ),
    "_time_part": Variable("largest error that must meet the tolerance, of the step alone", is_internal=True),
    "_space_part": Variable(
        "largest error that must meet the tolerance, of the mesh alone", is_internal=True
    ),
    "_mesh_order": Variable("order in Δx at which the cell's references drew together", is_internal=True),
    "observed_error": Variable(
        "an observable's mean at the last time, less that of U*", dims=("observable",)
    ),
    "observed_error_se": Variable("standard error of observed_error", dims=("observable",)),
    "_worst_error": Variable("largest of the errors that must meet the tolerance", is_internal=True),
    "_worst_error_se": Variable("standard error of the largest error", is_internal=True),
    "_worst_error_of": Variable("what has the largest error", dtype=str, is_internal=True),
    "_small_step_order": Variable("order in Δt that the error has at small steps", is_internal=True),
    "_has_limit": Variable("whether the problem has a limit as Δx → 0", dtype=bool, is_internal=True),
    "_unfinished": Variable("the cells that each stage lacks, as JSON", dtype=str, is_internal=True),
    "_hindrance": Variable("what else keeps the cell from being recommended", dtype=str, is_internal=True),
    "_paths_to_confirm": Variable("paths that a confirmation lacked", dtype="int64", is_internal=True),
    "error_paths": Variable("paths on which the errors were sampled, or 0", dtype="int64"),
    "path_cost": Variable(
        "seconds for one path to the last time, from the work that was counted", page=OnPage.STUDY
    ),
    "recommended": Variable(
        "whether this is the cheapest cell that meets the tolerance and behaves as its equation does",
        dtype="bool",
    ),
    "equation_mean": Variable(
        "the SPDE's own mean of an observable at t_end", dims=("observable",), omits=(*_METHOD_AND_STEP, "dx")
    ),
    "equation_mean_se": Variable(
        "standard error of equation_mean, with the doubt about its bias",
        dims=("observable",),
        omits=(*_METHOD_AND_STEP, "dx"),
    ),
    "_mean": Variable("the reference's mean", ("observable",), _METHOD_AND_STEP, is_internal=True),
    "_mean_se": Variable("its standard error", ("observable",), _METHOD_AND_STEP, is_internal=True),
    "_tolerance": Variable("the error allowed in it", ("observable",), _METHOD_AND_STEP, is_internal=True),
    "_seconds_left": Variable("CPU time that the present aim lacks", (), _METHOD_AND_STEP, is_internal=True),
    "level_dt": Variable("Δt of each level", ("level",), _METHOD_AND_STEP),
    "level_dx": Variable("Δx of each level", ("level",), _METHOD_AND_STEP),
    "level_halves_dx": Variable("1 where a level halves Δx, and else 0", ("level",), _METHOD_AND_STEP),
    "level_paths": Variable("paths drawn of each level", ("level",), _METHOD_AND_STEP),
    "level_cost": Variable("estimated seconds for one path of each level", ("level",), _METHOD_AND_STEP),
    "level_mean": Variable("the plain mean, and then each level's change of it", _BY_LEVEL, _METHOD_AND_STEP),
    "level_mean_se": Variable("standard error of level_mean", _BY_LEVEL, _METHOD_AND_STEP),
    "level_variance": Variable("variance of one path's term in level_mean", _BY_LEVEL, _METHOD_AND_STEP),
    "stationary_ms": Variable("E‖U‖² under the scheme's invariant measure", page=OnPage.STUDY),
    "stationary_ms_se": Variable("standard error of stationary_ms", page=OnPage.STUDY),
    "stationary_bias": Variable("stationary_ms over that of the system of SDEs, minus 1", page=OnPage.STUDY),
    "stationary_bias_se": Variable("standard error of stationary_bias", page=OnPage.STUDY),
    "variance_bias": Variable(
        "E‖U − EU‖² under the scheme's invariant measure over that of the system of SDEs, minus 1",
        page=OnPage.STUDY,
    ),
    "variance_bias_se": Variable("standard error of variance_bias", page=OnPage.STUDY),
    "stationary_spectrum": Variable(
        "variance of each mode under the scheme's invariant measure", dims=("field", "mode"), dtype="float32"
    ),
    "stationary_value": Variable(
        "centres of the bins of stationary_density", dims=("field", "bin"), dtype="float32"
    ),
    "stationary_density": Variable(
        "density of a field's values, over all nodes, under the scheme's invariant measure",
        dims=("field", "bin"),
        dtype="float32",
    ),
    "reference_spectrum": Variable(
        "stationary_spectrum of the system of SDEs",
        dims=("field", "mode"),
        omits=("scheme", "theta", "dt"),
        dtype="float32",
    ),
    "reference_density": Variable(
        "stationary_density of the system of SDEs, on the cell's bins", dims=("field", "bin"), dtype="float32"
    ),
    "lyapunov": Variable(
        "top Lyapunov exponent: the rate of ln‖U−Y‖ for an infinitesimal gap", page=OnPage.STUDY
    ),
    "lyapunov_se": Variable("standard error of lyapunov", page=OnPage.STUDY),
    "reference_lyapunov": Variable(
        "top Lyapunov exponent of the system of SDEs", omits=("scheme", "theta", "dt"), page=OnPage.STUDY
    ),
    "reference_lyapunov_se": Variable(
        "standard error of reference_lyapunov", omits=("scheme", "theta", "dt"), page=OnPage.STUDY
    ),
    "observed": Variable("an observable's mean over all paths of U", dims=OBSERVED),
    "observed_se": Variable("standard error of observed", dims=OBSERVED),
    "observed_sd": Variable("an observable's standard deviation over the paths", dims=OBSERVED),
    "observed_count": Variable("paths on which an observable has a value", dims=OBSERVED),
    "observed_final": Variable("an observable's mean at the cell's last time", dims=("observable",)),
    "observed_final_se": Variable("standard error of observed_final", dims=("observable",)),
    "observed_paths": Variable(
        "an observable's value on each path at the last time", dims=("observable", "path")
    ),
    "mean_field": Variable("mean of U over all paths", dims=PATH[1:]),
    "variance_field": Variable("variance of U over all paths", dims=PATH[1:]),
    "study_reason": Variable("codes of the sentences in study_note", dtype=str),
    "_study_note": Variable("codes and figures of study_note, as JSON", dtype=str, is_internal=True),
    "study_note": Variable("why a mean, an error, an exponent or an invariant measure is missing", dtype=str),
    "follow_up_time": Variable("times of the last follow-up's curve", dims=FOLLOW_UP, dtype="float32"),
    "follow_up_gap": Variable("ln E‖U−Y‖² in the last follow-up", dims=FOLLOW_UP, dtype="float32"),
    **{
        edge_name(theory, dim): Variable(
            f"next {dim} at which the test of {theory} turns", dtype="float32", is_internal=True
        )
        for theory in THEORY_LIMITS
        for dim in EDGE_DIMS
    },
}
FOLLOW_UP_CURVES = [name for name, variable in REGIONS_VARIABLES.items() if variable.dims == FOLLOW_UP]

_COORDINATES = {
    "model": "model",
    "noise": "noise",
    "sigma": "noise amplitude σ",
    "scheme": "scheme",
    "theta": "implicitness θ",
    "dt": "time step Δt",
    "dx": "mesh width Δx",
    "time": "time",
    "field": "field; a complex field u is the two real ones u.real and u.imag",
    "observable": "observable",
    "x": "position",
    "y_position": "position along y",
}


def coordinate_name(name: str, sweep: Sweep) -> str:
    if name == DT_RATIO:
        power = f"^{sweep.tied_steps[0].power:g}"
        return "Δt/Δx" + {"^1": "", "^2": "²", "^3": "³", "^4": "⁴"}.get(power, power)
    return _COORDINATES.get(name) or name.replace(PARAMETER_PREFIX, "model parameter ", 1)


def described(long_name: str, is_text: bool) -> dict[str, Any]:
    """Make an array's attributes.

    xarray reads text as `StringDType`, which cannot hold the NaN of `where` or of a join. With a
    `missing_value` it reads objects instead. No label or verdict has that value.
    """
    return {"long_name": long_name} | ({"missing_value": "<none>"} if is_text else {})
