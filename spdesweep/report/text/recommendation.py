"""The recommended cells in words: what their errors were measured on, and what those leave out."""

import math

import numpy as np
import xarray as xr

from spdesweep.analysis.errors import OVER_TIME
from spdesweep.experiments.accuracy.intervals import INTERVAL
from spdesweep.reasons import Lack
from spdesweep.report.text.means import biases_of, means_of, why_means_lack
from spdesweep.report.text.orders import against_stated_reference
from spdesweep.report.text.remedies import cell_of_least, error_phrase, method_label, shares_of_error, way_out
from spdesweep.report.wording import (
    config_of,
    end_time_of,
    is_of_equation,
    percent,
    setting_label,
    tolerance_label,
    tolerance_of,
    tolerances_of,
    with_error,
)
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.sweep.dimensions import step_dim

_MOST_SENTENCES = 6
_NAMES = [
    *("status", "equation_verdict", "_equation_dx", "advice", "study_note", "study_reason"),
    *("recommended", "path_cost", "error_paths", "_paths_to_confirm", "_hindrance", "_has_limit"),
    *("relative_error", "variance_bias", "stationary_bias"),
    *("lyapunov", "lyapunov_se", "reference_lyapunov", "reference_lyapunov_se"),
    *("_worst_error", "_worst_error_se", "_worst_error_of", "_time_part", "_space_part"),
    *("_mesh_order", "_small_step_order"),
    *("_mean", "_mean_se", "_seconds_left", "_study_note", "observed_error", "observed_error_se"),
]


def _of_errors(cell: xr.Dataset) -> str:
    if tolerances_of(cell):
        return biases_of(cell)
    text = f"Its error is at most {percent(float(cell.relative_error))} of the solution's spread"
    if (name := cell._worst_error_of.item()) != OVER_TIME:
        text += f", and {error_phrase(name)} is {percent(float(cell._worst_error))}"
    return f"{text}."


def _of_long_run(cell: xr.Dataset, tolerance: float) -> list[str]:
    biases = {"variance": cell.get("variance_bias", np.nan), "E‖U‖²": cell.get("stationary_bias", np.nan)}
    off = [f"{name} is off by {float(bias):+.1%}" for name, bias in biases.items() if np.isfinite(bias)]
    sentences = []
    if off:
        is_of_mesh = not is_of_equation(cell) or Lack.MEASURE_OF_THE_MESH in cell.study_reason.item().split()
        against = "the system of SDEs on this mesh" if is_of_mesh else "the equation"
        sentences.append(f"Against {against}, its stationary {' and its '.join(off)}.")
    own, exact = (float(cell.get(name, np.nan)) for name in ("lyapunov", "reference_lyapunov"))
    if not math.isnan(own - exact):
        own_se = float(cell.lyapunov_se)
        exact_se = float(cell.reference_lyapunov_se)
        is_off = abs(own - exact) > tolerance * abs(exact) + INTERVAL * math.hypot(own_se, exact_se)
        found = (
            f"Its Lyapunov exponent is {with_error(own, own_se)}, and on this mesh the equation's "
            f"{with_error(exact, exact_se)}"
        )
        sentences.append(
            found + (": this step does not keep the long-run dynamics. Try a smaller one." if is_off else ".")
        )
    if is_of_equation(cell) and (dx := float(cell.get("_equation_dx", 0))):
        sentences.append(
            f"The long run is that of the mesh {setting_label('dx', dx)}, as no finer one told more."
        )
    return sentences


def _chosen(cells: xr.Dataset, tolerance: float) -> str:
    cell = cell_of_least(cells, ~cells.recommended * 1.0)
    is_of_paths = "equation_verdict" in cell and not tolerances_of(cell)
    equation = cell.equation_verdict.item() if is_of_paths else "inconclusive"
    fits = {"contractive": " and contracts", "inconclusive": ""}.get(equation, " and invents no contraction")
    sentences = [
        f"use {method_label(cell)}, the cheapest that is within {tolerance_label(cell)}{fits}.",
        _of_errors(cell),
    ]
    sentences += [shares_of_error(cell)] if is_of_equation(cells) and not tolerances_of(cell) else []
    edges = {"dt": step_dim(cells.coords), "dx": "dx"}
    if larger := [name for name, dim in edges.items() if dim in cells.dims and cell[dim] == cells[dim][-1]]:
        sentences.append(f"A larger {' or '.join(larger)} may serve too.")
    return " ".join([*sentences, *_of_long_run(cell, 0 if tolerances_of(cell) else tolerance)])


def _what_was_measured(regions: xr.Dataset) -> str:
    names = ", ".join(config_of(regions).get("observables") or ())
    observables = f", and the mean{'s' if ',' in names else ''} of {names} at that time" if names else ""
    measured = (
        f"Errors are those of the paths up to t = {end_time_of(regions):.4g}{observables}, and of nothing "
        "later."
    )
    if is_of_equation(regions):
        return f"{measured} They are against the equation's own solution, between the nodes too."
    has_limit = regions._has_limit.any()
    how = "reference: equation counts it" + (
        " once the problem has a limit as Δx → 0 (see spdesweep check)" if not has_limit else ""
    )
    return (
        f"{measured} They are against the system of SDEs at the same Δx, so the mesh's error is not counted; "
        f"{how}."
    )


def _capitalised(sentence: str) -> str:
    return sentence[0].upper() + sentence[1:]


def _choice(cells: xr.Dataset, tolerance: float) -> str:
    if (cells._hindrance == Hindrance.PENDING).any():
        return "no cell can be recommended until the run is finished."
    if tolerances_of(cells) and why_means_lack(cells):
        return "without the means, no cell is recommended."
    return (_chosen if cells.recommended.any() else way_out)(cells, tolerance)


@np.errstate(all="ignore")
def recommendations(regions: xr.Dataset) -> list[str]:
    if "recommended" not in regions:
        return []
    if isinstance(config_of(regions).get("reference"), dict):
        return against_stated_reference(regions)
    tolerance = tolerance_of(regions)
    regions = regions[[name for name in _NAMES if name in regions]].compute()
    chosen = "scheme", "theta", step_dim(regions.coords), *(["dx"] if is_of_equation(regions) else [])
    sizes = {str(dim): size for dim, size in regions.status.sizes.items() if dim not in chosen}
    sentences = []
    count = math.prod(sizes.values())
    for number in range(min(count, _MOST_SENTENCES)):
        cells = regions.isel(dict(zip(sizes, np.unravel_index(number, list(sizes.values())), strict=True)))
        setting = ", ".join(
            setting_label(dim, cells[dim].item()) for dim in sizes if sizes[dim] > 1 or dim == "dx"
        )
        means = means_of(cells) if tolerances_of(cells) else []
        choice = _choice(cells, tolerance)
        first, *rest = [*means, _capitalised(choice) if means or not setting else choice]
        sentences += [f"At {setting}: {first}" if setting else first, *rest]
    if count > _MOST_SENTENCES:
        found = (
            f"{int(regions.recommended.sum())} of all {count} "
            f"problems{' and meshes' if 'dx' in sizes else ''} have "
            "a recommended cell"
        )
        sentences.append(f"{found}: see `recommended` in regions.csv.")
    return sentences if tolerances_of(regions) else [*sentences, _what_was_measured(regions)]
