"""The error of an observable's mean at the last time, and what it is measured against."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.comparison import Plan, is_within_reach, with_finer_mesh
from spdesweep.experiments.accuracy.estimates import LARGEST_DOUBT, with_more_paths
from spdesweep.experiments.accuracy.extrapolation import Limit, limit_of_mean
from spdesweep.experiments.accuracy.intervals import Estimate, unseen_shift
from spdesweep.experiments.accuracy.measured import LEFT_OF_ORDER_HALF, Measured
from spdesweep.experiments.accuracy.spread import RESOLUTION, field_sizes
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import variance_of_events, variances_of
from spdesweep.model.cell import Cell
from spdesweep.model.observables import (
    cancelling_factors,
    event_jump,
    is_bounded,
    looks_at_every_step,
    natural_size,
)
from spdesweep.reasons import NO_NOTES, Lack, Notes, because
from spdesweep.symbolic.expressions import Expr
from spdesweep.symbolic.vocabulary import may_lack_value

# An observable that still moves by this share of its size from mesh to mesh has settled for any tolerance.
_NEGLIGIBLE = 1e-4
# A mean of values of both signs is told from zero if it is this many standard errors away.
_SIGNIFICANT = 3.0
# A mean over fewer paths has no interval.
_FEWEST_VALUES = 8


class Divisor(NamedTuple):
    """The size of the reference's mean, or the spread over its paths if that cannot be told from zero."""

    value: float
    se: float = 0.0

    @classmethod
    def of(cls, mean: float, se: float, spread: float, has_one_sign: bool = False) -> "Divisor":
        if mean and (has_one_sign or abs(mean) > _SIGNIFICANT * se):
            return cls(abs(mean), se)
        return cls(spread)


class ObservedError(NamedTuple):
    error: Estimate = Estimate()
    divisor: Divisor = Divisor(math.nan)
    note: Notes = NO_NOTES
    # For the equation: what the mesh alone gives of the error.
    of_mesh: float = math.nan

    @classmethod
    def of(
        cls, cell: Cell, observable: Expr, error: Estimate, divisor: Divisor, sizes: Sequence[float]
    ) -> "ObservedError":
        """Measure an error that is only round-off against the observable's natural size, so it passes."""
        size = natural_size(observable, sizes, cell.problem.model.domain)
        round_off = RESOLUTION ** cancelling_factors(observable) * size
        is_round_off = error.upper < round_off and divisor.value < round_off
        return cls(error, Divisor(size) if is_round_off else divisor)

    @property
    def relative(self) -> Estimate:
        found = self.error.over(self.divisor.value)
        of_divisor = abs(found.value) * self.divisor.se / self.divisor.value if self.divisor.se else 0.0
        return found._replace(sampling=math.hypot(found.sampling, of_divisor))


def _divisor(cell: Cell, observable: Expr, values: np.ndarray, limit: Limit) -> Divisor:
    variance = 0.0
    if cell.is_random:
        jump = event_jump(observable, cell, have_agreed=not np.ptp(values))
        variance = variance_of_events(values.var(), len(values), jump)
    se = math.hypot(math.sqrt(variance / len(values)), limit.doubt)
    has_one_sign = not values.min() < 0 < values.max()
    return Divisor.of(float(values.mean()) + limit.added, se, math.sqrt(variance), has_one_sign)


def _with_gaps_filled(values: np.ndarray) -> np.ndarray:
    """Give every path a value, so that plain means and variances are those of the mean over some paths.

    These are the terms of a ratio's linearisation.
    """
    has_value = ~np.isnan(values)
    mean = np.mean(values, axis=1, where=has_value, keepdims=True)
    return np.asarray(mean + np.where(has_value, values - mean, 0) / has_value.mean(axis=1, keepdims=True))


@np.errstate(all="ignore")
def sampled_observed_error(
    observable: Expr,
    rows: Sequence[Record],
    measured: Measured,
    limits: Limits,
    plan: Plan,
    is_heavy: bool,
) -> ObservedError | Plan:
    """Return an observable's error, or a plan with more paths or a finer mesh."""
    cell = measured.cell
    values = np.concatenate([row["last"] for row in rows], axis=1)
    if may_lack_value(observable):
        fewest = np.count_nonzero(~np.isnan(values), axis=1).min()
        if fewest < _FEWEST_VALUES and cell.is_random and not plan.stated:
            more = with_more_paths(plan, 2 * _FEWEST_VALUES * plan.paths / max(fewest, 1), limits)
            return more or ObservedError(note=because(Lack.SELDOM_MET))
        if not fewest:
            return ObservedError(note=because(Lack.SELDOM_MET))
        values = _with_gaps_filled(values)
    own, fine, coarse = values[:3]
    if not np.isfinite(values).all():
        return ObservedError(note=because(Lack.NOT_FINITE))
    sampling = 0.0
    if cell.is_random:
        variances = variances_of((own - fine)[None])
        variance = float(variances.for_tail(is_heavy and not is_bounded(observable), plan.paths)[0])
        if math.isnan(variance) and is_heavy and not plan.stated:
            more = with_more_paths(plan, variances.needed[0], limits)
            return more or ObservedError(note=because(Lack.HEAVY_TAIL))
        jump = event_jump(observable, cell, have_agreed=not np.ptp(own - fine))
        variance = variance_of_events(variance, plan.paths, jump)
        unseen = unseen_shift(fine, own - fine, measured.amplification)
        sampling = math.hypot(math.sqrt(variance / plan.paths), unseen)
    limit = limit_of_mean(values[[1, 3, 4]]) if plan.doublings else Limit()
    error = _with_doubts(observable, float(np.mean(own - fine)) - limit.added, sampling, fine - coarse, limit)
    sizes = field_sizes(cell, measured.spread, measured.size)
    found = ObservedError.of(cell, observable, error, _divisor(cell, observable, fine, limit), sizes)
    if not plan.doublings:
        return found
    allowed = max(LARGEST_DOUBT * abs(error.value), _NEGLIGIBLE * found.divisor.value)
    if limit.is_settling or limit.doubt <= allowed:
        return found._replace(of_mesh=float(np.mean(values[-1] - fine)) - limit.added)
    further = with_finer_mesh(cell, plan._replace(doublings=measured.plan.doublings))
    if plan != further and is_within_reach(cell, further, limits):
        return further
    return ObservedError(note=because(Lack.MEAN_UNSETTLED))


def _with_doubts(
    observable: Expr, error: float, sampling: float, changes: np.ndarray, limit: Limit
) -> Estimate:
    """Add what the reference's step and mesh leave. `changes` are those of its last halving.

    As much of their mean as is only sampling error falls with more paths.
    """
    factor = LEFT_OF_ORDER_HALF if looks_at_every_step(observable) else 1
    left = factor * abs(float(changes.mean()))
    noise = min(left, factor * float(changes.std()) / math.sqrt(len(changes)))
    doubt = math.hypot(math.sqrt(left**2 - noise**2), limit.doubt)
    return Estimate(error, math.hypot(sampling, noise), doubt)
