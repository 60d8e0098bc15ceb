"""What to tell the user of a verdict, and whether the equation, the mesh or the scheme is at fault."""

from functools import cached_property
from typing import NamedTuple

from spdesweep.experiments.contractivity.findings import DRAWN_TOGETHER, Finding, Reason
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.experiments.equation import EquationFinding
from spdesweep.model.cell import Cell
from spdesweep.model.edges import runaway_edge
from spdesweep.model.problem import jumps, restrictions
from spdesweep.model.semidiscrete import system_of
from spdesweep.model.transport import peclet_numbers, speeds_of
from spdesweep.reasons import NO_NOTES, Cause, Figure, Notes, because
from spdesweep.schemes.method import Method
from spdesweep.schemes.plain_step import growth_factor
from spdesweep.symbolic.derivatives import order_of
from spdesweep.symbolic.expressions import ZERO, substitute, symbols
from spdesweep.theory.growth import growth_of

# Centred differences oscillate above this cell Péclet number.
_LARGEST_PECLET = 2


class Equation:
    """A system of SDEs, with what is known of the same equation on the finest mesh or in the limit."""

    def __init__(self, cell: Cell, finest_cell: Cell, own: EquationFinding, finest: EquationFinding) -> None:
        self.cell = cell
        self.finest_cell = finest_cell
        self.own = own
        self.finest = finest
        self.problem = cell.problem

    @cached_property
    def noise_escapes(self) -> bool:
        cell = self.cell
        if not cell.sigma or cell.problem.noise.is_additive:
            return False
        return growth_of(system_of(cell.scaled, cell.grid), cell.sigma, cell.scales).noise_escapes

    @cached_property
    def lacking_viscosity(self) -> Notes:
        """Find a field that is carried along, and whose highest derivative is the first."""
        speeds = speeds_of(system_of(self.problem, self.cell.grid))
        for field, speed in zip(self.problem.model.fields, speeds, strict=True):
            if speed and not field.linear_part.spreads and order_of(field.reaction + field.coupling) == 1:
                return because(Cause.NO_VISCOSITY, field=field.name.partition(".")[0], speed=speed)
        return NO_NOTES

    @cached_property
    def fault(self) -> Notes:
        """Blame the equation or the mesh for a system of SDEs that does not contract."""
        does = _behaviour(self.own)
        if self.finest.verdict == "contractive":
            return because(Cause.MESH_AT_FAULT, **does)
        if self.finest.verdict != self.own.verdict:
            return because(Cause.MESH_NOT_CONFIRMED, **does)
        system = system_of(self.problem, self.finest_cell.grid)
        if self.lacking_viscosity and (self.own.verdict == "diverged" or self.own.grows):
            return self.lacking_viscosity
        if (peclet := peclet_numbers(system).max()) > _LARGEST_PECLET:
            return because(Cause.PECLET, peclet=peclet, **does)
        return because(Cause.EQUATION_AT_FAULT, **does)


class Context(NamedTuple):
    equation: Equation
    method: Method
    dt: float
    window_steps: int
    theta_can_grow: bool
    linear_rate: float
    # In the window, single pairs draw together while the mean square grows.
    only_paths_converge: bool
    moments_notes: Notes


def _behaviour(finding: EquationFinding) -> dict[str, Figure]:
    if finding.verdict == "diverged":
        return {"does": "blows_up", "end": finding.time}
    return {"does": "grows" if finding.grows else "stays"}


def _fault_of_noise(cell: Context) -> Notes:
    """Name what makes a step of any size fail on some path, where the equation does not."""
    system = cell.equation.cell
    if edge := runaway_edge(system.problem, system.grid, system.sigma):
        clip = "min" if edge.is_upper else "max"
        return because(Cause.PASSES_EDGE, field=edge.field, edge=edge.value, clip=clip)
    return because(Cause.NOISE_OVERSHOOTS) if cell.equation.noise_escapes else NO_NOTES


def _is_stable_without_sources(cell: Context) -> bool:
    system = cell.equation.cell
    return growth_factor(cell.method, system.stiffness / system.dt * cell.dt) <= 1 + 1e-9


def _cause(reason: Reason, cell: Context) -> Notes:
    equation = cell.equation
    verdict = cell.equation.own.verdict
    has_failed = reason in (Reason.BLEW_UP, Reason.NO_ROOT)
    remedy = "dt" if reason is Reason.NO_ROOT else "theta" if cell.theta_can_grow else "scheme"
    if verdict == "diverged":
        return equation.fault
    if reason is Reason.NO_ROOT and jumps(equation.problem.model.reactions):
        return because(Cause.JUMP_HAS_NO_ROOT)
    if has_failed and (of_noise := _fault_of_noise(cell)) and _is_stable_without_sources(cell):
        return of_noise
    if verdict == "contractive":
        is_far_out = cell.moments_notes and reason is Reason.GROWS
        return because(Cause.STEP_AT_FAULT, remedy="implicit" if is_far_out else remedy)
    if verdict == "inconclusive":
        return (
            equation.lacking_viscosity or because(Cause.FAULT_UNKNOWN, remedy=remedy)
            if has_failed
            else NO_NOTES
        )
    if has_failed and not (equation.problem.is_affine and equation.own.grows):
        return because(Cause.STEP_BLOWS_UP, remedy=remedy)
    return equation.fault


def _way_to_stay_inside(equation: Equation) -> Notes:
    """Advise on a path that left the domain of R or g.

    Noise that dies out in proportion to the state cannot take the exact solution across zero.
    """
    problem = equation.problem
    g = equation.problem.noise.g
    guarded = symbols(restrictions(problem.sources), "u")
    name = problem.model.fields[guarded[0].value[1] if guarded else 0].name
    at_zero = dict.fromkeys(symbols(g, "u"), ZERO)
    if equation.cell.sigma and (restrictions(g) or any(substitute(part, at_zero) != ZERO for part in g)):
        return because(Cause.NOISE_LEAVES_DOMAIN, field=name)
    return because(Cause.STEP_LEAVES_DOMAIN, field=name)


def _doubts_of_contraction(reason: Reason, cell: Context) -> Notes:
    own, finest = cell.equation.own, cell.equation.finest
    if own.verdict in NOT_CONTRACTING:
        return because(Cause.SCHEME_INVENTS, **_behaviour(own))
    if finest.verdict in NOT_CONTRACTING:
        return because(Cause.MESH_INVENTS, **_behaviour(finest))
    if reason in DRAWN_TOGETHER and cell.linear_rate > 0:
        return because(Cause.UNSTABLE_EQUILIBRIUM)
    return NO_NOTES


def advice_of(finding: Finding, cell: Context) -> Notes:
    reason = finding.reason
    if reason.verdict in ("contractive", "non_contractive"):
        finding = finding._replace(steps=max(finding.steps, cell.window_steps))
    notes = finding.notes(cell.dt)
    if cell.only_paths_converge and reason.verdict != "contractive":
        notes += because(Cause.PATHS_CONVERGE)
    if reason in (Reason.BLEW_UP, Reason.NO_ROOT, Reason.GROWS, Reason.PLATEAU, Reason.NEUTRAL):
        return notes + _cause(reason, cell)
    if reason is Reason.LEFT_DOMAIN:
        return notes + _way_to_stay_inside(cell.equation)
    if reason.verdict == "contractive":
        return notes + _doubts_of_contraction(reason, cell) + cell.moments_notes
    return notes
