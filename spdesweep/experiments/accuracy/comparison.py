"""Cells beside a reference on the same Brownian path, and the choice of that reference."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.protocol import Experiment, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.model.continuum import has_rough_noise
from spdesweep.model.forcing import resolution_of_forcing
from spdesweep.model.point_model import point_model_of
from spdesweep.model.semidiscrete import system_of
from spdesweep.reasons import NO_NOTES, Lack, Notes, because
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.scheme import Scheme
from spdesweep.space.grid import Grid, lattice_width
from spdesweep.space.kernels import is_singular
from spdesweep.symbolic.expressions import Expr, T, nodes
from spdesweep.version import NUMERICS_VERSION

FIRST_HALVINGS = 4
_LEAST_LIMIT = 256
_MOST_HALVINGS_AT_ONCE = 5
_DEEPEST_LEVEL = 31
_BATCH_NODE_STEPS = 1e8
_SMALLEST_BATCH = 32

# A reference for the equation has at most so many nodes, and so many node steps for each of `max_steps`.
_MOST_NODES = 2**18
_NODE_STEPS_A_STEP = 2500
_LEAST_NODE_STEPS = 2.5e8
LEAST_DOUBLINGS = 2
_SPACE_STUDY_STEPS = 16
# The share of the window within which every wave of a reference must be damped.
_LONGEST_MEMORY = 1 / 64
# The differences of solutions on one mesh. The reference is u; the solution of the cell's own system
# of SDEs is U*; and u′ and u″ are on the meshes of twice and four times the reference's Δx.
#   e: U − u     t: what doubling the reference's step adds to e     a: u − u′     b: u′ − u″     s: U* − u
PRODUCTS = ("ee", "et", "tt")
PRODUCTS_IN_SPACE = ("ea", "eb", "aa", "ab", "bb", "es", "ss", "sa")
# The integrals of u − c and of its square for a fixed c, and the products that give their variances.
MOMENTS = ("first", "second", "first first", "first second", "second second")
# The squared distance between the references of two paths, and its square.
DISTANCES = ("dd", "dd dd")
# The solutions beside a member, as the doublings that their mesh lacks and their step's multiple.
FINE = (0, 1)
COARSE = (0, 2)
HALF = (1, 1)
QUARTER = (2, 1)


class ComparedCell(NamedTuple):
    scheme: Scheme
    theta: float
    dt: float
    steps: int

    @classmethod
    def of(cls, cell: Cell) -> "ComparedCell":
        return cls(cell.scheme, cell.theta, cell.dt, cell.steps)


class Stated(NamedTuple):
    """A reference that the config states, for one cell."""

    scheme: Scheme
    theta: float
    dt: float
    dx: float
    # The intervals of the Brownian path in one of its steps.
    length: int

    def cell(self, like: Cell) -> Cell:
        return replace(like, scheme=self.scheme, theta=self.theta, dt=self.dt, dx=self.dx, steps=0)


@dataclass(frozen=True)
class Comparison(Experiment):
    """Some paths of cells of one problem, beside a reference that takes 2^level steps to the time `span`.

    Each member's step is that of the reference times a power of two, so the reference meets all its times.
    Beside a `stated` reference, 2^level counts intervals of which every step is a whole number.
    """

    span: float
    level: int
    paths: range
    members: tuple[ComparedCell, ...] = ()
    # How often the reference's Δx is the cell's, halved.
    doublings: int = 0
    # The one member is not stepped: U* stands in its place.
    is_of_space: bool = False
    stated: Stated | None = None

    kind = "errors"

    def member_key(self, cell: Cell, observable: Expr | None = None) -> str:
        """Return the key of a member's errors, or of an observable's. It does not depend on other members."""
        own = cell.sigma, cell.method.identity, cell.dt, cell.dx, cell.steps, cell.seed, cell.stop_when
        reference = self.span, self.level, self.paths, self.doublings, self.is_of_space
        stated = self.stated and (self.stated.cell(cell).method.identity, self.stated.dt, self.stated.dx)
        return digest_of(self.kind, cell.problem.digest, own, reference, stated, observable, NUMERICS_VERSION)

    def cells(self, cell: Cell) -> list[Cell]:
        """List the members, given any cell of their problem."""
        cell = replace(cell, observables=()) if self.is_of_space else cell
        return [replace(cell, **member._asdict()) for member in self.members]

    def record_keys(self, cell: Cell) -> list[str]:
        return [
            self.member_key(member, own) for member in self.cells(cell) for own in (None, *member.observables)
        ]

    def key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.accuracy.coupled_run import CoupledPathRun

        return CoupledPathRun(cell, self)


def reference_of(cell: Cell, dt: float, is_of_equation: bool = False) -> Cell:
    """Return the cell of the reference solution: θ = ½, with Milstein's term where that can be added.

    θ = ½ has order 2 in the drift and is stable at any step. Under rough noise Milstein's term grows as the
    mesh is refined at a fixed step, so a reference for the equation leaves it out.
    """
    noise = cell.problem.noise
    is_milstein = cell.sigma and noise.is_nodewise and not (noise.is_additive or noise.crossings)
    is_milstein = is_milstein and not (is_of_equation and has_rough_noise(cell.problem, cell.grid))
    return replace(
        cell, scheme=SCHEMES["theta_milstein" if is_milstein else "theta_maruyama"], theta=0.5, dt=dt
    )


class Plan(NamedTuple):
    """The reference's step and Δx are the cell's, halved so many times. It is taken along so many paths."""

    halvings: int
    paths: int
    doublings: int = 0
    is_of_space: bool = False
    first_path: int = 0
    # In place of the halvings and doublings.
    stated: Stated | None = None

    def finest(self, cell: Cell) -> Grid:
        return cell.space.grid(self.stated.dx if self.stated else cell.dx / 2**self.doublings)


def space_study_cell(cell: Cell, end: float) -> Cell:
    """Return the cell at whose times the system of SDEs is compared with the equation."""
    return replace(reference_of(cell, end / _SPACE_STUDY_STEPS), steps=_SPACE_STUDY_STEPS, observables=())


def is_within_reach(cell: Cell, plan: Plan, limits: Limits) -> bool:
    if plan.halvings > most_halvings(cell, limits):
        return False
    if not plan.doublings:
        return True
    size = cell.grid.size << (plan.doublings * len(cell.grid.axes))
    node_steps = size * len(cell.problem.model.fields) * cell.steps * 2**plan.halvings
    if size > _MOST_NODES or node_steps > max(_LEAST_NODE_STEPS, _NODE_STEPS_A_STEP * limits.steps):
        return False
    lattice = cell.space.grid(lattice_width(cell.space.grid(cell.dx / 2**plan.doublings)))
    return not cell.sigma or all(term.law.has_waves_on(lattice) for term in cell.problem.noise.terms)


def obstacle_to_sharing(cell: Cell) -> Notes:
    """Return the reason that meshes of several widths cannot be driven by one Wiener process, if any."""
    for law in (term.law for term in cell.problem.noise.terms if cell.sigma):
        if law.kernel and (is_singular(law.kernel) or not law.has_waves_on(cell.grid)):
            return because(Lack.KERNEL_NOT_SHARED)
        if (law.kernel or law.correlation_length) and not cell.grid.has_one_width:
            return because(Lack.WIDTHS_DIFFER)
    return NO_NOTES


def resolving_halvings(cell: Cell) -> tuple[float, float]:
    """Return the halvings of a cell's step that resolve the forcing, and the share of a jump they miss."""
    level, missed = resolution_of_forcing(system_of(cell.problem, cell.grid), cell.steps * cell.dt)
    return level - math.log2(cell.steps), missed


def first_halvings(cell: Cell) -> float:
    """Start with a reference whose coarser partner resolves the forcing: two that miss it would agree."""
    needed = resolving_halvings(cell)[0] + 1
    return max(FIRST_HALVINGS, math.ceil(needed - 1e-9)) if needed < math.inf else needed


def with_damped_modes(cell: Cell, plan: Plan) -> Plan:
    """Halve the step until the reference's shortest wave forgets what g was, where a rough noise feeds it.

    At θ = ½ a wave of eigenvalue λ ≫ 1/h is damped only over the time h²λ/4.
    """
    noise = cell.problem.noise
    is_steady = noise.is_additive and T not in nodes(noise.g)
    if is_steady or not (plan.doublings and cell.sigma and has_rough_noise(cell.problem, cell.grid)):
        return plan
    largest = point_model_of(cell.problem, cell.space.grid(cell.dx / 2**plan.doublings)).spectrum.max()
    ratio = cell.dt * largest / (4 * _LONGEST_MEMORY * cell.steps)
    return plan._replace(halvings=max(plan.halvings, math.ceil(math.log2(max(ratio, 1)) / 2)))


def with_finer_mesh(cell: Cell, plan: Plan) -> Plan:
    return with_damped_modes(cell, plan._replace(doublings=plan.doublings + 1))


def most_halvings(cell: Cell, limits: Limits) -> int:
    most = math.floor(math.log2(max(10 * limits.steps / cell.steps, _LEAST_LIMIT)))
    return max(FIRST_HALVINGS, min(most, _DEEPEST_LEVEL - (cell.steps - 1).bit_length()))


def finer(cell: Cell, plan: Plan, limits: Limits, excess: float) -> Plan:
    """Choose the reference whose own error should have fallen by the factor `excess`, if it is in reach."""
    is_milstein = reference_of(cell, 1, bool(plan.doublings)).method.has_milstein_term
    has_order_one = cell.problem.noise.is_additive or not cell.sigma or is_milstein
    halvings = math.log2(excess) * (1 if has_order_one else 2) if excess < math.inf else 2
    at_once = _MOST_HALVINGS_AT_ONCE - 2 * bool(plan.doublings)
    for more in range(min(math.ceil(halvings + 0.2), at_once), 0, -1):
        if is_within_reach(cell, found := plan._replace(halvings=plan.halvings + more), limits):
            return found
    return plan


def comparisons(cell: Cell, plan: Plan) -> list[Comparison]:
    """Cut a plan into batches.

    Steps that differ by a power of two get one `span`, and so one Brownian path.
    """
    paths = plan.paths
    bits = (cell.steps - 1).bit_length()
    span = float(f"{cell.dt * 2**bits:.10g}")
    level = bits + plan.halvings
    if plan.stated:
        unit = plan.stated.dt / plan.stated.length
        level = max(1, (cell.steps * round(cell.dt / unit) - 1).bit_length())
        span = float(f"{unit * 2**level:.10g}")
    work = paths * plan.finest(cell).size * len(cell.problem.model.fields) * 2**level
    count = math.ceil(min(work / _BATCH_NODE_STEPS, paths / (_SMALLEST_BATCH >> bool(plan.doublings))))
    ends = [plan.first_path + batch * paths // count for batch in range(count + 1)]
    parts = (range(*pair) for pair in pairwise(ends))
    return [
        Comparison(span, level, part, (), plan.doublings, plan.is_of_space, plan.stated) for part in parts
    ]
