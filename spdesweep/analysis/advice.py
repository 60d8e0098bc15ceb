"""What to tell the user of a verdict. The theory may word the advice, but never changes the verdict."""

from typing import NamedTuple

from spdesweep.longrun.findings import Finding, Reason


class Context(NamedTuple):
    dt: float
    window_steps: int
    is_linear: bool
    sde_rate: float
    linear_rate: float
    # Whether any scheme, θ and Δt contracts on this problem and mesh.
    any_contracts: bool


def _cause(has_blown_up: bool, cell: Context) -> str:
    if cell.sde_rate > 0 and cell.is_linear:
        return "The equation itself grows in mean square, so no dt or theta helps."
    if cell.linear_rate > 0 > cell.sde_rate:
        where = "" if cell.is_linear else " near its equilibrium"
        return f"The equation contracts{where}, but this step does not. Use a smaller dt or a larger theta."
    if has_blown_up:
        return (
            "Try a smaller dt or a larger theta. If that time stays the same, the equation itself blows up."
        )
    if cell.sde_rate > 0 and not cell.any_contracts:
        return (
            "Near its equilibrium the equation itself grows, and no dt or theta helps paths that stay there."
        )
    return ""


def advice_of(finding: Finding, cell: Context) -> str:
    reason = finding.reason
    if reason.verdict in ("contractive", "non_contractive"):
        finding = finding._replace(steps=max(finding.steps, cell.window_steps))
    text, more = finding.advice(cell.dt), ""
    if reason in (Reason.BLEW_UP, Reason.GROWS, Reason.PLATEAU):
        more = _cause(reason is Reason.BLEW_UP, cell)
    elif reason is Reason.UNDER_FLOOR and cell.sde_rate > 0:
        more = "The equation itself grows in mean square: this contraction is the scheme's error."
    elif reason is Reason.DRAWN_TOGETHER and cell.linear_rate > 0:
        more = "Near the stated equilibrium a gap would grow, but the paths are not held there."
    return f"{text} {more}".strip()
