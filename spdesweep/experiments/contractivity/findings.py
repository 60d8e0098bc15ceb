"""What a test can find: the verdict that follows from it, and the words that explain it."""

import math
from enum import Enum
from typing import NamedTuple


class Reason(Enum):
    PENDING = "pending", "Not computed yet. Run the same command again."
    ERROR = "error", "The computation failed; `spdesweep status` shows why. A rerun tries again."
    BLEW_UP = "diverged", "A path blew up at t = {time}."
    LEFT_DOMAIN = "diverged", "A path left the domain of R or g at t = {time}."
    NO_ROOT = "solver_failed", "Newton found no root of the implicit equation at t = {time}."
    UNDEFINED_START = (
        "inconclusive",
        "The initial data are not finite on some paths. Keep rand and randn inside the domain of "
        "each function, as in sqrt(max(0.1 + 0.05*randn, 0)).",
    )
    BELOW_PERTURBATION = "contractive", ""
    PAIR_CONTRACTS = (
        "contractive",
        "Followed to t = {time}. A rarer event, such as a jump between wells or a blow-up, is not seen.",
    )
    FALLS_AFTER_PILOT = (
        "contractive",
        "A pilot run with a longer step found the slowest gap, which falls with this step too.",
    )
    CONTRACTS_AFTER_PILOT = (
        "contractive",
        "Followed to t = {time}, at first by a pilot run with a longer step. A rarer event, such as a jump "
        "between wells or a blow-up, is not seen.",
    )
    PAIRS_MERGE = (
        "contractive",
        "Followed to t = {time}. The noise carries the pairs into one well at a steady rate.",
    )
    CONSERVED = (
        "non_contractive",
        "The two states differ in a conserved quantity, so their gap cannot vanish. "
        "To test the other modes, give a Y₀ with the same sums as U₀.",
    )
    GROWS = "non_contractive", "The gap keeps growing."
    PLATEAU = "non_contractive", "The gap settled on a plateau, and was still there at t = {time}."
    EQUAL = "inconclusive", "The two initial states are equal. Give two different ones."
    UNSETTLED = "inconclusive", "The states were still on the move at t = {time}."
    DRIFTING = (
        "inconclusive",
        "The gap is level, but the states were still drifting at t = {time}, so it may yet change. "
        "Raise max_steps to about {steps:,}.",
    )
    NOISE_MAY_JOIN = (
        "inconclusive",
        "The states were still apart at t = {time}, but neither is seen to be unstable, and the noise "
        "does not vanish between them. It may join them, at a rate that falls steeply with sigma. "
        "To see that, raise sigma, or max_steps to about {steps:,} or more.",
    )
    FOLLOWED_TOO_BRIEFLY = (
        "inconclusive",
        "The gap was level up to t = {time}, as it was in a cell of this problem that contracted later. "
        "Set t_end to about {later:g}, and max_steps to about {steps:,} or more.",
    )
    LONG_PERIOD = (
        "inconclusive",
        "The terms in t repeat together only after about {period:.3g}. Raise max_steps to about {steps:,}.",
    )
    TINY_STEP = (
        "inconclusive",
        "So small a step hardly changes a state in double precision. Use a larger dt.",
    )
    CHANGING = (
        "inconclusive",
        "The terms in t still take new values after t = {time}. If they settle or repeat, raise max_steps.",
    )
    RARE_PATHS_OVERFLOW = (
        "inconclusive",
        "The mean square rests on ever rarer paths, which overflowed at t = {time}.",
    )
    RARE_INCREMENTS = (
        "inconclusive",
        "The sampled gaps fall, but so long a step of this scheme takes its mean square from increments too "
        "rare to draw. Use a smaller dt, or see linear_rate.",
    )
    NO_PERTURBATION = (
        "inconclusive",
        "No white perturbation of the state both keeps its conserved sums and stays in the domain.",
    )
    MODES_MISSING = (
        "inconclusive",
        "The initial gap lacks some modes, and follow-ups are off. Raise max_steps.",
    )
    ROUND_OFF = (
        "inconclusive",
        "The rate is within the round-off of so stiff a step. Use a smaller dt or a larger dx.",
    )
    OUT_OF_MEMORY = (
        "inconclusive",
        "Sampling error hides the rate, and no more pairs fit in memory. Use a larger dx.",
    )
    NEEDS_WHOLE_RUN = "inconclusive", "A pilot run did not settle this cell."
    NEEDS_STEPS = "inconclusive", "Undecided at t = {time}. Raise max_steps to about {steps:,}."
    NEEDS_PATHS = "inconclusive", "Sampling error hides the rate. Raise max_paths to about {paths:,}."

    def __init__(self, verdict: str, advice: str) -> None:
        self.verdict, self.advice = verdict, advice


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

    def advice(self, dt: float) -> str:
        needed = rounded_up(self.needed)
        times = {"time": f"{self.steps * dt:.3g}", "period": self.period * dt, "later": needed * dt / 2}
        return self.reason.advice.format(steps=needed, paths=needed, **times)
