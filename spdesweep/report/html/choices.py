"""Each scheme's best cell of a problem, beside the recommended one."""

from typing import Any

import numpy as np
import xarray as xr

from spdesweep.analysis.errors import upper_errors
from spdesweep.config.schemes import has_theta
from spdesweep.report.text.remedies import divisor_phrase
from spdesweep.report.wording import (
    is_of_equation,
    setting_label,
    tolerance_label,
    tolerance_of,
    tolerances_of,
    with_error,
)
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.sweep.dimensions import step_dim

_NAMES = "_worst_error", "_worst_error_se", "_worst_error_of", "_hindrance", "path_cost", "recommended"
_HINDRANCES = {
    Hindrance.EQUATION_BLOWS_UP: "the equation blows up",
    Hindrance.HAS_FAILED: "failed, or not computed",
    Hindrance.ENDS_LATE: "ends too far past t_end",
    Hindrance.INVENTS_CONTRACTION: "invents a contraction",
    Hindrance.NOT_KNOWN_TO_CONTRACT: "not known to contract",
    Hindrance.MAY_OVERSHOOT: "may overshoot and blow up",
}


def chosen_dims(dataset: xr.Dataset) -> list[str]:
    """List the axes over which one cell is recommended."""
    return ["scheme", "theta", step_dim(dataset.coords), *(["dx"] if is_of_equation(dataset) else [])]


def _best(cells: dict[str, np.ndarray], tolerance: float) -> tuple[int, ...]:
    """Find one scheme's cheapest cell that qualifies, or else its most accurate."""
    error = np.nan_to_num(cells["_worst_error"], nan=np.inf)
    qualifies = (upper_errors(cells) <= tolerance) & (cells["_hindrance"] == "")
    keys = error, np.where(qualifies, cells["path_cost"], np.inf), ~cells["recommended"]
    return tuple(map(int, np.unravel_index(np.lexsort([key.ravel() for key in keys])[0], error.shape)))


def _texts(dataset: xr.Dataset, cell: dict[str, Any], unit: float) -> list[str]:
    """Write a cell's error with what that is of, its cost and its standing."""
    error = float(cell["_worst_error"])
    se = float(cell["_worst_error_se"])
    cost = f"{cell['path_cost'] / unit:,.2f}×" if unit else f"{cell['path_cost']:.2g} s"
    if not np.isfinite(error):
        return ["–", cost, _HINDRANCES.get(cell["_hindrance"], "its error is not known")]
    tolerance = tolerance_of(dataset)
    within = f"within {tolerance_label(dataset)}"
    standing = f"not {within}"
    if error <= tolerance:
        standing = "qualifies" if upper_errors(cell) <= tolerance else f"not known to be {within}"
    standing = "★ recommended" if cell["recommended"] else _HINDRANCES.get(cell["_hindrance"], standing)
    name = cell["_worst_error_of"]
    divisor = f"of the tolerance for {name}" if tolerances_of(dataset) else divisor_phrase(name)
    return [f"{with_error(100 * error, 100 * se)}% {divisor}", cost, standing]


def choices(dataset: xr.Dataset) -> list[list[dict[str, Any]]]:
    """List the schemes' rows for each problem, in the order of the other axes, each with its cell's place."""
    dims, tolerance = chosen_dims(dataset), tolerance_of(dataset)
    sizes = [dataset.sizes[dim] for dim in dims]
    cells = dataset.assign(step=dataset["dt"], width=dataset.dx)
    order = {dim: size for dim, size in dataset.verdict.sizes.items() if dim not in dims} | dict(
        zip(dims, sizes, strict=True)
    )
    arrays = {
        name: cells[name].variable.set_dims(order).values.reshape(-1, *sizes)
        for name in (*_NAMES, "step", "width")
    }
    tables = []
    for problem in range(len(arrays["step"])):
        unit = float(arrays["path_cost"][problem][arrays["recommended"][problem]].sum())
        rows = []
        for index, scheme in enumerate(dataset.scheme.values.tolist()):
            place = _best({name: own[problem, index] for name, own in arrays.items()}, tolerance)
            cell = {name: own[problem, index][place] for name, own in arrays.items()}
            settings = (
                [setting_label("theta", dataset.theta.values[place[0]])] if has_theta(dataset, scheme) else []
            )
            settings += [
                setting_label("dt", cell["step"]),
                *([setting_label("dx", cell["width"])] if "dx" in dims else []),
            ]
            texts = [setting_label("scheme", scheme), ", ".join(own.replace(" ", "\xa0") for own in settings)]
            rows.append({"texts": texts + _texts(dataset, cell, unit), "place": [index, *place]})
        tables.append(rows)
    return tables
