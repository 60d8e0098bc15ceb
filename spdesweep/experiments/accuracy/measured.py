"""The records of all batches of one plan, pooled into errors and into what the reference leaves in doubt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.comparison import PRODUCTS, PRODUCTS_IN_SPACE, Plan, resolving_halvings
from spdesweep.experiments.accuracy.extrapolation import Extrapolation, Limit, limit_of_mean
from spdesweep.experiments.accuracy.intervals import (
    INTERVAL,
    UNSEEN_PATHS,
    Estimate,
    error_of_median,
    unseen_shift,
)
from spdesweep.experiments.accuracy.spread import RESOLUTION, node_shares, peak_of, share, spread_of
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Cell
from spdesweep.model.continuum import has_rough_noise
from spdesweep.model.semidiscrete import system_of
from spdesweep.reasons import NO_NOTES, Notes

# The reference's distance from that of twice its step, as a share of the error that is reported.
SMALL_SHARE = 0.15
# For the equation: the share of the error that the reference's step, or its mesh, may leave in doubt.
SMALL_DOUBT = 0.025
# Past this multiple of the error, a reference moves too far for its effect on the error to mean anything.
_MOST_OWN = 1.5
# An error below the reference's own is given as that, once this is at most this share of the solution.
_UNRESOLVED = 1e-3
# An error of order ½ in the step is this many times the last halving's change.
LEFT_OF_ORDER_HALF = 1 / (math.sqrt(2) - 1)
# An amplification that stands for any.
_UNBOUNDED = 1e100


class ErrorEstimates(NamedTuple):
    strong: Estimate = Estimate()
    weak: Estimate = Estimate()
    relative: Estimate = Estimate()
    reference_norm: float = math.nan
    note: Notes = NO_NOTES
    # For the equation: the errors of the step and of the mesh alone, each the larger of the two that count,
    # and the order at which the references' meshes drew together.
    time_part: float = math.nan
    space_part: float = math.nan
    mesh_order: float = math.nan

    @property
    def is_known(self) -> bool:
        return not math.isnan(self.relative.value)


def _doubt_of_root(square: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    return share(doubt, np.sqrt(square) + np.sqrt(square + doubt))


def amplification_of(cell: Cell, one_sided: float, lipschitz: float) -> float:
    """Bound the factor by which the equation can amplify an error, from the constants met along the paths.

    It is 0 where no path can part from its reference: without chance, or in a linear equation.
    """
    if not cell.is_random or cell.problem.is_affine:
        return 0.0
    rate = one_sided + lipschitz / 2 - system_of(cell.problem, cell.grid).operator.least
    if cell.problem.has_jumps or math.isnan(rate):
        return _UNBOUNDED
    return math.exp(np.clip(rate * cell.steps * cell.dt, 0, math.log(_UNBOUNDED)))


class Measured:
    """Each array of errors has the last time's first, and then the largest relative one of each field.

    The `parts` are [look, field, half of the paths]. Their last row is the last time's, at the cell's nodes.
    """

    @np.errstate(all="ignore")
    def __init__(self, cell: Cell, plan: Plan, rows: Sequence[Record], amplification: float) -> None:
        self.cell = cell
        self.plan = plan
        self.amplification = amplification
        self.sizes = np.concatenate([row["sizes"] for row in rows], axis=-1)
        sums, mean_first, self.unseen_rise = (
            np.sum([row[name] for row in rows], axis=0) / plan.paths
            for name in ("sums", "mean_first", "unseen_rise")
        )
        weights = np.bincount((plan.first_path + np.arange(plan.paths)) % 2, minlength=2) / plan.paths
        self.parts = p = dict(zip(rows[0]["names"].tolist(), sums[..., weights > 0], strict=True))
        weights = weights[weights > 0]
        self.curves = {name: own.sum(axis=-1) for name, own in p.items()}
        finest = plan.finest(cell)
        moments = p["first"][:-1], p["second"][:-1]
        self.volume = finest.volume * node_shares(finest, bool(plan.doublings)).sum()
        self.spread = spread_of(cell, self.volume, rows[0]["centre"], moments, mean_first, weights)
        self._weights = np.square(cell.scales.units)
        terms = np.concatenate([row["terms"] for row in rows], axis=-1)
        self.squares = self._weights @ terms[0]
        self._products = self._weights @ terms
        if np.isnan(self.squares).any():
            p["ee"] *= np.nan
        for name in p.keys() & {*PRODUCTS, *PRODUCTS_IN_SPACE}:
            # Every mesh starts from the same data, which only interpolation would tell apart.
            p[name][0] = self.curves[name][0] = 0
        self.size_limit = Limit()
        self.mesh_doubt = np.zeros(1 + len(self._weights))
        limit = p["ee"]
        if plan.doublings:
            self.size_limit = limit_of_mean(self.sizes[[1, 3, 4]])
            is_local = cell.space.has_mass_matrix or not cell.space.has_filters
            folds_modes = is_local and bool(cell.sigma) and has_rough_noise(cell.problem, cell.grid)
            products = {name: own[..., None] for name, own in self.curves.items()}
            self.beyond = Extrapolation.of(products, folds_modes)
            limit = limit + self.beyond.added(p["ea"], p["aa"])
        self.size = math.sqrt(max(0, self.sizes[1].mean() + self.size_limit.added))
        self.divisor = self.spread.divisor(np.sqrt(peak_of(p["ee"][:-1])))
        self.errors = self._roots(limit)
        self.own = self._roots(p["tt"])
        self.change = abs(self._roots(p["ee"] + 2 * p["et"] + p["tt"], p["ee"]) - self._roots(p["ee"]))
        if plan.doublings:
            doubt = self.beyond.doubt(self.curves["ea"][..., None], self.curves["aa"][..., None]) * weights
            self.mesh_doubt = _doubt_of_root(self.errors**2, self._roots(doubt, p["ee"]) ** 2)
            # Modes that the step does not follow add noise to the change, but leave the mean as it is.
            noise = np.std(self._weights @ (2 * terms[1] + terms[2])) / math.sqrt(plan.paths)
            is_rough = self.own > SMALL_SHARE * self.errors
            self.change = np.maximum(
                self.change - is_rough * self.errors * share(noise, self.squares.mean()), 0
            )
        # Two levels can err alike at a jump in t, so their difference does not bound what they miss of it.
        halvings, missed = (0, 0) if plan.stated else resolving_halvings(cell)
        self.missed = missed * 2.0 ** (halvings - plan.halvings) / 4

    def _roots(self, parts: np.ndarray, leading: np.ndarray | None = None) -> np.ndarray:
        """Turn a mean square, as parts [sample, field, half of the paths], into an array of errors."""
        peaks = peak_of(parts[:-1], None if leading is None else leading[:-1])
        squares = np.maximum([self._weights @ parts[-1].sum(axis=-1), *peaks], 0)
        return share(np.sqrt(squares), np.array([1, *self.divisor]))

    def _over_allowed(self, doubts: np.ndarray, allowed: float) -> np.ndarray:
        """Divide by that share of the errors, or by round-off where that is more."""
        errors = np.array([self.errors[0], *[self.errors[1:].max()] * len(self.divisor)])
        floors = RESOLUTION * np.array([self.size, *share(self.spread.size, self.divisor)])
        # Of a study in space, only the last time is reported.
        counts = (np.arange(len(errors)) == 0) | (not self.plan.is_of_space)
        return share(np.where(counts, doubts, 0), np.maximum(allowed * errors, floors))

    @property
    def is_unresolved(self) -> bool:
        """Tell whether the scheme is nearer to the reference than the coarser reference is.

        Without noise, the reference would soon reach round-off.
        """
        return bool(self.cell.sigma and not self.plan.is_of_space and (self.errors <= self.own).all())

    @property
    def step_doubt(self) -> np.ndarray:
        """Rough paths converge slowly, so the last halving's change is not all that is left."""
        if self.is_unresolved:
            return self.own
        return np.asarray(
            self.change * np.where(self._over_allowed(self.own, SMALL_SHARE) > 1, LEFT_OF_ORDER_HALF, 1)
        )

    def step_excess(self, allowed_doubt: float = SMALL_DOUBT) -> float:
        """Return the factor by which the reference's step is too inexact.

        A finer mesh has modes that no affordable step follows path by path. Then the error must hold still.
        """
        excess = self._over_allowed(self.own, SMALL_SHARE)
        if self.is_unresolved:
            excess = np.minimum(
                excess, share(self.own, _UNRESOLVED * np.append(self.size, np.ones(len(self.divisor))))
            )
        if self.plan.doublings:
            moved = self._over_allowed(self.step_doubt, allowed_doubt)
            excess = np.minimum(excess, np.maximum(moved, self._over_allowed(self.own, _MOST_OWN)))
        return float(excess.max())

    @property
    def missed_excess(self) -> float:
        return float(
            self._over_allowed(
                self.missed * np.array([self.size, *np.ones(len(self.divisor))]), SMALL_SHARE
            ).max()
        )

    def mesh_excess(self, allowed_doubt: float = SMALL_DOUBT) -> float:
        return float(self._over_allowed(self.mesh_doubt, allowed_doubt).max())

    @property
    def mesh_ratio(self) -> float:
        """Return ‖u − u′‖²/‖u′ − u″‖² where that is largest, among the differences that count."""
        last, before = (self._roots(self.parts[name]) for name in ("aa", "bb"))
        return float(
            np.max(share(last, before) ** 2, where=self._over_allowed(last, 2 * SMALL_DOUBT) > 1, initial=0)
        )

    def _relative_variance(self, f: int) -> float:
        """Add the relative variances of one path's squared error and squared spread, each at its peak."""
        offset = self.spread.offset[f]
        peak = {name: curve[np.argmax(self.curves["ee"][:-1, f]), f] for name, curve in self.curves.items()}
        own = {name: curve[self.spread.sample[f], f] for name, curve in self.curves.items()}
        square = own["second second"] - 4 * offset * own["first second"] + 4 * offset**2 * own["first first"]
        # The spread is taken from a sampled mean, which varies at most as the mean at one time does.
        first, first_squared = (self.curves[name][:-1, f] for name in ("first", "first first"))
        deviation = np.sqrt(np.maximum(first_squared - first**2, 0)).mean()
        of_mean = (2 * (own["first"] / self.volume - offset) * deviation) ** 2
        of_spread = square - (own["second"] - 2 * offset * own["first"]) ** 2 + of_mean
        variances = np.array([peak["ee ee"] - peak["ee"] ** 2, of_spread])
        relative = share(np.maximum(variances, 0), np.array([peak["ee"] ** 2, self.spread.spread[f] ** 4]))
        return float(
            np.nansum(relative, where=np.isfinite(relative)) * self.plan.paths / max(self.plan.paths - 1, 1)
        )

    def _parts_of_error(self) -> dict[str, float]:
        p = self.parts
        against = np.array([self.size, *np.ones(len(self.divisor))])
        squares = p["ee"] - 2 * p["es"] + p["ss"], p["ss"] + self.beyond.added(p["sa"], p["aa"])
        time, space = (float(share(self._roots(own), against).max()) for own in squares)
        last, before = (share(self._roots(p[name]), against).max() for name in ("aa", "bb"))
        return {"time_part": time, "space_part": space, "mesh_order": float(np.log2(before / last))}

    def _unseen(self) -> np.ndarray:
        """Return what paths that part from their reference, and were not met, may add to each squared error.

        Such a path is as far off as two paths are apart, unless no error can be amplified that much.
        """
        apart = share(self.curves["dd dd"], self.curves["dd"])
        # A study in space compares the nodes, and what interpolation loses between them cannot grow.
        error = self.errors[0] if self.plan.is_of_space else self.errors[1:].max() * self.divisor
        amplified = (self.amplification * error) ** 2
        last, largest = (np.minimum(own, amplified) for own in (apart[-1], apart[:-1].max(axis=0)))
        return (
            np.append(self._weights @ last, share(largest, self.divisor**2)) * UNSEEN_PATHS / self.plan.paths
        )

    @np.errstate(all="ignore")
    def median(self) -> tuple[Estimate, float]:
        """Return the last time's median error, and the factor by which the reference is too inexact."""
        ee, et, tt = self._products
        errors = np.sort(np.sqrt(ee))
        squares = np.maximum([ee, ee + 2 * et + tt, tt], 0)
        value, moved, own = np.median(np.sqrt(squares), axis=1)
        doubt = LEFT_OF_ORDER_HALF * abs(moved - value)
        factor = 1.0
        if self.plan.doublings:
            # Finer meshes are taken to add the same share as they add to the mean square.
            factor, of_mesh = share(np.array([self.errors[0], self.mesh_doubt[0]]), np.sqrt(ee.mean()))
            doubt = math.hypot(doubt, of_mesh * value)
        size = float(np.sqrt(np.median(self.sizes[1])))
        allowed = max((_MOST_OWN if self.plan.doublings else SMALL_SHARE) * value, RESOLUTION * size)
        if self.is_unresolved:
            allowed, doubt = max(allowed, _UNRESOLVED * size), own
        sampling = error_of_median(errors) if self.cell.is_random else 0.0
        return Estimate(value * factor, sampling * factor, doubt), float(share(own, np.array(allowed)))

    def _weak(self, relative_variance: float) -> Estimate:
        errors = self.sizes[0] - self.sizes[1]
        paths = self.plan.paths
        variance = np.maximum(0.0, (1 + relative_variance) * abs(errors).mean() ** 2 - errors.mean() ** 2)
        unseen = unseen_shift(self.sizes[1], errors, self.amplification)
        of_step = np.mean(self.sizes[1] - self.sizes[2])
        of_jump = 2 * self.missed * self.size**2
        return Estimate(
            errors.mean() - self.size_limit.added,
            math.hypot(math.sqrt(variance / paths), unseen),
            math.hypot(of_step, self.size_limit.doubt, of_jump),
        )

    def estimates(self, variances: np.ndarray) -> ErrorEstimates:
        """Give the errors, with what the paths and the reference's step and mesh leave in doubt.

        `variances` are the relative ones of the last time's squared error and of the size of its weak error.
        """
        paths = self.plan.paths
        errors = self.errors
        unseen = self._unseen()
        doubts = np.hypot(self.step_doubt, self.mesh_doubt)
        sampling = errors[0] * math.sqrt(variances[0] / paths) / 2
        strong = Estimate(errors[0], sampling, math.hypot(doubts[0], self.missed * self.size), unseen[0])
        # The tail is fitted at the last time, and widens the interval at the peak alike.
        squares = share(self.squares, self.squares.mean())
        widening = variances[0] / squares.var() if squares.var() > 0 else 1.0 if paths > 1 else variances[0]
        between_looks = np.sqrt(errors[1:] ** 2 + share(self.unseen_rise, self.divisor**2)) - errors[1:]
        widening = widening if self.cell.is_random else 0.0
        # The reference's nodes integrate an interpolant's error to the fourth order.
        of_quadrature = 16.0**-self.plan.doublings / 2 if self.plan.doublings else 0.0
        by_field = [
            Estimate(
                error,
                error * math.sqrt(widening * self._relative_variance(f) / paths) / 2,
                math.hypot(doubts[1 + f], self.missed, between_looks[f] / INTERVAL, of_quadrature * error),
                unseen[1 + f],
            )
            for f, error in enumerate(errors[1:])
        ]
        parts = self._parts_of_error() if self.plan.doublings else {}
        return ErrorEstimates(
            strong, self._weak(variances[1]), _largest(by_field), self.size, NO_NOTES, **parts
        )


def _largest(errors: list[Estimate]) -> Estimate:
    """Return the largest of several errors, with an interval that reaches as far as any of theirs."""
    largest = max(errors, key=lambda own: own.value)
    furthest = max(errors, key=lambda own: own.upper)
    if not furthest.upper > largest.upper:
        return largest
    return largest._replace(
        sampling=max(largest.sampling, furthest.sampling),
        doubt=max(largest.doubt, furthest.doubt),
        unseen=max(largest.unseen, furthest.unseen),
    )
