"""What a test can find, and the verdict that follows from it."""

import math
from enum import StrEnum, auto
from typing import NamedTuple

from spdesweep.reasons import Notes, because

_NORMAL_QUANTILE = 1.96


class Reason(StrEnum):
    PENDING = auto()
    ERROR = auto()
    BLEW_UP = auto()
    LEFT_DOMAIN = auto()
    NO_ROOT = auto()
    UNDEFINED_START = auto()
    BELOW_PERTURBATION = auto()
    PAIR_CONTRACTS = auto()
    FALLS_AFTER_PILOT = auto()
    CONTRACTS_AFTER_PILOT = auto()
    PAIRS_MERGE = auto()
    CONSERVED = auto()
    NEUTRAL = auto()
    GROWS = auto()
    PLATEAU = auto()
    EQUAL = auto()
    UNSETTLED = auto()
    DRIFTING = auto()
    NOISE_MAY_JOIN = auto()
    FOLLOWED_TOO_BRIEFLY = auto()
    LONG_PERIOD = auto()
    TINY_STEP = auto()
    CHANGING = auto()
    RARE_PATHS_OVERFLOW = auto()
    RARE_INCREMENTS = auto()
    NO_PERTURBATION = auto()
    MODES_MISSING = auto()
    ROUND_OFF = auto()
    OUT_OF_MEMORY = auto()
    NEEDS_WHOLE_RUN = auto()
    NEEDS_STEPS = auto()
    NEEDS_PATHS = auto()

    @property
    def verdict(self) -> str:
        return _VERDICTS.get(self, "inconclusive")


class Unmet(StrEnum):
    """The test that an undecided gap came nearest to, and did not meet."""

    ABOVE_PERTURBATION = auto()
    GROWTH_MAY_BE_TRANSIENT = auto()
    FALL_TOO_SMALL = auto()
    FALL_NOT_STEADY = auto()
    NOT_LEVEL = auto()
    SAMPLING_ERROR_TOO_LARGE = auto()
    PERTURBATION_NOT_FOLLOWED = auto()
    MERGED_STATES_NOT_STABLE = auto()


_VERDICTS = {
    Reason.PENDING: "pending",
    Reason.ERROR: "error",
    Reason.BLEW_UP: "diverged",
    Reason.LEFT_DOMAIN: "diverged",
    Reason.NO_ROOT: "solver_failed",
    Reason.BELOW_PERTURBATION: "contractive",
    Reason.PAIR_CONTRACTS: "contractive",
    Reason.FALLS_AFTER_PILOT: "contractive",
    Reason.CONTRACTS_AFTER_PILOT: "contractive",
    Reason.PAIRS_MERGE: "contractive",
    Reason.CONSERVED: "non_contractive",
    Reason.NEUTRAL: "non_contractive",
    Reason.GROWS: "non_contractive",
    Reason.PLATEAU: "non_contractive",
}
# A nonlinear pair was followed until it had drawn together.
DRAWN_TOGETHER = Reason.PAIR_CONTRACTS, Reason.CONTRACTS_AFTER_PILOT


def rounded_up(count: float) -> int:
    """Round up to 1, 2 or 5 times a power of ten.

    >>> rounded_up(130_000), rounded_up(500)
    (200000, 500)
    """
    unit = 10 ** math.floor(math.log10(min(count, 1e15)))
    return int(unit * next((step for step in (1, 2, 5) if step * unit >= count), 10))


class Finding(NamedTuple):
    reason: Reason
    steps: int = 0
    paths: int = 0
    # Of ln E‖Z‖², for one step.
    rate: float = math.nan
    rate_se: float = math.nan
    # The steps or paths that an undecided cell would take.
    needed: float = 1.0
    # The steps in which the forcing repeats.
    period: float = 0.0
    # The rate may be as high as this, for a reason that no standard error describes.
    rate_ceiling: float = -math.inf
    # The number of the test that was not met, from 1, with what was found and what it asks for.
    unmet: float = 0.0
    found: float = 0.0
    asked: float = 0.0

    def short_of(self, test: Unmet, found: float = 0.0, asked: float = 0.0) -> "Finding":
        return self._replace(unmet=1.0 + list(Unmet).index(test), found=float(found), asked=float(asked))

    @property
    def rate_interval(self) -> tuple[float, float]:
        """Return the ends of the rate's 95% interval, which reaches up to its ceiling."""
        margin = _NORMAL_QUANTILE * self.rate_se
        return self.rate - margin, max(self.rate + margin, self.rate_ceiling)

    @property
    def stated_se(self) -> float:
        """Return the rate's standard error, or NaN where the rate is less sure than that would say."""
        is_lopsided = self.rate_ceiling > self.rate + _NORMAL_QUANTILE * self.rate_se
        return math.nan if is_lopsided else self.rate_se

    def notes(self, dt: float) -> Notes:
        needed = rounded_up(self.needed)
        figures = {"time": self.steps * dt, "needed": needed}
        if self.reason is Reason.LONG_PERIOD:
            figures["period"] = self.period * dt
        if self.reason is Reason.FOLLOWED_TOO_BRIEFLY:
            figures["later"] = needed * dt / 2
        notes = because(self.reason, **figures)
        if self.unmet and self.reason in (Reason.NEEDS_STEPS, Reason.NEEDS_PATHS):
            return because(list(Unmet)[int(self.unmet) - 1], found=self.found, asked=self.asked) + notes
        return notes
