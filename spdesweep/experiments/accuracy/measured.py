"""The records of all batches of one plan, pooled into errors and into what the reference leaves in doubt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.comparison import Plan, resolving_halvings
from spdesweep.experiments.accuracy.extrapolation import Extrapolation, Limit, limit_of_mean
from spdesweep.experiments.accuracy.spread import RESOLUTION, peak_of, share, spread_of
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Cell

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


class ErrorEstimates(NamedTuple):
    strong_error: float = math.nan
    strong_error_se: float = math.nan
    weak_error: float = math.nan
    weak_error_se: float = math.nan
    reference_norm: float = math.nan
    relative_error: float = math.nan
    relative_error_se: float = math.nan
    note: str = ""
    # For the equation: the errors of the step and of the mesh alone, each the larger of the two that count,
    # and the order at which the references' meshes drew together.
    time_part: float = math.nan
    space_part: float = math.nan
    mesh_order: float = math.nan


def _doubt_of_root(square: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    return share(doubt, np.sqrt(square) + np.sqrt(square + doubt))


class Measured:
    """Each array of errors has the last time's first, and then the largest relative one of each field."""

    @np.errstate(all="ignore")
    def __init__(self, cell: Cell, plan: Plan, rows: Sequence[Record]) -> None:
        self.cell, self.plan, names = cell, plan, rows[0]["names"].tolist()
        self.sizes = np.concatenate([row["sizes"] for row in rows], axis=-1)
        halves = np.sum([row["sums"] for row in rows], axis=0)[..., : plan.paths] / plan.paths
        self.parts, weights = (
            dict(zip(names, halves, strict=True)),
            np.bincount(np.arange(plan.paths) % 2) / plan.paths,
        )
        self.curves = {name: own.sum(axis=-1) for name, own in self.parts.items()}
        self.spread = spread_of(cell, rows[0]["centre"], self.parts["first"], self.parts["second"], weights)
        self._weights, terms = (
            np.square(cell.scales.units),
            np.concatenate([row["terms"] for row in rows], axis=-1),
        )
        self.squares, p = self._weights @ terms[0], self.parts
        if np.isnan(self.squares).any():
            p["ee"] *= np.nan
        for name in names[: len(terms)]:
            # Every mesh starts from the same data, which only interpolation would tell apart.
            p[name][0] = 0
        self.size_limit, self.mesh_doubt, limit = Limit(), np.zeros(1 + len(self._weights)), p["ee"]
        if plan.doublings:
            self.size_limit = limit_of_mean(self.sizes[[1, 3, 4]])
            self.beyond = Extrapolation.of({name: own[..., None] for name, own in self.curves.items()})
            limit = limit + self.beyond.added(p["ea"], p["aa"])
        self.size = math.sqrt(max(0, self.sizes[1].mean() + self.size_limit.added))
        self.divisor = self.spread.divisor(np.sqrt(peak_of(p["ee"])))
        self.errors, self.own = self._roots(limit), self._roots(p["tt"])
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
        self.worst = int(np.argmax(self.errors[1:]))
        # Two levels can err alike at a jump in t, so their difference does not bound what they miss of it.
        halvings, missed = resolving_halvings(cell)
        self.missed = missed * 2.0 ** (halvings - plan.halvings) / 4

    def _roots(self, parts: np.ndarray, leading: np.ndarray | None = None) -> np.ndarray:
        """Turn a mean square, as parts [sample, field, half of the paths], into an array of errors."""
        squares = np.maximum([self._weights @ parts[-1].sum(axis=-1), *peak_of(parts, leading)], 0)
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

    def _relative_variance(self) -> float:
        """Add the relative variances of one path's squared error and squared spread, each at its peak."""
        f, offset = self.worst, self.spread.offset[self.worst]
        peak = {name: curve[np.argmax(self.curves["ee"][:, f]), f] for name, curve in self.curves.items()}
        own = {name: curve[self.spread.sample[f], f] for name, curve in self.curves.items()}
        square = own["second second"] - 4 * offset * own["first second"] + 4 * offset**2 * own["first first"]
        variances = np.array(
            [peak["ee ee"] - peak["ee"] ** 2, square - (own["second"] - 2 * offset * own["first"]) ** 2]
        )
        relative = share(np.maximum(variances, 0), np.array([peak["ee"] ** 2, self.spread.spread[f] ** 4]))
        return float(
            np.nansum(relative, where=np.isfinite(relative)) * self.plan.paths / max(self.plan.paths - 1, 1)
        )

    def _parts_of_error(self) -> dict[str, float]:
        p, against = self.parts, np.array([self.size, *np.ones(len(self.divisor))])
        squares = p["ee"] - 2 * p["es"] + p["ss"], p["ss"] + self.beyond.added(p["sa"], p["aa"])
        time, space = (float(share(self._roots(own), against).max()) for own in squares)
        last, before = (share(self._roots(p[name]), against).max() for name in ("aa", "bb"))
        return {"time_part": time, "space_part": space, "mesh_order": float(np.log2(before / last))}

    def estimates(self, variances: np.ndarray) -> ErrorEstimates:
        """What the reference's step and mesh leave in doubt is added to the standard errors.

        `variances` are the relative ones of the last time's squared error and of the size of its weak error.
        """
        paths, missed, weak = self.plan.paths, self.missed * self.size, self.sizes[0] - self.sizes[1]
        weak_variance = max(0.0, (1 + variances[1]) * abs(weak).mean() ** 2 - weak.mean() ** 2)
        error, relative, doubts = (
            self.errors[0],
            self.errors[1 + self.worst],
            np.hypot(self.step_doubt, self.mesh_doubt),
        )
        # The tail is fitted at the last time, and widens the interval at the peak alike.
        squares = share(self.squares, self.squares.mean())
        widening = variances[0] / squares.var() if squares.var() > 0 else 1.0 if paths > 1 else variances[0]
        weak_doubts = np.mean(self.sizes[1] - self.sizes[2]), self.size_limit.doubt, 2 * self.size * missed
        return ErrorEstimates(
            error,
            math.hypot(error * math.sqrt(variances[0] / paths) / 2, doubts[0], missed),
            weak.mean() - self.size_limit.added,
            math.hypot(math.sqrt(weak_variance / paths), *weak_doubts),
            self.size,
            relative,
            math.hypot(
                relative * math.sqrt(widening * self._relative_variance() / paths) / 2,
                doubts[1 + self.worst],
                self.missed,
            ),
            "",
            **(self._parts_of_error() if self.plan.doublings else {}),
        )
