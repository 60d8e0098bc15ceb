"""A cell's errors against a reference on the same Brownian path, which is refined until it hardly counts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.protocol import Experiment, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.version import NUMERICS_VERSION

# The reference's distance from that of twice its step, as a share of the error that is reported.
_SMALL_SHARE = 0.15
# Of the solution's size. The solver's own tolerance, summed over the steps, comes near it.
RESOLUTION = 1e-7
_FIRST_REFINEMENT, _LEAST_LIMIT, _MOST_LEVELS_AT_ONCE, _DEEPEST_LEVEL = 16, 256, 5, 31
_BATCH_NODE_STEPS, _SMALLEST_BATCH = 1e8, 32

# What a comparison sums over the paths. The weak error of a path is ‖U‖² − ‖U*‖².
SUMS = ("squares", "fourths", "coarse_squares", "own_squares", "weak", "weak_squares", "coarse_weak", "size")


class ComparedCell(NamedTuple):
    scheme: str
    theta: float
    dt: float
    steps: int

    @classmethod
    def of(cls, cell: Cell) -> "ComparedCell":
        return cls(cell.scheme, cell.theta, cell.dt, cell.steps)


@dataclass(frozen=True)
class Comparison(Experiment):
    """Some paths of cells of one problem, beside a reference that takes 2^level steps to `end`."""

    end: float
    level: int
    paths: range
    members: tuple[ComparedCell, ...] = ()

    kind = "errors"

    def member_key(self, cell: Cell) -> str:
        """Return the key of one member's result, which does not depend on the other members."""
        own = cell.sigma, cell.method.identity, cell.dt, cell.dx, cell.steps, cell.seed
        return digest_of(
            "errors", cell.problem.digest, own, self.end, self.level, self.paths, NUMERICS_VERSION
        )

    def cells(self, cell: Cell) -> list[Cell]:
        """List the members, given any cell of their problem."""
        return [replace(cell, **member._asdict()) for member in self.members]

    def record_keys(self, cell: Cell) -> list[str]:
        return list(map(self.member_key, self.cells(cell)))

    def key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.accuracy.coupled_run import CoupledPathRun

        return CoupledPathRun(cell, self)


class ErrorEstimates(NamedTuple):
    strong_error: float = math.nan
    strong_error_se: float = math.nan
    weak_error: float = math.nan
    weak_error_se: float = math.nan
    reference_norm: float = math.nan
    note: str = ""


def reference_of(cell: Cell, dt: float) -> Cell:
    """Return the cell of the reference solution: θ = ½, with Milstein's term where that can be added.

    θ = ½ has order 2 in the drift and is stable at any step.
    """
    noise = cell.problem.noise
    is_milstein = cell.sigma and not (noise.is_additive or noise.is_conservative or noise.crossings)
    return replace(cell, scheme="theta_milstein" if is_milstein else "theta_maruyama", theta=0.5, dt=dt)


def first_level(cell: Cell, end: float) -> int:
    return max(1, math.ceil(math.log2(_FIRST_REFINEMENT * end / cell.dt) - 1e-9))


def last_level(cell: Cell, end: float, limits: Limits) -> int:
    most = max(10 * limits.steps, _LEAST_LIMIT * cell.steps) * end / (cell.steps * cell.dt)
    return min(_DEEPEST_LEVEL, max(first_level(cell, end), math.floor(math.log2(most))))


def comparisons(cell: Cell, end: float, level: int) -> list[Comparison]:
    count = math.ceil(
        min(cell.paths * cell.unknowns * 2**level / _BATCH_NODE_STEPS, cell.paths / _SMALLEST_BATCH)
    )
    return [
        Comparison(end, level, range(i * cell.paths // count, (i + 1) * cell.paths // count))
        for i in range(count)
    ]


def _error_of_mean(mean: float, mean_square: float, paths: int) -> float:
    return math.sqrt(max(0.0, mean_square - mean**2) / (paths - 1)) if paths > 1 else math.nan


def assess(cell: Cell, rows: Sequence[Mapping[str, Any]], level: int, last: int) -> ErrorEstimates | int:
    """Return the errors, or the reference level to try next.

    What the last halving of the reference's step changed is added to their standard errors.
    """
    if any(row["has_failed"] for row in rows):
        return ErrorEstimates(note="There is no error: a path failed on the reference's Brownian path.")
    mean = dict(zip(SUMS, np.sum([row["sums"] for row in rows], axis=0) / cell.paths, strict=True))
    error, own, size = (math.sqrt(mean[name]) for name in ("squares", "own_squares", "size"))
    allowed = max(_SMALL_SHARE * error, RESOLUTION * size)
    if own <= allowed:
        sampling = _error_of_mean(mean["squares"], mean["fourths"], cell.paths) / (2 * error or 1)
        weak_sampling = _error_of_mean(mean["weak"], mean["weak_squares"], cell.paths)
        strong_se = math.hypot(sampling, error - math.sqrt(mean["coarse_squares"]))
        return ErrorEstimates(
            error,
            strong_se,
            mean["weak"],
            math.hypot(weak_sampling, mean["weak"] - mean["coarse_weak"]),
            size,
        )
    if level >= last:
        found = (
            "still fails" if math.isnan(own) else f"still moves by {own:.2g}, beside an error of {error:.2g}"
        )
        remedy = "Raise max_steps, or shorten t_end."
        return ErrorEstimates(
            note=f"There is no error: after {2**level:,} steps the reference {found}. {remedy}"
        )
    has_order_one = (
        cell.problem.noise.is_additive or not cell.sigma or reference_of(cell, 1).method.has_milstein_term
    )
    halvings = math.log2(own / allowed) * (1 if has_order_one else 2) if own < math.inf and allowed else 2
    return min(last, level + min(math.ceil(halvings + 0.2), _MOST_LEVELS_AT_ONCE))
