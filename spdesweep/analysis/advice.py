"""What to tell the user of a verdict, and whether the equation, the mesh or the scheme is at fault."""

from typing import NamedTuple

from spdesweep.experiments.contractivity.findings import DRAWN_TOGETHER, Finding, Reason
from spdesweep.experiments.equation import EquationFinding
from spdesweep.model.problem import Problem, jumps, restrictions
from spdesweep.symbolic.expressions import ZERO, substitute, symbols


class Equation(NamedTuple):
    """A system of SDEs, with what is known of the same equation on the sweep's finest mesh."""

    problem: Problem
    sigma: float
    own: EquationFinding
    finest: EquationFinding
    # The cell Péclet number on the finest mesh. Centred differences oscillate above 2.
    peclet: float


class Context(NamedTuple):
    equation: Equation
    dt: float
    window_steps: int
    theta_can_grow: bool
    linear_rate: float
    # In the window, single pairs draw together while the mean square grows.
    only_paths_converge: bool
    moments_note: str


def _behaviour(equation: Equation) -> str:
    if equation.own.verdict == "diverged":
        return f"blows up, near t = {equation.own.time:.3g}"
    return "grows in mean square" if equation.own.grows else "keeps the two states apart"


def _fault_of_system(equation: Equation) -> str:
    """Blame the equation or the mesh for a system of SDEs that does not contract."""
    own = equation.own
    does = _behaviour(equation)
    if equation.finest.verdict == "contractive":
        return (
            f"The mesh is at fault: on it the system of SDEs {does}, but on the finest it contracts. Use "
            "a smaller dx."
        )
    if equation.finest.verdict != own.verdict:
        return (
            f"On this mesh the system of SDEs {does}. The finest mesh does not confirm that of the equation."
        )
    if equation.peclet > 2:
        return (
            f"On this mesh the system of SDEs {does}. The mesh may be at fault, as even the finest has a "
            "cell "
            f"Péclet number of about {equation.peclet:.3g}. Use a dx that brings it below 2."
        )
    return f"The equation itself {does}, so no dt or theta helps."


def _cause(reason: Reason, cell: Context) -> str:
    equation, verdict = cell.equation, cell.equation.own.verdict
    remedy = "a smaller dt or a larger theta" if cell.theta_can_grow else "a smaller dt or another scheme"
    remedy = "a smaller dt" if reason is Reason.NO_ROOT else remedy
    if verdict != "diverged" and reason is Reason.NO_ROOT and jumps(equation.problem.model.reactions):
        return (
            "R jumps, and the implicit step has no root when it lands within Δt of the jump, at any dt. "
            "Use theta_imex, or smooth the jump, as with tanh."
        )
    if verdict == "contractive":
        is_far_out = cell.moments_note and reason is Reason.GROWS
        remedy = "a drift-implicit scheme, such as backward_euler" if is_far_out else remedy
        return f"The equation contracts, but this step does not. Use {remedy}."
    if verdict == "inconclusive":
        has_failed = reason in (Reason.BLEW_UP, Reason.NO_ROOT)
        return f"Try {remedy}. If that time stays the same, the equation itself blows up." * has_failed
    if (
        verdict == "non_contractive"
        and reason in (Reason.BLEW_UP, Reason.NO_ROOT)
        and not equation.problem.is_affine
    ):
        return (
            f"The equation keeps two states apart, but does not blow up: this step is at fault. Use {remedy}."
        )
    return _fault_of_system(equation)


def _way_to_stay_inside(equation: Equation) -> str:
    """Advise on a path that left the domain of R or g.

    Noise that dies out in proportion to the state cannot take the exact solution across zero.
    """
    g, name = equation.problem.noise.g, equation.problem.model.fields[0].name
    at_zero = dict.fromkeys(symbols(g, "u"), ZERO)
    extension = f"the function past its edge, as in sqrt(max({name}, 0))."
    if equation.sigma and (restrictions(g) or any(substitute(part, at_zero) != ZERO for part in g)):
        return f"This noise can carry it there at any step: extend {extension}"
    return f"If the exact solution stays inside, use a smaller dt. Or else extend {extension}"


def _doubts_of_contraction(reason: Reason, cell: Context) -> list[str]:
    own, doubts = cell.equation.own, []
    if own.verdict in ("non_contractive", "diverged"):
        does = _behaviour(cell.equation)
        doubts.append(f"On this mesh the equation itself {does}: the scheme invents this contraction.")
    elif reason in DRAWN_TOGETHER and cell.linear_rate > 0:
        doubts.append("Near the stated equilibrium a gap would grow, but the paths are not held there.")
    if cell.moments_note:
        doubts.append(cell.moments_note)
        doubts += ["The equation contracts, so the scheme is at fault."] * (own.verdict == "contractive")
    return doubts


def advice_of(finding: Finding, cell: Context) -> str:
    reason = finding.reason
    if reason.verdict in ("contractive", "non_contractive"):
        finding = finding._replace(steps=max(finding.steps, cell.window_steps))
    sentences = [finding.advice(cell.dt)]
    if cell.only_paths_converge and reason.verdict != "contractive":
        sentences.append(
            "Single paths converge in the window (pathwise_rate), while the mean square rises there."
        )
    if reason in (Reason.BLEW_UP, Reason.NO_ROOT, Reason.GROWS, Reason.PLATEAU):
        sentences.append(_cause(reason, cell))
    elif reason is Reason.LEFT_DOMAIN:
        sentences.append(_way_to_stay_inside(cell.equation))
    elif reason.verdict == "contractive":
        sentences += _doubts_of_contraction(reason, cell)
    return " ".join(filter(None, sentences))
