"""The recommended cells in words: what their errors were measured on, and what those leave out."""

import math
from collections import defaultdict

import numpy as np
import xarray as xr

from spdesweep.analysis.errors import OVER_TIME
from spdesweep.config.schemes import has_theta
from spdesweep.experiments.accuracy.intervals import INTERVAL
from spdesweep.reasons import Lack
from spdesweep.report.text.means import (
    biases_of,
    lacks_of,
    mean_entries,
    means_caption,
    means_of,
    why_means_lack,
)
from spdesweep.report.text.orders import against_stated_reference
from spdesweep.report.text.remedies import (
    cell_of_least,
    divisor_phrase,
    error_phrase,
    method_label,
    shares_of_error,
    way_out,
    worst_error_label,
)
from spdesweep.report.wording import (
    WHAT_A_CELL_IS,
    Table,
    config_of,
    distinct_labels,
    end_time_of,
    is_of_equation,
    percent,
    setting_label,
    symbol_of,
    tolerance_label,
    tolerance_of,
    tolerances_of,
    value_label,
    with_error,
)
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.sweep.dimensions import step_dim

_MOST_ROWS = 12
_MOST_REMARKS = 4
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
    text = f"Its error is at most {percent(float(cell.relative_error))} {divisor_phrase(OVER_TIME)}"
    if (name := cell._worst_error_of.item()) != OVER_TIME:
        text += f", and {error_phrase(name)} is {worst_error_label(cell)}"
    return f"{text}."


def _of_long_run(cell: xr.Dataset, tolerance: float) -> list[str]:
    biases = {
        "variance": cell.get("variance_bias", np.nan),
        "mean square": cell.get("stationary_bias", np.nan),
    }
    off = [f"{float(bias):+.1%} of the exact {name}" for name, bias in biases.items() if np.isfinite(bias)]
    sentences = []
    if off:
        is_of_mesh = not is_of_equation(cell) or Lack.MEASURE_OF_THE_MESH in cell.study_reason.item().split()
        where = "on this mesh" if is_of_mesh else "against the equation"
        sentences.append(f"Its invariant measure is off by {' and '.join(off)}, {where}.")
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


def _recommended(cells: xr.Dataset) -> xr.Dataset:
    return cell_of_least(cells, ~cells.recommended * 1.0)


def _conditions(cells: xr.Dataset) -> str:
    """Say what a recommended cell of these problems was held to."""
    within = f"is within {tolerance_label(cells)}"
    if "equation_verdict" not in cells or tolerances_of(cells):
        return within
    verdicts = set(cells.equation_verdict.values.ravel())
    if len(verdicts) > 1:
        return f"{within} and contracts only as its equation does"
    return within + {"contractive": " and contracts", "inconclusive": ""}.get(
        verdicts.pop(), " and invents no contraction"
    )


def _remarks(cells: xr.Dataset, tolerance: float) -> list[str]:
    """Say what else there is to know of a problem's recommended cell."""
    cell = _recommended(cells)
    edges = {"dt": step_dim(cells.coords), "dx": "dx"}
    larger = [name for name, dim in edges.items() if dim in cells.dims and cell[dim] == cells[dim][-1]]
    sentences = [f"A larger {' or '.join(larger)} may serve too."] if larger else []
    return sentences + _of_long_run(cell, 0 if tolerances_of(cell) else tolerance)


def _chosen(cells: xr.Dataset, tolerance: float) -> str:
    cell = _recommended(cells)
    sentences = [f"use {method_label(cell)}, the cheapest that {_conditions(cell)}.", _of_errors(cell)]
    sentences += [shares_of_error(cell)] if is_of_equation(cells) and not tolerances_of(cell) else []
    return " ".join([*sentences, *_remarks(cells, tolerance)])


def _what_was_measured(regions: xr.Dataset) -> str:
    names = ", ".join(config_of(regions).get("observables") or ())
    observables = f", and the mean{'s' if ',' in names else ''} of {names} at that time" if names else ""
    measured = f"Errors are those of the paths up to t = {end_time_of(regions):.4g}{observables}"
    if is_of_equation(regions):
        return f"{measured}, against the equation's own solution."
    has_limit = regions._has_limit.any()
    how = "reference: equation counts it" + (
        " once the problem has a limit as Δx → 0 (see spdesweep check)" if not has_limit else ""
    )
    return (
        f"{measured}, against the exact solution on the same mesh. So the mesh's error is not counted; {how}."
    )


def _capitalised(sentence: str) -> str:
    return sentence[0].upper() + sentence[1:]


def _choice(cells: xr.Dataset, tolerance: float) -> str:
    if (cells._hindrance == Hindrance.PENDING).any():
        return "no cell can be recommended until the run is finished."
    if tolerances_of(cells) and why_means_lack(cells):
        return "without the means, no cell is recommended."
    return (_chosen if cells.recommended.any() else way_out)(cells, tolerance)


def _of_one_problem(cells: xr.Dataset, tolerance: float) -> list[str]:
    means = means_of(cells) if tolerances_of(cells) else []
    first, *rest = [*means, _choice(cells, tolerance)]
    if is_of_equation(cells):
        first = first if means else _capitalised(first)
    else:
        first = f"At {setting_label('dx', cells.dx.item())}: {first}"
    return [first, *map(_capitalised, rest)]


def _entries(cells: xr.Dataset) -> dict[str, str]:
    """Make a problem's entries in the table, by their heads."""
    entries = mean_entries(cells) if tolerances_of(cells) else {}
    if not cells.recommended.any() or (tolerances_of(cells) and why_means_lack(cells)):
        return entries | {"scheme": "none"}
    cell = _recommended(cells)
    entries["scheme"] = value_label("scheme", cell.scheme.item())
    dims = ["theta"] if has_theta(cell, cell.scheme.item()) else []
    for dim in (*dims, "dt", *(["dx"] if is_of_equation(cell) else [])):
        entries[symbol_of(dim)] = value_label(dim, cell[dim].item())
    return entries if tolerances_of(cell) else entries | {"largest error": worst_error_label(cell)}


def _of_several_problems(regions: xr.Dataset, sizes: dict[str, int], tolerance: float) -> list[str | Table]:
    shown = [dim for dim in sizes if sizes[dim] > 1 or dim == "dx"]
    labels = {dim: distinct_labels(dim, regions[dim].values.tolist()) for dim in shown}
    count = math.prod(sizes.values())
    rows = []
    settings_of = defaultdict(list)
    for number in range(min(count, _MOST_ROWS)):
        place = dict(zip(sizes, np.unravel_index(number, list(sizes.values())), strict=True))
        cells = regions.isel(place)
        rows.append(([labels[dim][place[dim]] for dim in shown], entries := _entries(cells)))
        remarks = lacks_of(cells) if tolerances_of(cells) else []
        is_served = "Δt" in entries
        remarks += _remarks(cells, tolerance) if is_served else [_capitalised(_choice(cells, tolerance))]
        for remark in remarks:
            settings_of[remark].append(", ".join(setting_label(dim, cells[dim].item()) for dim in shown))
    order = *tolerances_of(regions), "scheme", "θ", "Δt", "Δx", "largest error"
    heads = [head for head in order if any(head in entries for _, entries in rows)]
    caption = f"The cheapest choice that {_conditions(regions)}"
    if tolerances_of(regions):
        caption = f"{means_caption(regions)}. {caption}"
    if count > _MOST_ROWS:
        found = int(regions.recommended.sum())
        caption += (
            f". These are the first {_MOST_ROWS} of {count:,} problems, {found:,} of which have one; "
            "regions.csv has all"
        )
    table = [[*map(symbol_of, shown), *heads]]
    table += [[*own, *(entries.get(head, "") for head in heads)] for own, entries in rows]
    remarks = [
        remark if len(settings) == count else f"At {' and at '.join(settings)}: {remark}"
        for remark, settings in settings_of.items()
    ]
    if rest := len(remarks[_MOST_REMARKS:]):
        remarks[_MOST_REMARKS:] = [
            f"{rest} more such remarks are left out. In Python, spdesweep.answer gives those of a selection."
        ]
    return [Table(caption, table, len(shown)), *remarks]


@np.errstate(all="ignore")
def recommendations(regions: xr.Dataset) -> list[str | Table]:
    if "recommended" not in regions:
        return []
    if isinstance(config_of(regions).get("reference"), dict):
        return list(against_stated_reference(regions))
    tolerance = tolerance_of(regions)
    has_pairs = "verdict" in regions
    regions = regions[[name for name in _NAMES if name in regions]].compute()
    chosen = "scheme", "theta", step_dim(regions.coords), *(["dx"] if is_of_equation(regions) else [])
    sizes = {str(dim): size for dim, size in regions.status.sizes.items() if dim not in chosen}
    count = math.prod(sizes.values())
    blocks = list[str | Table]()
    if count == 1:
        blocks += _of_one_problem(regions.isel(dict.fromkeys(sizes, 0)), tolerance)
    else:
        blocks += _of_several_problems(regions, sizes, tolerance)
    if not tolerances_of(regions):
        blocks.append(_what_was_measured(regions))
    return blocks if has_pairs or regions.recommended.sum() == count else [*blocks, WHAT_A_CELL_IS]
