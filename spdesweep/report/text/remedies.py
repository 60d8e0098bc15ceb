"""Why a problem has no recommended cell, and what to change so that it gets one."""

import math

import numpy as np
import xarray as xr

from spdesweep.analysis.recommending import AT_THE_END, OVER_TIME, Hindrance
from spdesweep.config.schemes import has_theta, schemes_in
from spdesweep.report.wording import end_time_of, is_of_equation, percent, setting_label, value_label
from spdesweep.schemes.plain_step import growth_factor
from spdesweep.sweep.description import general_place
from spdesweep.sweep.dimensions import step_dim
from spdesweep.sweep.pitfalls import MOST_OVERSHOOT
from spdesweep.sweep.sweep import sweep_from_json
from spdesweep.symbolic.derivatives import order_of
from spdesweep.symbolic.expressions import ZERO

# A step is proposed whose error should be this share of the tolerance.
_MARGIN = 0.7
# The orders between which an error is extrapolated. A higher one may not hold once the noise's error leads.
_LEAST_ORDER, _MOST_ORDER = 0.25, 1.0
_LEAST_MESH_ORDER, _MOST_MESH_ORDER = 0.4, 4.0
# Of the tolerance: what the step or the mesh may keep when the other is refined.
_OWN_SHARE = 0.4


def cell_of_least(cells: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    dims = cells.verdict.dims
    flat = np.nanargmin(values.broadcast_like(cells.verdict).transpose(*dims).values)
    return cells.isel(dict(zip(dims, np.unravel_index(flat, cells.verdict.shape), strict=True)))


def method_label(cell: xr.Dataset) -> str:
    dims = *["theta"] * has_theta(cell, cell.scheme.item()), "dt", *["dx"] * is_of_equation(cell)
    *numbers, last = (setting_label(dim, cell[dim].item()) for dim in dims)
    return (
        f"{setting_label('scheme', cell.scheme.item())} with "
        f"{', '.join(numbers)}{' and ' * bool(numbers)}{last}"
    )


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


def _smaller_step(cells: xr.Dataset, cell: xr.Dataset, name: str, target: float) -> float:
    """Extrapolate the error of this name along the cell's line, down to the target."""
    line = cells.sel({dim: cell[dim].item() for dim in cells.verdict.dims if dim != step_dim(cells.coords)})
    steps, error, order = line["dt"].values, float(cell[name]), _LEAST_ORDER
    at = int(np.argmin(abs(steps - float(cell["dt"]))))
    if at + 1 < len(steps) and 0 < (coarser := float(line[name][at + 1])) < 1:
        order = float(
            np.clip(
                math.log(coarser / error) / math.log(steps[at + 1] / steps[at]), _LEAST_ORDER, _MOST_ORDER
            )
        )
    return min(_step_for(cell, target / min(error, 2), order), steps[0 if name == "_worst_error" else at] / 2)


def _stable_step(cell: xr.Dataset, factor: int) -> float:
    """Halve the step until the scheme is stable once Δx is divided by this factor."""
    sweep, dt = sweep_from_json(cell.attrs["config"]), float(cell["dt"])
    method = schemes_in(cell.attrs["config"])[cell.scheme.item()].method(cell.theta.item())
    fields = sweep.problem(general_place(sweep, sweep.axes["model"].index(cell.model.item()), 0)).model.fields
    order = max(max(order_of(field.coupling), 2 if field.hyperdiffusion == ZERO else 4) for field in fields)
    norm = float(cell.norm_a) * factor**order
    while growth_factor(method, dt * norm) > 1 + 1e-9 and dt * norm > 1:
        dt /= 2
    return dt


def _of_step_and_mesh(cells: xr.Dataset, cell: xr.Dataset, tolerance: float) -> str:
    """Say whether to refine Δt or Δx, and to about what."""
    time, space, dt, factor = float(cell._time_part), float(cell._space_part), float(cell["dt"]), 1
    room = 2 * _OWN_SHARE * tolerance
    for_time, for_space = (max(room - other, room / 2) for other in (space, time))
    if space > for_space:
        order = np.clip(np.nan_to_num(cell._mesh_order), _LEAST_MESH_ORDER, _MOST_MESH_ORDER)
        factor = max(2, math.ceil((space / for_space) ** (1 / order)))
    if time > for_time or factor == 1:
        dt = _smaller_step(cells, cell, "_time_part", for_time * _MARGIN)
    dt = min(dt, _stable_step(cell, factor))
    # A width that is no plain fraction needs enough digits to be taken for one that divides the length.
    dx = float(cell.dx) / factor
    changes = [f"dx to about {label if '/' in (label := value_label('dx', dx)) else f'{dx:.6g}'}"] * (
        factor > 1
    )
    changes += [f"dt to about {_step_label(dt, end_time_of(cells))}"] * (dt < float(cell["dt"]))
    return f"{shares_of_error(cell)} Refine {' and '.join(changes)}."


def shares_of_error(cell: xr.Dataset) -> str:
    time, space = float(cell._time_part), float(cell._space_part)
    own = time / (time + space) if time + space else 0.5
    return (
        f"Time has a share of {own:.0%} in its error, and space {1 - own:.0%}: "
        f"the step alone gives {percent(time)}, and the mesh {percent(space)}."
    )


def _too_coarse(cells: xr.Dataset, errors: xr.DataArray, tolerance: float) -> str:
    cell, step = cell_of_least(cells, errors), step_dim(cells.coords)
    found = f"{error_phrase(cell._worst_error_of.item())} is {percent(float(errors.min()))}"
    nearest = f"The nearest is {method_label(cell)}: {found}."
    for dim, name in {step: "dt", "dx": "dx"}.items():
        if dim in cells.dims and (at := cells[dim].values.tolist().index(cell[dim].item())):
            finer = cells.isel({dim: at - 1}).sel(
                {own: cell[own].item() for own in cells.verdict.dims if own != dim}
            )
            if (
                np.isnan(finer._worst_error)
                and finer._hindrance != Hindrance.HAS_FAILED
                and (note := finer.study_note.item())
            ):
                return f"{nearest} At the next smaller {name}: {note}"
    if is_of_equation(cells):
        return f"{nearest} {_of_step_and_mesh(cells, cell, tolerance)}"
    dt = _smaller_step(cells, cell, "_worst_error", _MARGIN * tolerance)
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
        cell = cell_of_least(cells, (cells["dt"] + cells["dt"].max() * has_failed).where(is_accurate))
        return f"no cell is recommended. {_blocked(cell, within)}"
    if np.isfinite(usable := errors.where(~has_failed)).any():
        return f"no cell is {within}. {_too_coarse(cells, usable, tolerance)}"
    cell = cell_of_least(cells, cells["dt"] + cells["dt"].max() * has_failed)
    reason = cell.advice.item() if has_failed.all() else cell.study_note.item()
    return f"no cell is known to be {within}. For {method_label(cell)}: {reason}"
