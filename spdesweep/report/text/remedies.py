"""Why a problem has no recommended cell, and what to change so that it gets one."""

import math

import numpy as np
import xarray as xr

from spdesweep.analysis.recommending import AT_THE_END, OVER_TIME, Hindrance
from spdesweep.report.wording import end_time_of, has_theta, percent, setting_label
from spdesweep.sweep.pitfalls import MOST_OVERSHOOT

OF_THE_METHOD = ("scheme", "theta", "dt")
# A step is proposed whose error should be this share of the tolerance.
_MARGIN = 0.7
# The orders between which an error is extrapolated. A higher one may not hold once the noise's error leads.
_LEAST_ORDER, _MOST_ORDER = 0.25, 1.0


def cell_of_least(cells: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    flat = np.nanargmin(values.transpose(*OF_THE_METHOD).values)
    index = np.unravel_index(flat, [cells.sizes[dim] for dim in OF_THE_METHOD])
    return cells.isel(dict(zip(OF_THE_METHOD, index, strict=True)))


def method_label(cell: xr.Dataset) -> str:
    dims = OF_THE_METHOD if has_theta(cell.scheme.item()) else ("scheme", "dt")
    scheme, *numbers = (setting_label(dim, cell[dim].item()) for dim in dims)
    return f"{scheme} with {' and '.join(numbers)}"


def error_phrase(name: str) -> str:
    """Say which of the errors that must meet the tolerance has this name."""
    known = {OVER_TIME: "its error against the solution's spread", AT_THE_END: "its error at the last time"}
    return known.get(name, f"its error in {name}")


def _step_label(dt: float, end: float) -> str:
    """Round a step down to one digit, and further until it overshoots the end by little enough."""
    unit = 10.0 ** math.floor(math.log10(dt := min(dt, end)))
    steps = (digit * unit / 10**shift for shift in range(3) for digit in range(9, 0, -1))
    fits = (
        own
        for own in steps
        if own <= dt * 1.000001 and math.ceil(end / own - 1e-9) * own <= end * (1 + MOST_OVERSHOOT)
    )
    return f"{next(fits):.1g}"


def _blocked(cell: xr.Dataset, within: str) -> str:
    """Explain a cell that meets the tolerance, and is not recommended all the same."""
    reasons = {
        Hindrance.HAS_FAILED: f"a path of it failed. {cell.advice.item()}",
        Hindrance.ENDS_LATE: (
            f"its last step ends too far past t_end. "
            f"Add dt = {_step_label(float(cell['dt']), end_time_of(cell))}."
        ),
        Hindrance.INVENTS_CONTRACTION: (
            "it invents a contraction that the equation lacks. "
            "Add theta_maruyama with theta = 0.5, which damps nothing falsely, and smaller steps."
        ),
        Hindrance.NOT_KNOWN_TO_CONTRACT: f"not known to contract, as the equation does. {cell.advice.item()}",
    }
    return f"{method_label(cell)} is {within}, but {reasons[cell._hindrance.item()]}"


def _step_for(cell: xr.Dataset, factor: float, order: float) -> float:
    """Extrapolate to the step at which a cell's error has fallen by this factor.

    The measured order holds while the step is stiff. From Δt‖A‖ = 1 down it is at least that of Euler's
    method.
    """
    dt, norm = float(cell["dt"]), float(np.nan_to_num(cell.norm_a))
    knee = min(dt, 1 / norm) if norm else dt
    if (left := factor / (knee / dt) ** order) >= 1:
        return float(dt * factor ** (1 / order))
    return float(knee * left ** (1 / max(order, 1.0 if cell.lipschitz == 0 else 0.5)))


def _too_coarse(cells: xr.Dataset, errors: xr.DataArray, tolerance: float) -> str:
    cell, error = cell_of_least(cells, errors), float(errors.min())
    nearest = (
        f"The nearest is {method_label(cell)}: "
        f"{error_phrase(cell._worst_error_of.item())} is {percent(error)}."
    )
    line = cells.assign(error=errors).sel(scheme=cell.scheme.item(), theta=cell.theta.item())
    at, steps = int(np.argmin(abs(line["dt"].values - float(cell["dt"])))), line["dt"].values
    if at and np.isnan(line._worst_error[at - 1]) and (note := line.study_note.values[at - 1]):
        return f"{nearest} At the next smaller dt: {note}"
    order = _LEAST_ORDER
    if at + 1 < len(steps) and (coarser := float(line.error[at + 1])) < 1:
        order = float(
            np.clip(
                math.log(coarser / error) / math.log(steps[at + 1] / steps[at]), _LEAST_ORDER, _MOST_ORDER
            )
        )
    dt = min(_step_for(cell, _MARGIN * tolerance / min(error, 2), order), steps[0] / 2)
    return f"{nearest} Extend dt down to about {_step_label(dt, end_time_of(cells))}."


def way_out(cells: xr.Dataset, tolerance: float) -> str:
    within, errors = f"within {percent(tolerance)}", cells._worst_error
    if (cells._hindrance == Hindrance.EQUATION_BLOWS_UP).any():
        return (
            "no cell is recommended, as the system of SDEs blows up before t_end. Shorten t_end: "
            "the cells' advice gives the time."
        )
    is_accurate, has_failed = errors <= tolerance, cells._hindrance == Hindrance.HAS_FAILED
    if is_accurate.any():
        # The smallest step is the likeliest to be only undecided.
        cell = cell_of_least(cells, (cells["dt"] + cells["dt"][-1] * has_failed).where(is_accurate))
        return f"no cell is recommended. {_blocked(cell, within)}"
    if np.isfinite(usable := errors.where(~has_failed)).any():
        return f"no cell is {within}. {_too_coarse(cells, usable, tolerance)}"
    cell = cell_of_least(cells, cells["dt"] + cells["dt"][-1] * has_failed)
    reason = cell.advice.item() if has_failed.all() else cell.study_note.item()
    return f"no cell is known to be {within}. For {method_label(cell)}: {reason}"
