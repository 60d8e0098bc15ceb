"""A cell's errors from its comparisons, or the finer reference or further paths that they still need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    SUMS,
    TERMS,
    Plan,
    finer,
    first_halvings,
    most_halvings,
    resolving_halvings,
)
from spdesweep.experiments.accuracy.spread import RESOLUTION, Spread, field_sizes, peak_of, share, spread_of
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
from spdesweep.model.observables import is_bounded, looks_at_every_step, natural_size
from spdesweep.symbolic.expressions import Expr
from spdesweep.symbolic.vocabulary import is_comparison

# The reference's distance from that of twice its step, as a share of the error that is reported.
_SMALL_SHARE = 0.15
# With light tails, fewer paths than this give what interval they can.
_FEWEST_PATHS_TO_DOUBT = 64
# A fit on few paths overstates the number that is needed, but hardly by more than this factor.
_HOPELESS = 30
# Steps miss a crossing with an error of order ½. So this many times the last halving's change is still left.
_LEFT_OF_ORDER_HALF = 1 / (math.sqrt(2) - 1)
_TAIL_REMEDY = "Shorten t_end, or raise paths."


class ErrorEstimates(NamedTuple):
    strong_error: float = math.nan
    strong_error_se: float = math.nan
    weak_error: float = math.nan
    weak_error_se: float = math.nan
    reference_norm: float = math.nan
    relative_error: float = math.nan
    relative_error_se: float = math.nan
    note: str = ""


class ObservedError(NamedTuple):
    error: float = math.nan
    se: float = math.nan
    # What the error is measured against: the reference's largest root mean square.
    divisor: float = math.nan
    note: str = ""

    @classmethod
    def of(
        cls, cell: Cell, observable: Expr, error: float, se: float, rms: float, spread: Spread
    ) -> "ObservedError":
        """Measure an error that is only round-off against the observable's natural size, so it passes."""
        size = natural_size(observable, field_sizes(cell, spread), cell.problem.model.domain)
        return cls(error, se, max(rms, size) if abs(error) < RESOLUTION * size else rms)


def first_plan(cell: Cell, limits: Limits) -> Plan | ErrorEstimates:
    if (halvings := first_halvings(cell)) <= most_halvings(cell, limits):
        return Plan(int(halvings), cell.paths)
    remedy = (
        f"Raise max_steps to about {rounded_up(cell.steps * 2**halvings / 5):,}."
        if halvings < math.inf
        else "Shorten t_end."
    )
    return ErrorEstimates(note=f"There is no error: no reference resolves the terms in t. {remedy}")


class Measured:
    """The records of all batches of one plan, pooled."""

    @np.errstate(all="ignore")
    def __init__(self, cell: Cell, plan: Plan, rows: Sequence[Record]) -> None:
        self.cell, self.plan = cell, plan
        self.terms = dict(zip(TERMS, np.concatenate([row["terms"] for row in rows], axis=1), strict=True))
        self.mean = {name: float(values.mean()) for name, values in self.terms.items()}
        halves = np.sum([row["sums"] for row in rows], axis=0)[..., : plan.paths] / plan.paths
        parts, weights = (
            dict(zip(SUMS, halves, strict=True)),
            np.bincount(np.arange(plan.paths) % 2) / plan.paths,
        )
        self.curves = {name: own.sum(axis=-1) for name, own in parts.items()}
        self.spread = spread_of(cell, rows[0]["centre"], parts["first"], parts["second"], weights)
        self.error, own, self.size = (
            math.sqrt(self.mean[name]) for name in ("squares", "own_squares", "size")
        )
        peaks = np.sqrt([peak_of(parts[name]) for name in TERMS[:3]])
        # [the error, that against the coarser reference, or the reference's own; field]
        self.relative = share(peaks, divisor := self.spread.divisor(peaks[0]))
        self.worst = int(np.argmax(self.relative[0]))
        # Two levels can err alike at a jump in t, so their difference does not bound what they miss of it.
        halvings, missed = resolving_halvings(cell)
        self.missed = missed * 2.0 ** (halvings - plan.halvings) / 4
        allowed = np.array(
            [
                max(_SMALL_SHARE * self.error, RESOLUTION * self.size),
                *np.maximum(
                    _SMALL_SHARE * self.relative[0].max(), share(RESOLUTION * self.spread.size, divisor)
                ),
            ]
        )
        # By what factor the reference's own error, and what it can miss of a jump, are too large.
        self.excess = float(np.max(share(np.array([own, *self.relative[2]]), allowed)))
        self.missed_excess = float(
            np.max(share(self.missed * np.array([self.size, 1]), allowed[[0, 1 + self.worst]]))
        )

    def _relative_variance(self) -> float:
        """Add the relative variances of one path's squared error and squared spread, each at its peak."""
        f, offset = self.worst, self.spread.offset[self.worst]
        peak = {
            name: curve[np.argmax(self.curves["squares"][:, f]), f] for name, curve in self.curves.items()
        }
        own = {name: curve[self.spread.sample[f], f] for name, curve in self.curves.items()}
        square = own["second second"] - 4 * offset * own["first second"] + 4 * offset**2 * own["first first"]
        variances = np.array(
            [
                peak["squares squares"] - peak["squares"] ** 2,
                square - (own["second"] - 2 * offset * own["first"]) ** 2,
            ]
        )
        relative = share(
            np.maximum(variances, 0), np.array([peak["squares"] ** 2, self.spread.spread[f] ** 4])
        )
        return float(
            np.nansum(relative, where=np.isfinite(relative)) * self.plan.paths / max(self.plan.paths - 1, 1)
        )

    def estimates(self, variances: np.ndarray) -> ErrorEstimates:
        """What the last halving of the reference's step changed is added to the standard errors.

        `variances` are the relative ones of the last time's squared error and of the size of its weak error.
        """
        mean, paths, missed = self.mean, self.plan.paths, self.missed * self.size
        weak_variance = max(0.0, (1 + variances[1]) * abs(self.terms["weak"]).mean() ** 2 - mean["weak"] ** 2)
        relative, coarse = self.relative[:2].max(axis=1)
        # The tail is fitted at the last time, and widens the interval at the peak alike.
        squares = share(self.terms["squares"], np.array(mean["squares"]))
        widening = variances[0] / squares.var() if squares.var() > 0 else 1.0 if paths > 1 else variances[0]
        return ErrorEstimates(
            self.error,
            math.hypot(
                self.error * math.sqrt(variances[0] / paths) / 2,
                self.error - math.sqrt(mean["coarse_squares"]),
                missed,
            ),
            mean["weak"],
            math.hypot(
                math.sqrt(weak_variance / paths), mean["weak"] - mean["coarse_weak"], 2 * self.size * missed
            ),
            self.size,
            relative,
            math.hypot(
                relative * math.sqrt(widening * self._relative_variance() / paths) / 2,
                relative - coarse,
                self.missed,
            ),
        )


def _with_more_paths(plan: Plan, needed: float, limits: Limits) -> Plan | None:
    is_worth_it = needed < _HOPELESS * limits.paths or plan.paths < _FEWEST_PATHS_TO_DOUBT
    paths = min(limits.paths, max(4 * plan.paths, _FEWEST_PATHS_TO_DOUBT))
    return plan._replace(paths=paths) if plan.paths < limits.paths and is_worth_it else None


def check_reference(measured: Measured, limits: Limits) -> ErrorEstimates | Plan | None:
    """Return the reference to try next, or the reason that there is none, or None if this one serves."""
    cell, plan, excess = (
        measured.cell,
        measured.plan,
        float(np.maximum(measured.excess, measured.missed_excess)),
    )
    if plan.halvings < (most := most_halvings(cell, limits)) and not excess <= 1:
        return finer(cell, plan, most, excess)
    if measured.excess <= 1:
        return None
    found = (
        "still fails"
        if math.isnan(excess)
        else f"still moves by {_SMALL_SHARE * measured.excess:.0%} of the error"
    )
    steps = cell.steps * 2**plan.halvings
    return ErrorEstimates(
        note=(
            f"There is no error: after {steps:,} steps the reference {found}. "
            f"Raise max_steps, or shorten t_end."
        )
    )


@np.errstate(all="ignore")
def sampled_errors(measured: Measured, limits: Limits, is_heavy: bool) -> ErrorEstimates | Plan:
    """Return the errors, or a plan with more paths."""
    terms, plan = measured.terms, measured.plan
    variances = relative_variances(np.array([terms["squares"], abs(terms["weak"]), terms["size"]]))[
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
    cell: Cell,
    observable: Expr,
    rows: Sequence[Record],
    spread: Spread,
    limits: Limits,
    plan: Plan,
    is_heavy: bool,
) -> ObservedError | Plan:
    """Return an observable's error, or a plan with more paths.

    A note has a place for the observable's name.
    """
    own, fine, coarse = np.concatenate([row["last"] for row in rows], axis=1)
    if not np.isfinite([own, fine, coarse]).all():
        return ObservedError(note='There is no error of "{}": it is not finite on some paths.')
    variances = variances_of((own - fine)[None])
    variance = float(variances.for_tail(is_heavy and not is_bounded(observable), plan.paths)[0])
    if math.isnan(variance) and cell.is_random and is_heavy:
        note = HEAVY_TAIL_NOTE.format(what='error of "{}"', remedy=_TAIL_REMEDY)
        return _with_more_paths(plan, variances.needed[0], limits) or ObservedError(note=note)
    if is_comparison(observable):
        variance = variance_of_events(variances.plain[0], plan.paths)
    left = np.mean(fine - coarse) * (_LEFT_OF_ORDER_HALF if looks_at_every_step(observable) else 1)
    se = math.hypot(math.sqrt(variance / plan.paths) if cell.is_random else 0, left)
    squares = sum(row["squares"] for row in rows) / plan.paths
    rms = math.sqrt(np.max(squares, where=np.isfinite(squares), initial=0))
    return ObservedError.of(cell, observable, float(np.mean(own - fine)), se, rms, spread)
