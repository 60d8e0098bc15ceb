"""What to tell the user of a verdict. The theory may word the advice, but never changes the verdict."""

from typing import NamedTuple

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.model.problem import Problem, restrictions
from spdesweep.symbolic.expressions import ZERO, substitute, symbols


class Context(NamedTuple):
    dt: float
    window_steps: int
    problem: Problem
    sigma: float
    theta_can_grow: bool
    sde_rate: float
    linear_rate: float
    # Whether any scheme, θ and Δt contracts on this problem and mesh.
    any_contracts: bool
    # In the window, single pairs draw together while the mean square grows.
    only_paths_converge: bool


def _cause(has_blown_up: bool, cell: Context) -> str:
    remedy = "a smaller dt or a larger theta" if cell.theta_can_grow else "a smaller dt or another scheme"
    if cell.sde_rate > 0 and cell.problem.is_linear:
        return "The equation itself grows in mean square, so no dt or theta helps."
    if cell.linear_rate > 0 > cell.sde_rate:
        where = "" if cell.problem.is_linear else " near its equilibrium"
        return f"The equation contracts{where}, but this step does not. Use {remedy}."
    if has_blown_up:
        return f"Try {remedy}. If that time stays the same, the equation itself blows up."
    if cell.sde_rate > 0 and not cell.any_contracts:
        return (
            "Near its equilibrium the equation itself grows, and no dt or theta helps paths that stay there."
        )
    return ""


def _way_to_stay_inside(cell: Context) -> str:
    """Advise on a path that left the domain of R or g.

    Noise that dies out in proportion to the state cannot take the exact solution across zero.
    """
    g, name = cell.problem.noise.g, cell.problem.model.fields[0].name
    at_zero = dict.fromkeys(symbols(g, "u"), ZERO)
    extension = f"the function past its edge, as in sqrt(max({name}, 0))."
    if cell.sigma and (restrictions(g) or any(substitute(part, at_zero) != ZERO for part in g)):
        return f"This noise can carry it there at any step: extend {extension}"
    return f"If the exact solution stays inside, use a smaller dt. Or else extend {extension}"


def advice_of(finding: Finding, cell: Context) -> str:
    reason = finding.reason
    if reason.verdict in ("contractive", "non_contractive"):
        finding = finding._replace(steps=max(finding.steps, cell.window_steps))
    text, more = finding.advice(cell.dt), ""
    if reason in (Reason.BLEW_UP, Reason.GROWS, Reason.PLATEAU):
        more = _cause(reason is Reason.BLEW_UP, cell)
    elif reason is Reason.LEFT_DOMAIN:
        more = _way_to_stay_inside(cell)
    elif reason.verdict == "contractive" and cell.problem.is_linear and cell.sde_rate > 0:
        more = "The equation itself grows in mean square: this contraction is the scheme's error."
    elif reason is Reason.PAIR_CONTRACTS and cell.linear_rate > 0:
        more = "Near the stated equilibrium a gap would grow, but the paths are not held there."
    if cell.only_paths_converge and reason.verdict != "contractive":
        text += " Single paths converge in the window (pathwise_rate), while the mean square rises there."
    return f"{text} {more}".strip()
