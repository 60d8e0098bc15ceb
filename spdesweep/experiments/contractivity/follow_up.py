"""The further run that a cell is given when its window does not settle it."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.protocol import LimitedExperiment, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import FEW_PATHS, Cell, paths_that_fit
from spdesweep.version import NUMERICS_VERSION

ENOUGH_PATHS = 64
_GROWTH = 4
# The increments of up to this many first steps are kept for the next cell.
_SHARED_STEPS = 2**16


class Resampling(Enum):
    """Resampling blurs the level of a gap that swings within bounds, so one round may go without it."""

    ON = "on"
    OFF = "off"
    ON_AGAIN = "on again"


class Limits(NamedTuple):
    steps: int
    paths: int


def most_paths(cell: Cell, limits: Limits) -> int:
    return min(limits.paths, paths_that_fit(cell.unknowns))


def most_paths_in_all_rounds(most: int) -> int:
    """Bound the paths of all rounds of a follow-up.

    The last round may follow one of nearly as many paths, and the rounds before shrink geometrically.
    """
    return most + most * _GROWTH // (_GROWTH - 1) if most > FEW_PATHS else most


def is_deterministic(cell: Cell) -> bool:
    """Tell whether the gap's path is known from its start."""
    return cell.stepped.is_linear and not cell.gap_feels_noise


def can_be_exact(cell: Cell) -> bool:
    """Tell whether a pair for each unknown gives the whole map. A two-step scheme would need more."""
    return is_deterministic(cell) and not cell.method.is_two_step


def may_be_level(cell: Cell, finding: Finding) -> bool:
    """Tell whether a gap that sampling error hides may be on a plateau, which a plain mean would show."""
    return not cell.stepped.is_affine and abs(finding.rate) < 3 * finding.rate_se


def cell_to_follow(cell: Cell, paths: int) -> Cell:
    """Return the cell that a follow-up steps. It has no noise where its gap would not feel any."""
    is_quiet = is_deterministic(cell) and cell.problem.is_linear
    return replace(cell, sigma=0.0 if is_quiet else cell.sigma, steps=_SHARED_STEPS, paths=paths)


@dataclass(frozen=True)
class FollowUp(LimitedExperiment):
    paths: int
    most_steps: int
    most_paths: int
    # Pairs that differ much are followed in at least this number, which is the window's.
    window_paths: int = 0
    # Only for sizing tasks.
    likely_steps: int = 0
    # The user's pair is followed again at least this far, through the time in which a perturbation grew.
    least_steps: int = 0
    resampling: Resampling = Resampling.ON
    # It starts where a pilot run with a longer step has ended.
    is_warm: bool = False

    kind = "follow_up"
    plural = "follow-ups"

    @property
    def may_add_paths(self) -> bool:
        return self.paths < self.most_paths

    def key(self, cell: Cell) -> str:
        axes = cell.sigma, cell.method.identity, cell.dt, cell.dx, cell.seed
        may_be_exact = can_be_exact(cell) and cell.unknowns <= self.most_paths
        mine = (
            self.paths,
            self.least_steps,
            self.may_add_paths,
            may_be_exact,
            self.paths < self.window_paths,
            self.resampling.value,
            self.is_warm,
        )
        return digest_of("follow-up", cell.problem.digest, axes, mine, NUMERICS_VERSION)

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.contractivity.follow_up_run import FollowUpRun
        from spdesweep.experiments.contractivity.warm_run import WarmFollowUpRun

        return (WarmFollowUpRun if self.is_warm else FollowUpRun)(cell, self)

    def after(self, cell: Cell, finding: Finding) -> "FollowUp | None":
        """Return the next round, if this one asked for more paths or a longer run of the user's pair."""
        if finding.reason is Reason.NEEDS_WHOLE_RUN:
            return replace(self, is_warm=False)
        if finding.reason is Reason.UNSETTLED:
            return replace(self, least_steps=max(1, min(int(finding.needed), self.most_steps // 2)))
        if finding.reason is not Reason.NEEDS_PATHS:
            return None
        if self.resampling is Resampling.OFF:
            return replace(
                self, resampling=Resampling.ON_AGAIN, paths=min(_GROWTH * self.paths, self.most_paths)
            )
        if (
            may_be_level(cell, finding)
            and self.resampling is Resampling.ON
            and self.paths >= min(ENOUGH_PATHS, self.most_paths)
        ):
            return replace(self, resampling=Resampling.OFF)
        if not self.may_add_paths:
            return None
        paths = cell.unknowns if can_be_exact(cell) else _GROWTH * self.paths
        return replace(
            self, paths=min(paths, self.most_paths), likely_steps=max(self.likely_steps, finding.steps)
        )
