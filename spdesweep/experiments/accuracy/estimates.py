"""A cell's errors from its comparisons, or the finer reference or further paths that they still need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
from spdesweep.experiments.accuracy.extrapolation import SLOWEST_RATIO, Limit, limit_of_mean
from spdesweep.experiments.accuracy.measured import LEFT_OF_ORDER_HALF, SMALL_SHARE, ErrorEstimates, Measured
from spdesweep.experiments.accuracy.spread import RESOLUTION, Spread, field_sizes
from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import (
    HEAVY_TAIL_NOTE,
    paths_for_interval,
    relative_variances,
    variance_of_events,
    variances_of,
)
from spdesweep.model.cell import Cell
from spdesweep.model.continuum import resolving_doublings
from spdesweep.model.observables import has_room_for, is_bounded, looks_at_every_step, natural_size
from spdesweep.symbolic.expressions import Expr
from spdesweep.symbolic.vocabulary import is_comparison

# With light tails, fewer paths than this give what interval they can.
_FEWEST_PATHS_TO_DOUBT = 64
# A fit on few paths overstates the number that is needed, but hardly by more than this factor.
_HOPELESS, _FEWEST_PATHS_TO_GIVE_UP = 30, 128
_TAIL_REMEDY = "Shorten t_end, or raise paths."
# At the limit of the cost, a reference for the equation may leave this share of the error in doubt.
_LARGEST_DOUBT = 0.1
# An observable that still moves by this share of its size from mesh to mesh has settled for any tolerance.
_NEGLIGIBLE = 1e-4
# References that still do not draw together after this many further doublings are given up.
_DOUBLINGS_IN_VAIN = 2
_TOO_COSTLY = "Raise max_steps past 100,000, shorten t_end, or use reference: mesh."
_NOT_FALLING = (
    "There is no error: the differences between ever finer meshes do not fall with Δx. The equation may have "
    "no limit: use a smoother noise. If it is chaotic, shorten t_end."
)


class ObservedError(NamedTuple):
    error: float = math.nan
    se: float = math.nan
    # What the error is measured against: the reference's largest root mean square.
    divisor: float = math.nan
    note: str = ""
    # For the equation: what the mesh alone gives of the error.
    of_mesh: float = math.nan

    @classmethod
    def of(
        cls, cell: Cell, observable: Expr, error: float, se: float, rms: float, spread: Spread
    ) -> "ObservedError":
        """Measure an error that is only round-off against the observable's natural size, so it passes."""
        size = natural_size(observable, field_sizes(cell, spread), cell.problem.model.domain)
        return cls(error, se, max(rms, size) if abs(error) < RESOLUTION * size else rms)


def _first_doublings(cell: Cell) -> int:
    return max(
        LEAST_DOUBLINGS, 1 + resolving_doublings(cell.problem, cell.grid, cell.sigma, cell.steps * cell.dt)
    )


def first_plan(cell: Cell, limits: Limits, is_of_equation: bool) -> Plan | ErrorEstimates:
    if is_of_equation and (obstacle := obstacle_to_sharing(cell)):
        return ErrorEstimates(note=f"There is no error: {obstacle}")
    if (halvings := first_halvings(cell)) > most_halvings(cell, limits):
        needed = (
            f"Raise max_steps to about {rounded_up(cell.steps * 2**halvings / 5):,}."
            if halvings < math.inf
            else ""
        )
        return ErrorEstimates(
            note=f"There is no error: no reference resolves the terms in t. {needed or 'Shorten t_end.'}"
        )
    plan = Plan(int(halvings), cell.paths, _first_doublings(cell) if is_of_equation else 0)
    plan = with_damped_modes(cell, plan)
    if not is_within_reach(cell, plan, limits):
        found = (
            f"a reference would need Δx/{2**plan.doublings:,} and Δt/{2**plan.halvings:,}, which is past the "
            "limit"
        )
        return ErrorEstimates(note=f"There is no error: {found}. {_TOO_COSTLY}")
    # On an interval, one more doubling costs less than a second try.
    further = with_finer_mesh(cell, plan)
    is_cheap = plan.doublings == LEAST_DOUBLINGS and len(cell.grid.axes) == 1
    return further if is_cheap and is_within_reach(cell, further, limits) else plan


def _with_more_paths(plan: Plan, needed: float, limits: Limits) -> Plan | None:
    is_worth_it = needed < _HOPELESS * limits.paths or plan.paths < _FEWEST_PATHS_TO_GIVE_UP
    paths = min(limits.paths, max(4 * plan.paths, _FEWEST_PATHS_TO_DOUBT))
    return plan._replace(paths=paths) if plan.paths < limits.paths and is_worth_it else None


def _check_mesh(measured: Measured, plan: Plan, limits: Limits) -> ErrorEstimates | Plan | None:
    """Judge the reference's mesh, given the `plan` that its step calls for."""
    cell, falls = measured.cell, measured.mesh_ratio <= SLOWEST_RATIO
    further, has_failed = with_finer_mesh(cell, plan), np.isnan(measured.parts["bb"]).any()
    is_in_vain = not falls and plan.doublings >= _first_doublings(cell) + _DOUBLINGS_IN_VAIN
    is_coarse = not (falls and measured.mesh_excess() <= 1) and not (has_failed and plan != measured.plan)
    if is_coarse and not is_in_vain and is_within_reach(cell, further, limits):
        return further
    if not falls and (is_in_vain or plan == measured.plan):
        return ErrorEstimates(note=_NOT_FALLING)
    if plan != measured.plan:
        return plan
    if measured.mesh_excess(_LARGEST_DOUBT) <= 1 and measured.step_excess(_LARGEST_DOUBT) <= 1:
        return None
    found = f"with Δx/{2**plan.doublings:,} and Δt/{2**plan.halvings:,} the reference has not converged"
    return ErrorEstimates(note=f"There is no error: {found}. {_TOO_COSTLY}")


@np.errstate(all="ignore")
def check_reference(measured: Measured, limits: Limits) -> ErrorEstimates | Plan | None:
    """Return the reference to try next, or the reason that there is none, or None if this one serves."""
    cell, plan, own = measured.cell, measured.plan, measured.step_excess()
    if not (excess := float(np.maximum(own, measured.missed_excess))) <= 1:
        plan = finer(cell, plan, limits, excess)
    if plan.doublings:
        return _check_mesh(measured, plan, limits)
    if plan != measured.plan or own <= 1:
        return None if plan == measured.plan else plan
    found = "still fails" if math.isnan(excess) else f"still moves by {SMALL_SHARE * own:.0%} of the error"
    found = f"after {cell.steps * 2**plan.halvings:,} steps the reference {found}"
    return ErrorEstimates(note=f"There is no error: {found}. Raise max_steps, or shorten t_end.")


@np.errstate(all="ignore")
def sampled_errors(measured: Measured, limits: Limits, is_heavy: bool) -> ErrorEstimates | Plan:
    """Return the errors, or a plan with more paths."""
    sizes, plan = measured.sizes, measured.plan
    variances = relative_variances(np.array([measured.squares, abs(sizes[0] - sizes[1]), sizes[1]]))[
        int(is_heavy)
    ]
    needed = paths_for_interval(variances.max())
    if needed > plan.paths and (is_heavy or plan.paths >= _FEWEST_PATHS_TO_DOUBT):
        return _with_more_paths(plan, needed, limits) or ErrorEstimates(
            note=HEAVY_TAIL_NOTE.format(what="error", remedy=_TAIL_REMEDY)
        )
    return measured.estimates(variances)


@np.errstate(all="ignore")
def sampled_observed_error(
    observable: Expr,
    rows: Sequence[Record],
    measured: Measured,
    limits: Limits,
    plan: Plan,
    is_heavy: bool,
) -> ObservedError | Plan:
    """Return an observable's error, or a plan with more paths or a finer mesh.

    A note has a place for the observable's name.
    """
    cell, values = measured.cell, np.concatenate([row["last"] for row in rows], axis=1)
    own, fine, coarse = values[:3]
    if not has_room_for(observable, cell.space, cell.space.grid(cell.dx / 2**plan.doublings)):
        return ObservedError(note='There is no error of "{}": its derivative does not fit on the finer mesh.')
    if not np.isfinite(values).all():
        return ObservedError(note='There is no error of "{}": it is not finite on some paths.')
    variances = variances_of((own - fine)[None])
    variance = float(variances.for_tail(is_heavy and not is_bounded(observable), plan.paths)[0])
    if math.isnan(variance) and cell.is_random and is_heavy:
        note = HEAVY_TAIL_NOTE.format(what='error of "{}"', remedy=_TAIL_REMEDY)
        return _with_more_paths(plan, variances.needed[0], limits) or ObservedError(note=note)
    if is_comparison(observable):
        variance = variance_of_events(variances.plain[0], plan.paths)
    left = np.mean(fine - coarse) * (LEFT_OF_ORDER_HALF if looks_at_every_step(observable) else 1)
    limit = limit_of_mean(values[[1, 3, 4]]) if plan.doublings else Limit()
    se = math.hypot(math.sqrt(variance / plan.paths) if cell.is_random else 0, left, limit.doubt)
    squares = sum(row["squares"] for row in rows) / plan.paths
    rms = math.sqrt(np.max(squares, where=np.isfinite(squares), initial=0))
    found = ObservedError.of(
        cell, observable, float(np.mean(own - fine)) - limit.added, se, rms, measured.spread
    )
    if limit.is_settling or limit.doubt <= max(
        _LARGEST_DOUBT * abs(found.error), _NEGLIGIBLE * found.divisor
    ):
        return (
            found._replace(of_mesh=float(np.mean(values[-1] - fine)) - limit.added)
            if plan.doublings
            else found
        )
    further = with_finer_mesh(cell, plan._replace(doublings=measured.plan.doublings))
    if plan != further and is_within_reach(cell, further, limits):
        return further
    return ObservedError(
        note='There is no error of "{}": its mean does not settle as Δx → 0. Use a smoother quantity.'
    )
