"""The errors, their orders and the recommendation as variables of regions.zarr."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from spdesweep.analysis.orders import fitted_order, has_order, order_variables
from spdesweep.experiments.accuracy.intervals import INTERVAL
from spdesweep.experiments.accuracy.observed import ObservedError
from spdesweep.model.cell import Cell
from spdesweep.model.observables import looks_at_every_step
from spdesweep.reasons import NO_NOTES, Lack, Notes, Quantity, because
from spdesweep.rounds.accuracy import CellErrors, Slopes
from spdesweep.rounds.recommendations import Hindrance, RecommendationPlanner
from spdesweep.sweep.dimensions import DX, SCHEME, Index
from spdesweep.sweep.sweep import Sweep

Cells = dict[str, np.ndarray]
# What the errors that must meet the tolerance are called, beside the observables.
OVER_TIME = "relative_error"
AT_THE_END = "strong_error"


def upper_errors(cells: Any) -> Any:
    """Return the upper end of the interval that reaches furthest, among the errors that must pass."""
    return cells["_worst_error"] + INTERVAL * cells["_worst_error_se"]


def _worst(errors: CellErrors, observed: dict[str, ObservedError]) -> dict[str, Any]:
    """Find the error whose interval reaches furthest. One that is unknown counts as that."""
    shares = dict(zip((OVER_TIME, AT_THE_END), errors.shares, strict=False))
    shares |= {f'"{name}"': error.relative for name, error in observed.items()}
    name = max(shares, key=lambda name: np.nan_to_num(shares[name].upper, nan=math.inf, posinf=1e300))
    worst = shares[name]
    return {"_worst_error": abs(worst.value), "_worst_error_se": worst.se, "_worst_error_of": name}


def _parts(errors: CellErrors) -> dict[str, Any]:
    """Find the largest error of the step alone, and that of the mesh alone."""
    time = [errors.estimates.time_part]
    space = [errors.estimates.space_part]
    for observed in errors.observed.values():
        time.append(
            observed.error._replace(value=observed.error.value - observed.of_mesh)
            .over(observed.divisor.value)
            .value
        )
        space.append(observed.error._replace(value=observed.of_mesh).over(observed.divisor.value).value)
    return {
        "_time_part": np.abs(time).max(),
        "_space_part": np.abs(space).max(),
        "_mesh_order": errors.estimates.mesh_order,
    }


def _notes(
    planner: RecommendationPlanner, place: Index, errors: CellErrors, observed: dict[str, ObservedError]
) -> Notes:
    notes = errors.estimates.note.about(Quantity.ERROR)
    for name, error in observed.items():
        notes += error.note.about(Quantity.OBSERVED_ERROR, name)
    if (confirmation := planner.confirmation(place)) and confirmation.needed:
        notes += because(Lack.NOT_CONFIRMED, needed=confirmation.needed)
    of_space = planner.accuracy.of_space.get(planner.sweep.system_place(place))
    return notes or (of_space.estimates.note.about(Quantity.SPACE_ERROR) if of_space else NO_NOTES)


def _order_of_small_steps(cell: Cell, slopes: Slopes | None) -> float:
    """Return ½ where the noise leads: if g varies, if paths can part, or if an event is watched. Else 1."""
    if not (cell.sigma and slopes):
        return 1.0
    can_part = not cell.problem.is_affine and not slopes.one_sided <= cell.spectrum.min() / cell.dt
    is_watched = any(map(looks_at_every_step, cell.observables))
    return 0.5 if slopes.lipschitz != 0 or can_part or is_watched else 1.0


def _of_cell(sweep: Sweep, planner: RecommendationPlanner, place: Index) -> dict[str, Any]:
    errors = planner.errors_of(place) or CellErrors()
    observed = {
        name: errors.observed.get(tree, ObservedError()) for name, tree in sweep.observables(place).items()
    }
    found: dict[str, Any] = {"reference_norm": errors.estimates.reference_norm}
    for kind in ("strong", "weak", "relative"):
        estimate = getattr(errors.estimates, kind)
        found |= {f"{kind}_error": estimate.value, f"{kind}_error_se": estimate.se}
    found |= {"median_error": errors.median.value, "median_error_se": errors.median.se}
    if names := sweep.spec.observables:
        estimates = [observed.get(name, ObservedError()).error for name in names]
        found["observed_error"] = [estimate.value for estimate in estimates]
        found["observed_error_se"] = [estimate.se for estimate in estimates]
    if sweep.spec.reference == "equation":
        found |= _parts(errors)
    confirmation = planner.confirmation(place)
    return (
        found
        | _worst(errors, observed)
        | {
            "note": _notes(planner, place, errors, observed),
            "_hindrance": str(
                Hindrance.PENDING if planner.is_pending(place) else planner.hindrance(place) or ""
            ),
            "_paths_to_confirm": confirmation.needed if confirmation else 0,
            "error_paths": errors.plan.paths if errors.plan else 0,
            "path_cost": planner.cost(place),
            "_small_step_order": _order_of_small_steps(sweep.cell(place), planner.accuracy.slopes.get(place)),
            "_has_limit": not sweep.missing_limit(place),
            "recommended": place in planner.recommended,
        }
    )


def _of_space(sweep: Sweep, found: dict[Index, CellErrors]) -> Cells:
    error, se, size = values = np.full((3, *sweep.shape[:SCHEME], sweep.shape[DX]), np.nan)
    for place, errors in found.items():
        strong = errors.estimates.strong
        np.moveaxis(values, 0, -1)[place[:SCHEME]][place[DX]] = (
            strong.value,
            strong.se,
            errors.estimates.reference_norm,
        )
    order, order_se = fitted_order(np.array(sweep.axes["dx"]), error, se, has_order(error, size), -1)
    return {"space_error": error, "space_error_se": se, "space_order": order, "space_order_se": order_se}


@np.errstate(all="ignore")
def error_variables(sweep: Sweep, planner: RecommendationPlanner) -> Cells:
    columns = defaultdict(list)
    for place in np.ndindex(sweep.shape):
        for name, value in _of_cell(sweep, planner, place).items():
            columns[name].append(value)
    cells = {
        name: np.reshape(column, (*sweep.shape, *np.shape(column[0]))) for name, column in columns.items()
    }
    cells |= order_variables(sweep, cells)
    if sweep.spec.reference == "equation":
        cells |= _of_space(sweep, planner.accuracy.of_space)
    return cells
