"""A cell's errors against a reference on the same Brownian path, which is refined until it hardly counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.findings import rounded_up
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.linear_means import ROUND_OFF
from spdesweep.experiments.protocol import Experiment, Record, Run
from spdesweep.experiments.tails import HEAVY_TAIL_NOTE, may_be_heavy, paths_for_interval, relative_variances
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.model.forcing import resolution_of_forcing
from spdesweep.model.semidiscrete import system_of
from spdesweep.version import NUMERICS_VERSION

# The reference's distance from that of twice its step, as a share of the error that is reported.
_SMALL_SHARE = 0.15
# Of the solution's size. The solver's own tolerance, summed over the steps, comes near it.
RESOLUTION = 1e-7
_FIRST_REFINEMENT, _LEAST_LIMIT, _MOST_LEVELS_AT_ONCE, _DEEPEST_LEVEL = 16, 256, 5, 31
_BATCH_NODE_STEPS, _SMALLEST_BATCH = 1e8, 32

# What a comparison records of each path, where U* and U** are the reference and that of twice its step:
# ‖U − U*‖², ‖U − U**‖², ‖U* − U**‖², ‖U‖² − ‖U*‖², ‖U‖² − ‖U**‖² and ‖U*‖².
TERMS = ("squares", "coarse_squares", "own_squares", "weak", "coarse_weak", "size")
# With light tails, fewer paths than this give what interval they can.
_FEWEST_PATHS_TO_DOUBT = 64
# A fit on few paths overstates the number that is needed, but hardly by more than this factor.
_HOPELESS = 30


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


class Plan(NamedTuple):
    """The reference takes 2^level steps, along so many paths."""

    level: int
    paths: int


def _forcing_resolution(cell: Cell, end: float) -> tuple[float, float]:
    return resolution_of_forcing(system_of(cell.problem, cell.grid), end)


def level_for_step(cell: Cell, end: float) -> int:
    return max(1, math.ceil(math.log2(_FIRST_REFINEMENT * end / cell.dt) - 1e-9))


def first_plan(cell: Cell, end: float, limits: Limits) -> Plan | ErrorEstimates:
    """Start with a reference whose coarser partner resolves the forcing: two that miss it would agree."""
    level = max(level_for_step(cell, end), _forcing_resolution(cell, end)[0] + 1)
    if level <= last_level(cell, end, limits):
        return Plan(int(level), cell.paths)
    remedy = (
        f"Raise max_steps to about {rounded_up(2**level / 5):,}." if level < math.inf else "Shorten t_end."
    )
    return ErrorEstimates(note=f"There is no error: no reference resolves the terms in t. {remedy}")


def last_level(cell: Cell, end: float, limits: Limits) -> int:
    most = max(10 * limits.steps, _LEAST_LIMIT * cell.steps) * end / (cell.steps * cell.dt)
    return min(_DEEPEST_LEVEL, max(level_for_step(cell, end), math.floor(math.log2(most))))


def comparisons(cell: Cell, end: float, plan: Plan) -> list[Comparison]:
    level, paths = plan
    count = math.ceil(min(paths * cell.unknowns * 2**level / _BATCH_NODE_STEPS, paths / _SMALLEST_BATCH))
    return [Comparison(end, level, range(i * paths // count, (i + 1) * paths // count)) for i in range(count)]


def exact_estimates(cell: Cell, moments: np.ndarray) -> ErrorEstimates:
    """Turn a linear problem's `CoupledMoments` into errors, whose only doubt is round-off."""
    scheme, cross, exact = moments.tolist()
    doubt = (1e-12 + 2e-15 * cell.steps * (1 + abs(cell.spectrum).max())) * max(scheme, exact)
    error = math.sqrt(max(scheme - 2 * cross + exact, 0))
    strong_se = doubt / (error + math.sqrt(doubt) or 1) + ROUND_OFF * error
    return ErrorEstimates(error, strong_se, scheme - exact, doubt, math.sqrt(exact))


def _finer(cell: Cell, plan: Plan, last: int, excess: float) -> Plan:
    """Choose the level at which the reference's own error should have fallen by the factor `excess`."""
    is_milstein = reference_of(cell, 1).method.has_milstein_term
    has_order_one = cell.problem.noise.is_additive or not cell.sigma or is_milstein
    halvings = math.log2(excess) * (1 if has_order_one else 2) if excess < math.inf else 2
    return plan._replace(level=min(last, plan.level + min(math.ceil(halvings + 0.2), _MOST_LEVELS_AT_ONCE)))


@np.errstate(all="ignore")
def assess(
    cell: Cell, rows: Sequence[Record], end: float, plan: Plan, limits: Limits, lipschitz: float
) -> ErrorEstimates | Plan:
    """Return the errors, or the reference to try next.

    What the last halving of the reference's step changed is added to their standard errors.
    """
    terms = dict(zip(TERMS, np.concatenate([row["terms"] for row in rows], axis=1), strict=True))
    mean, last = {name: float(values.mean()) for name, values in terms.items()}, last_level(cell, end, limits)
    error, own, size = (math.sqrt(mean[name]) for name in ("squares", "own_squares", "size"))
    # Two levels can err alike at a jump in t, so their difference does not bound what they miss of it.
    level, missed = _forcing_resolution(cell, end)
    missed *= 2.0 ** (level - plan.level) * size / 4
    allowed = max(_SMALL_SHARE * error, RESOLUTION * size)
    if plan.level < last and not np.maximum(own, missed) <= allowed:
        return _finer(cell, plan, last, float(np.divide(np.maximum(own, missed), allowed)))
    if not own <= allowed:
        found = (
            "still fails" if math.isnan(own) else f"still moves by {own:.2g}, beside an error of {error:.2g}"
        )
        remedy = "Raise max_steps, or shorten t_end."
        return ErrorEstimates(
            note=f"There is no error: after {2**plan.level:,} steps the reference {found}. {remedy}"
        )
    is_heavy, sizes = may_be_heavy(lipschitz, end), abs(terms["weak"])
    variances = relative_variances(np.array([terms["squares"], sizes, terms["size"]]))[int(is_heavy)]
    needed = paths_for_interval(variances.max())
    if needed > plan.paths and (is_heavy or plan.paths >= _FEWEST_PATHS_TO_DOUBT):
        if plan.paths < limits.paths and (
            needed < _HOPELESS * limits.paths or plan.paths < _FEWEST_PATHS_TO_DOUBT
        ):
            return plan._replace(paths=min(limits.paths, max(4 * plan.paths, _FEWEST_PATHS_TO_DOUBT)))
        return ErrorEstimates(
            note=HEAVY_TAIL_NOTE.format(what="error", remedy="Shorten t_end, or raise paths.")
        )
    weak_variance = max(0.0, (1 + variances[1]) * sizes.mean() ** 2 - mean["weak"] ** 2)
    return ErrorEstimates(
        error,
        math.hypot(
            error * math.sqrt(variances[0] / plan.paths) / 2,
            error - math.sqrt(mean["coarse_squares"]),
            missed,
        ),
        mean["weak"],
        math.hypot(
            math.sqrt(weak_variance / plan.paths), mean["weak"] - mean["coarse_weak"], 2 * size * missed
        ),
        size,
    )
