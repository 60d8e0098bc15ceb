"""Why a problem has no recommended cell, and what to change so that it gets one."""

import math

import numpy as np
import xarray as xr

from spdesweep.analysis.errors import AT_THE_END, OVER_TIME, upper_errors
from spdesweep.analysis.refining import refinement_of, round_step
from spdesweep.config.schemes import has_theta
from spdesweep.report.wording import (
    end_time_of,
    is_of_equation,
    percent,
    setting_label,
    tolerance_label,
    tolerances_of,
    value_label,
)
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.sweep.dimensions import step_dim


def cell_of_least(cells: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    dims = cells.status.dims
    flat = np.nanargmin(values.broadcast_like(cells.status).transpose(*dims).values)
    return cells.isel(dict(zip(dims, np.unravel_index(flat, cells.status.shape), strict=True)))


def method_label(cell: xr.Dataset) -> str:
    dims = (
        *(["theta"] if has_theta(cell, cell.scheme.item()) else []),
        "dt",
        *(["dx"] if is_of_equation(cell) else []),
    )
    *numbers, last = (setting_label(dim, cell[dim].item()) for dim in dims)
    return (
        f"{setting_label('scheme', cell.scheme.item())} with "
        f"{', '.join(numbers)}{' and ' if numbers else ''}{last}"
    )


def error_phrase(name: str) -> str:
    """Say which of the errors that must meet the tolerance has this name."""
    known = {OVER_TIME: "its largest error over time", AT_THE_END: "its error at the last time"}
    return known.get(name, f"its error in {name}")


def divisor_phrase(name: str) -> str:
    """Say what this error is a share of."""
    known = {OVER_TIME: "the solution's spread about its mean", AT_THE_END: "the solution's last size"}
    return f"of {known.get(name, f'the size of {name}')}"


def worst_error_label(cell: xr.Dataset) -> str:
    error = float(cell._worst_error)
    if tolerances_of(cell):
        return f"{error:.2g} times the tolerance"
    return f"{percent(error)} {divisor_phrase(cell._worst_error_of.item())}"


def _advice(cell: xr.Dataset) -> str:
    return str(cell.get("advice", cell.study_note).item())


def _blocked(cell: xr.Dataset, tolerance: float) -> str:
    """Explain a cell that meets the tolerance, and is not recommended all the same."""
    reasons = {
        Hindrance.HAS_FAILED: f"a path of it failed. {_advice(cell)}",
        Hindrance.ENDS_LATE: (
            f"its last step ends too far past t_end. "
            f"Add dt = {round_step(float(cell['dt']), end_time_of(cell)):.1g}."
        ),
        Hindrance.INVENTS_CONTRACTION: (
            "it invents a contraction that the equation lacks. "
            "Add theta_maruyama with theta = 0.5, which damps nothing falsely, and smaller steps."
        ),
        Hindrance.NOT_KNOWN_TO_CONTRACT: f"not known to contract, as the equation does. {_advice(cell)}",
        Hindrance.MAY_OVERSHOOT: (
            "its states come near the size at which its explicit step overshoots. "
            "Add a smaller dt, or a scheme that takes the reaction implicitly."
        ),
    }
    verb = "is" if upper_errors(cell) <= tolerance else "may be"
    return (
        f"{method_label(cell)} {verb} within {tolerance_label(cell)}, but {reasons[cell._hindrance.item()]}"
    )


def _way_to_refine(cells: xr.Dataset, cell: xr.Dataset, tolerance: float) -> str:
    dt, dx = refinement_of(cells, cell, tolerance)
    if not is_of_equation(cells):
        return f"Extend dt down to about {dt:.1g}."
    changes = []
    if dx:
        # A width that is no plain fraction needs enough digits to be taken for one that divides the length.
        label = value_label("dx", dx)
        changes.append(f"dx to about {label if '/' in label else f'{dx:.6g}'}")
    if dt:
        changes.append(f"dt to about {dt:.1g}")
    return f"{shares_of_error(cell)} Refine {' and '.join(changes)}."


def shares_of_error(cell: xr.Dataset) -> str:
    time, space = float(cell._time_part), float(cell._space_part)
    own = time / (time + space) if 0 < time + space < math.inf else 0.5
    return f"The step makes {own:.0%} of that error, and the mesh {1 - own:.0%}."


def _worst_error(cell: xr.Dataset, tolerance: float) -> str:
    error = float(cell._worst_error)
    upper = float(upper_errors(cell))
    found = f"{error_phrase(cell._worst_error_of.item())} is {worst_error_label(cell)}"
    most = f"{upper:.3g} times" if tolerances_of(cell) else f"{100 * upper:.3g}% of it"
    return f"{found}, and may be up to {most}" if error <= tolerance else found


def _too_coarse(cells: xr.Dataset, errors: xr.DataArray, tolerance: float) -> str:
    cell = cell_of_least(cells, errors)
    step = step_dim(cells.coords)
    nearest = f"The nearest is {method_label(cell)}: {_worst_error(cell, tolerance)}."
    for dim, name in {step: "dt", "dx": "dx"}.items():
        if dim in cells.dims and (at := cells[dim].values.tolist().index(cell[dim].item())):
            finer = cells.isel({dim: at - 1}).sel(
                {own: cell[own].item() for own in cells.status.dims if own != dim}
            )
            if (
                np.isnan(finer._worst_error)
                and finer._hindrance != Hindrance.HAS_FAILED
                and (note := finer.study_note.item())
            ):
                return f"{nearest} At the next smaller {name}: {note}"
    return f"{nearest} {_way_to_refine(cells, cell, tolerance)}"


def way_out(cells: xr.Dataset, tolerance: float) -> str:
    within = f"within {tolerance_label(cells)}"
    errors = cells._worst_error
    if (cells._hindrance == Hindrance.EQUATION_BLOWS_UP).any():
        return (
            "no cell is recommended, as the equation blows up before t_end. Shorten t_end: "
            "the cells' advice gives the time."
        )
    if "_paths_to_confirm" in cells and (cells._paths_to_confirm > 0).any():
        cell = cell_of_least(cells, cells._paths_to_confirm.where(cells._paths_to_confirm > 0))
        return (
            f"no cell is confirmed to be {within}. {method_label(cell)} may be: on {int(cell.error_paths):,} "
            f"paths {_worst_error(cell, tolerance)}. Raise max_paths to about "
            f"{int(cell._paths_to_confirm):,}."
        )
    if (qualifies := (upper_errors(cells) <= tolerance) & (cells._hindrance == "")).any():
        cell = cell_of_least(cells, cells.path_cost.where(qualifies))
        return (
            f"the recommended cell is not in this selection. {method_label(cell)} is {within}, unconfirmed."
        )
    is_accurate = (errors <= tolerance) & (cells._hindrance != "")
    has_failed = cells._hindrance == Hindrance.HAS_FAILED
    if is_accurate.any():
        # The smallest step is the likeliest to be only undecided.
        cell = cell_of_least(cells, (cells["dt"] + cells["dt"].max() * has_failed).where(is_accurate))
        return f"no cell is recommended. {_blocked(cell, tolerance)}"
    if np.isfinite(usable := errors.where(~has_failed)).any():
        return f"no cell is {within}. {_too_coarse(cells, usable, tolerance)}"
    cell = cell_of_least(cells, cells["dt"] + cells["dt"].max() * has_failed)
    reason = _advice(cell) if has_failed.all() else cell.study_note.item()
    return f"no cell is known to be {within}. For {method_label(cell)}: {reason}"
