"""What a cell's window settles, and the follow-up that it calls for otherwise."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.experiments.contractivity import criteria
from spdesweep.experiments.contractivity.criteria import GapLevels
from spdesweep.experiments.contractivity.curve import Curve
from spdesweep.experiments.contractivity.evidence import Evidence, reason_of_failure
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import (
    ENOUGH_PATHS,
    FollowUp,
    Limits,
    can_be_exact,
    is_deterministic,
    most_paths,
)
from spdesweep.experiments.contractivity.warm_start import may_start_warm
from spdesweep.model.cell import FEW_PATHS, Cell, Failure, Status, sample_steps

Window = Mapping[str, Any]


def _log_weight(cell: Cell) -> float:
    return math.log(cell.grid.volume) + 2 * math.log(max(cell.scales.units))


def _log_size(cell: Cell, window: Window) -> float:
    """Return ln of the sum of squares of the initial state or gap, in the largest of the fields' units."""
    return float(max(window["log_ms_gap"][0], np.log(window["ms_state"][0]))) - _log_weight(cell)


def _evidence(cell: Cell, window: Window, is_last: bool) -> Evidence:
    steps = sample_steps(cell.steps, cell.samples)
    units = cell.scales.units
    y, se, ess = (window[name][: len(steps)] for name in ("log_ms_gap", "log_ms_gap_se", "ess"))
    curve = Curve(
        steps, y - _log_weight(cell), np.zeros(len(se)) if is_deterministic(cell) else se**2, ess, cell.paths
    )
    perturbation_level = (
        float(np.log(window["perturbation_variance"]))
        + 2 * math.log(min(units) / max(units))
        + criteria.REFLECTED_NORMAL * cell.problem.is_restricted
    )
    if cell.method.is_two_step:
        # The first step hardly excites a parasitic root.
        perturbation_level = -math.inf
    conserved_round_off = (
        -math.inf
        if np.isnan(window["conserved_share"])
        else criteria.conserved_round_off_level(cell, _log_size(cell, window))
    )
    return Evidence(cell, curve, GapLevels(perturbation_level, conserved_round_off), is_last)


def _first_follow_up(evidence: Evidence, limits: Limits) -> FollowUp:
    cell = evidence.cell
    curve = evidence.curve
    most = most_paths(evidence.cell, limits)
    paths = FEW_PATHS
    if can_be_exact(cell):
        paths = min(paths, cell.unknowns)
    elif criteria.paths_differ(curve):
        paths = ENOUGH_PATHS if cell.stepped.is_linear else max(ENOUGH_PATHS, cell.paths)
    likely = np.nan_to_num(
        min(5 / (abs(curve.rate) + 1e-12), 20 * cell.steps + 0.01 / cell.dt), nan=cell.steps
    )
    return FollowUp(
        min(paths, most),
        limits.steps,
        most,
        cell.paths,
        int(min(likely + 100, limits.steps)),
        is_warm=paths <= min(FEW_PATHS, most) and may_start_warm(cell),
    )


def _without_follow_up(evidence: Evidence) -> Finding:
    """Judge a nonlinear window that has no follow-up, and so must serve as both legs of one."""
    if not evidence.cell.stepped.is_linear and (reason := evidence.of_nonlinear_gap(is_perturbation=True)):
        return evidence.finding(reason)
    if evidence.gap.perturbation_level == -math.inf and evidence.curve.rate < 0:
        return evidence.finding(Reason.MODES_MISSING)
    return evidence.undecided_finding(evidence.cell.steps)


@np.errstate(all="ignore")
def judge_window(cell: Cell, window: Window, limits: Limits) -> Finding | FollowUp:
    if window["status"] in (Status.PENDING, Status.ERROR):
        return Finding(Reason[Status(window["status"]).name])
    if failure := Failure(window["failure"]):
        cause = reason_of_failure(
            cell, failure, window.get("log_ms_gap", np.zeros(1)), window["failed_share"] == 0
        )
        return Finding(cause, round(window["failure_time"] / cell.dt), cell.paths)
    if not cell.is_paired or window["log_ms_gap"][0] == -math.inf:
        return Finding(Reason.EQUAL, cell.steps, cell.paths)
    is_last = limits.steps <= cell.steps and limits.paths <= cell.paths
    evidence = _evidence(cell, window, is_last)
    if criteria.differ_in_conserved_sums(window["conserved_share"]):
        finding = evidence.finding(Reason.CONSERVED)
        return finding._replace(rate=max(finding.rate, 0.0))
    # The window's norm hardly sees a field whose unit is small beside another's.
    is_clear = len(set(cell.scales.units)) == 1 and not criteria.is_dominated_by_bias(evidence.curve)
    if cell.stepped.is_linear and (is_last or is_clear):
        # A window's start need not be white, and so may rise for longer.
        reason = evidence.of_linear_gap(2 * criteria.transient_growth(cell))
        if reason and (is_last or reason is not Reason.PLATEAU):
            return evidence.finding(reason)
    return _without_follow_up(evidence) if is_last else _first_follow_up(evidence, limits)
