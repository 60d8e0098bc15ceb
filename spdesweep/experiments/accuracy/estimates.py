"""A cell's errors from its comparisons, or the finer reference or further paths that they still need."""

import math

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    LEAST_DOUBLINGS,
    Plan,
    finer,
    first_halvings,
    is_within_reach,
    most_halvings,
    obstacle_to_sharing,
    with_damped_modes,
    with_finer_mesh,
)
from spdesweep.experiments.accuracy.extrapolation import SLOWEST_RATIO
from spdesweep.experiments.accuracy.measured import SMALL_SHARE, ErrorEstimates, Measured
from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.tails import (
    paths_for_interval,
    relative_variances,
)
from spdesweep.model.cell import Cell
from spdesweep.model.continuum import resolving_doublings
from spdesweep.reasons import Lack, because

# With light tails, fewer paths than this give what interval they can.
_FEWEST_PATHS_TO_DOUBT = 64
# A fit on few paths overstates the number that is needed, but hardly by more than this factor.
_HOPELESS = 30
_FEWEST_PATHS_TO_GIVE_UP = 128
# At the limit of the cost, a reference for the equation may leave this share of the error in doubt.
LARGEST_DOUBT = 0.1
# References that still do not draw together after this many further doublings are given up.
_DOUBLINGS_IN_VAIN = 2


def _first_doublings(cell: Cell) -> int:
    return max(
        LEAST_DOUBLINGS, 1 + resolving_doublings(cell.problem, cell.grid, cell.sigma, cell.steps * cell.dt)
    )


def _too_fine(reason: Lack, plan: Plan) -> ErrorEstimates:
    return ErrorEstimates(note=because(reason, mesh=2**plan.doublings, step=2**plan.halvings))


def first_plan(cell: Cell, limits: Limits, is_of_equation: bool) -> Plan | ErrorEstimates:
    if is_of_equation and (obstacle := obstacle_to_sharing(cell)):
        return ErrorEstimates(note=obstacle)
    if (halvings := first_halvings(cell)) == math.inf:
        return ErrorEstimates(note=because(Lack.FORCING_UNRESOLVED))
    if halvings > most_halvings(cell, limits):
        needed = rounded_up(cell.steps * 2**halvings / 5)
        return ErrorEstimates(note=because(Lack.FORCING_NEEDS_STEPS, needed=needed))
    plan = Plan(int(halvings), cell.paths, _first_doublings(cell) if is_of_equation else 0)
    if not is_of_equation:
        return plan
    plan = with_damped_modes(cell, plan)
    if not is_within_reach(cell, plan, limits):
        return _too_fine(Lack.REFERENCE_TOO_LARGE, plan)
    # On an interval, one more doubling costs less than a second try.
    further = with_finer_mesh(cell, plan)
    is_cheap = plan.doublings == LEAST_DOUBLINGS and len(cell.grid.axes) == 1
    return further if is_cheap and is_within_reach(cell, further, limits) else plan


def with_more_paths(plan: Plan, needed: float, limits: Limits) -> Plan | None:
    is_worth_it = needed < _HOPELESS * limits.paths or plan.paths < _FEWEST_PATHS_TO_GIVE_UP
    paths = min(limits.paths, max(4 * plan.paths, _FEWEST_PATHS_TO_DOUBT))
    return plan._replace(paths=paths) if plan.paths < limits.paths and is_worth_it else None


def _check_mesh(measured: Measured, plan: Plan, limits: Limits) -> ErrorEstimates | Plan | None:
    """Judge the reference's mesh, given the `plan` that its step calls for."""
    cell = measured.cell
    falls = measured.mesh_ratio <= SLOWEST_RATIO
    further = with_finer_mesh(cell, plan)
    has_failed = np.isnan(measured.parts["bb"]).any()
    is_in_vain = not falls and plan.doublings >= _first_doublings(cell) + _DOUBLINGS_IN_VAIN
    is_coarse = not (falls and measured.mesh_excess() <= 1) and not (has_failed and plan != measured.plan)
    if is_coarse and not is_in_vain and is_within_reach(cell, further, limits):
        return further
    if not falls and (is_in_vain or plan == measured.plan):
        return ErrorEstimates(note=because(Lack.MESHES_DIFFER))
    if plan != measured.plan:
        return plan
    if measured.mesh_excess(LARGEST_DOUBT) <= 1 and measured.step_excess(LARGEST_DOUBT) <= 1:
        return None
    return _too_fine(Lack.REFERENCE_NOT_CONVERGED, plan)


@np.errstate(all="ignore")
def check_reference(measured: Measured, limits: Limits) -> ErrorEstimates | Plan | None:
    """Return the reference to try next, or the reason that there is none, or None if this one serves."""
    cell = measured.cell
    plan = measured.plan
    if plan.stated:
        has_failed = np.isnan(measured.sizes[1]).any()
        steps = round(cell.steps * cell.dt / plan.stated.dt)
        return ErrorEstimates(note=because(Lack.REFERENCE_FAILS, steps=steps)) if has_failed else None
    own = measured.step_excess()
    if not (excess := float(np.maximum(own, measured.missed_excess))) <= 1:
        plan = finer(cell, plan, limits, excess)
    if plan.doublings:
        return _check_mesh(measured, plan, limits)
    if plan != measured.plan or own <= 1:
        return None if plan == measured.plan else plan
    steps = cell.steps * 2**plan.halvings
    if math.isnan(excess):
        return ErrorEstimates(note=because(Lack.REFERENCE_FAILS, steps=steps))
    return ErrorEstimates(note=because(Lack.REFERENCE_MOVES, steps=steps, share=SMALL_SHARE * own))


@np.errstate(all="ignore")
def sampled_errors(measured: Measured, limits: Limits, is_heavy: bool) -> ErrorEstimates | Plan:
    """Return the errors, or a plan with more paths."""
    sizes, plan = measured.sizes, measured.plan
    if not measured.cell.is_random:
        return measured.estimates(np.zeros(3))
    variances = relative_variances(np.array([measured.squares, abs(sizes[0] - sizes[1]), sizes[1]]))[
        int(is_heavy)
    ]
    needed = paths_for_interval(variances.max())
    if needed > plan.paths and (is_heavy or plan.paths >= _FEWEST_PATHS_TO_DOUBT):
        if plan.stated:
            # The errors are those of these very paths, so only their intervals are lost.
            return measured.estimates(np.where(paths_for_interval(variances) > plan.paths, np.nan, variances))
        return with_more_paths(plan, needed, limits) or ErrorEstimates(note=because(Lack.HEAVY_TAIL))
    return measured.estimates(variances)
