"""Cells beside a reference on the same Brownian path, and the choice of that reference."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.protocol import Experiment, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.model.forcing import resolution_of_forcing
from spdesweep.model.semidiscrete import system_of
from spdesweep.symbolic.expressions import Expr
from spdesweep.version import NUMERICS_VERSION

FIRST_HALVINGS, _LEAST_LIMIT, _MOST_HALVINGS_AT_ONCE, _DEEPEST_LEVEL = 4, 256, 5, 31
_BATCH_NODE_STEPS, _SMALLEST_BATCH = 1e8, 32

# What a comparison records of each path at the last time, where U* and U** are the reference and that of
# twice its step: ‖U − U*‖², ‖U − U**‖², ‖U* − U**‖², ‖U‖² − ‖U*‖², ‖U‖² − ‖U**‖² and ‖U*‖².
TERMS = ("squares", "coarse_squares", "own_squares", "weak", "coarse_weak", "size")
# What it sums over the even and over the odd paths, for each sample and field and in the field's own unit:
# the first three of those, the integrals of U* − c and of its square for a fixed c, and the products that
# give their variances.
SUMS = (*TERMS[:3], "first", "second", "squares squares", "first first", "first second", "second second")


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
    """Some paths of cells of one problem, beside a reference that takes 2^level steps to the time `span`.

    Each member's step is that of the reference times a power of two, so the reference meets all its times.
    """

    span: float
    level: int
    paths: range
    members: tuple[ComparedCell, ...] = ()

    kind = "errors"

    def member_key(self, cell: Cell, observable: Expr | None = None) -> str:
        """Return the key of a member's errors, or of an observable's. It does not depend on other members."""
        own = cell.sigma, cell.method.identity, cell.dt, cell.dx, cell.steps, cell.samples, cell.seed
        reference = self.span, self.level, self.paths
        return digest_of(self.kind, cell.problem.digest, own, reference, observable, NUMERICS_VERSION)

    def cells(self, cell: Cell) -> list[Cell]:
        """List the members, given any cell of their problem."""
        return [replace(cell, **member._asdict()) for member in self.members]

    def record_keys(self, cell: Cell) -> list[str]:
        return [
            self.member_key(member, own) for member in self.cells(cell) for own in (None, *cell.observables)
        ]

    def key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.accuracy.coupled_run import CoupledPathRun

        return CoupledPathRun(cell, self)


def reference_of(cell: Cell, dt: float) -> Cell:
    """Return the cell of the reference solution: θ = ½, with Milstein's term where that can be added.

    θ = ½ has order 2 in the drift and is stable at any step.
    """
    noise = cell.problem.noise
    is_milstein = cell.sigma and not (noise.is_additive or noise.is_conservative or noise.crossings)
    return replace(cell, scheme="theta_milstein" if is_milstein else "theta_maruyama", theta=0.5, dt=dt)


class Plan(NamedTuple):
    """The reference's step is the cell's, halved so many times. It is taken along so many paths."""

    halvings: int
    paths: int


def resolving_halvings(cell: Cell) -> tuple[float, float]:
    """Return the halvings of a cell's step that resolve the forcing, and the share of a jump they miss."""
    level, missed = resolution_of_forcing(system_of(cell.problem, cell.grid), cell.steps * cell.dt)
    return level - math.log2(cell.steps), missed


def first_halvings(cell: Cell) -> float:
    """Start with a reference whose coarser partner resolves the forcing: two that miss it would agree."""
    needed = resolving_halvings(cell)[0] + 1
    return max(FIRST_HALVINGS, math.ceil(needed - 1e-9)) if needed < math.inf else needed


def most_halvings(cell: Cell, limits: Limits) -> int:
    most = math.floor(math.log2(max(10 * limits.steps / cell.steps, _LEAST_LIMIT)))
    return max(FIRST_HALVINGS, min(most, _DEEPEST_LEVEL - (cell.steps - 1).bit_length()))


def finer(cell: Cell, plan: Plan, most: int, excess: float) -> Plan:
    """Choose the reference whose own error should have fallen by the factor `excess`."""
    is_milstein = reference_of(cell, 1).method.has_milstein_term
    has_order_one = cell.problem.noise.is_additive or not cell.sigma or is_milstein
    halvings = math.log2(excess) * (1 if has_order_one else 2) if excess < math.inf else 2
    return plan._replace(
        halvings=min(most, plan.halvings + min(math.ceil(halvings + 0.2), _MOST_HALVINGS_AT_ONCE))
    )


def comparisons(cell: Cell, plan: Plan) -> list[Comparison]:
    """Cut a plan into batches.

    Steps that differ by a power of two get one `span`, and so one Brownian path.
    """
    (halvings, paths), doublings = plan, (cell.steps - 1).bit_length()
    span, work = float(f"{cell.dt * 2**doublings:.10g}"), paths * cell.unknowns * 2 ** (doublings + halvings)
    count = math.ceil(min(work / _BATCH_NODE_STEPS, paths / _SMALLEST_BATCH))
    return [
        Comparison(span, doublings + halvings, range(i * paths // count, (i + 1) * paths // count))
        for i in range(count)
    ]
