"""The step and the mesh at which a cell that misses its tolerance should meet it, by extrapolation."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from spdesweep.analysis.errors import upper_errors
from spdesweep.model.regularity import orders_of
from spdesweep.schemes.plain_step import growth_factor
from spdesweep.sweep.dimensions import step_dim
from spdesweep.sweep.sweep import MOST_OVERSHOOT, Sweep, sweep_from_json

# A step is proposed whose error should be this share of the tolerance.
_MARGIN = 0.7
# The orders between which an error is extrapolated. A higher one may not hold once the noise's error leads.
_LEAST_ORDER = 0.25
_MOST_ORDER = 1.0
_LEAST_MESH_ORDER = 0.4
_MOST_MESH_ORDER = 4.0
# Of the tolerance: what the step or the mesh may keep when the other is refined.
_OWN_SHARE = 0.4
_TYPICAL_TOLERANCE = 0.01
_ERRORS = ["_worst_error", "_worst_error_se", "_time_part", "_space_part"]


class Refinement(NamedTuple):
    """The Δt and the Δx to try. One that need not change is None."""

    dt: float | None
    dx: float | None = None


def round_step(dt: float, end: float) -> float:
    """Round a step down to one digit, and further until it overshoots the end by little enough."""
    dt = min(dt, end)
    unit = 10.0 ** math.floor(math.log10(dt))
    steps = (digit * unit / 10**shift for shift in range(3) for digit in range(9, 0, -1))
    return next(
        step
        for step in steps
        if step <= dt * 1.000001 and math.ceil(end / step - 1e-9) * step <= end * (1 + MOST_OVERSHOOT)
    )


def _place(sweep: Sweep, cell: xr.Dataset) -> tuple[int, ...]:
    return tuple(sweep.axes[dim].index(cell[dim].item()) for dim in sweep.dims)


def _norm_of_operator(sweep: Sweep, cell: xr.Dataset) -> float:
    own = sweep.cell(_place(sweep, cell))
    return own.stiffness / own.dt


def _step_for(sweep: Sweep, cell: xr.Dataset, factor: float, order: float) -> float:
    """Extrapolate to the step at which a cell's error has fallen by this factor.

    The measured order holds while the step is stiff, which is down to Δt‖A‖ = 1.
    """
    dt = float(cell["dt"])
    norm = _norm_of_operator(sweep, cell)
    knee = min(dt, 1 / norm) if norm else dt
    if (left := factor / (knee / dt) ** order) >= 1:
        return float(dt * factor ** (1 / order))
    return float(knee * left ** (1 / float(cell._small_step_order)))


def _smaller_step(sweep: Sweep, errors: xr.DataArray, cell: xr.Dataset, target: float) -> float:
    """Extrapolate these errors along the cell's line, down to the target."""
    line = errors.sel({dim: cell[dim].item() for dim in errors.dims if dim != step_dim(errors.coords)})
    steps = line["dt"].values
    order = _LEAST_ORDER
    at = int(np.argmin(abs(steps - float(cell["dt"]))))
    error = float(np.clip(np.nan_to_num(line[at], nan=2), 1e-100, 2))
    if at + 1 < len(steps) and 0 < (coarser := float(line[at + 1])) < 1:
        measured = math.log(coarser / error) / math.log(steps[at + 1] / steps[at])
        order = float(np.clip(measured, _LEAST_ORDER, _MOST_ORDER))
    return float(min(_step_for(sweep, cell, min(target / error, 1), order), steps[at] / 2))


def _stable_step(sweep: Sweep, cell: xr.Dataset, factor: int) -> float:
    """Halve the step until the scheme is stable once Δx is divided by this factor."""
    own = sweep.cell(_place(sweep, cell))
    norm = _norm_of_operator(sweep, cell) * factor ** max(2, orders_of(own.problem.model).highest.max())
    dt = own.dt
    while growth_factor(own.method, dt * norm) > 1 + 1e-9 and dt * norm > 1:
        dt /= 2
    return dt


def refinement_of(cells: xr.Dataset, cell: xr.Dataset, tolerance: float) -> Refinement:
    """Say what to refine, given the cells of one problem and the one that is nearest to the tolerance."""
    sweep = sweep_from_json(cells.attrs["config"])
    if sweep.spec.tolerances:
        # These are shares of their tolerances, and below an error of 1 is the solution's own size.
        cells, cell = (own.assign(own[_ERRORS] * _TYPICAL_TOLERANCE) for own in (cells, cell))
        tolerance = _TYPICAL_TOLERANCE
    if sweep.spec.reference != "equation":
        # An error that only its interval puts outside the tolerance must shrink as much as that does.
        errors = cells._worst_error.where(cells._worst_error > tolerance, upper_errors(cells))
        dt = min(_smaller_step(sweep, errors, cell, _MARGIN * tolerance), float(cells["dt"].min()) / 2)
        return Refinement(round_step(dt, sweep.end))
    time, space = (float(np.clip(np.nan_to_num(cell[name]), 0, 2)) for name in ("_time_part", "_space_part"))
    dt = float(cell["dt"])
    factor = 1
    room = 2 * _OWN_SHARE * tolerance
    for_time, for_space = (max(room - other, room / 2) for other in (space, time))
    if space > for_space:
        order = np.clip(np.nan_to_num(cell._mesh_order), _LEAST_MESH_ORDER, _MOST_MESH_ORDER)
        factor = max(2, math.ceil((space / for_space) ** (1 / order)))
    if time > for_time or factor == 1:
        dt = _smaller_step(sweep, cells._time_part, cell, for_time * _MARGIN)
    dt = min(dt, _stable_step(sweep, cell, factor))
    return Refinement(
        round_step(dt, sweep.end) if dt < float(cell["dt"]) else None,
        float(cell.dx) / factor if factor > 1 else None,
    )
