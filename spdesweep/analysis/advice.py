"""What to tell the user of a verdict. The theory may word the advice, but never changes the verdict."""

from spdesweep.longrun.findings import Finding, Reason


def _cause(dt_rate: float, sde_rate: float, is_linear: bool, has_blown_up: bool) -> str:
    where = "" if is_linear else " near its equilibrium"
    if sde_rate > 0:
        return f"The equation itself grows in mean square{where}, so no dt or theta helps."
    if dt_rate > 0 and sde_rate < 0:
        return f"The equation contracts{where}, but this step does not. Use a smaller dt or a larger theta."
    if has_blown_up:
        return (
            "Try a smaller dt or a larger theta. If that time stays the same, the equation itself blows up."
        )
    return ""


def advice_of(finding: Finding, dt: float, is_linear: bool, sde_rate: float, linear_rate: float) -> str:
    text, reason = finding.advice(dt), finding.reason
    if reason in (Reason.BLEW_UP, Reason.GROWS, Reason.PLATEAU):
        return f"{text} {_cause(linear_rate, sde_rate, is_linear, reason is Reason.BLEW_UP)}".strip()
    if reason is Reason.DRAWN_TOGETHER and linear_rate > 0:
        return f"{text} Near the stated equilibrium a gap would grow, but the paths are not held there."
    return text
