"""The largest safe step of each line of cells, and the bisection that narrows its bracket."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spdesweep.config.values import rounded
from spdesweep.experiments.contractivity.verdicts import NOT_COMPUTED


def grid_brackets(verdict: np.ndarray, dt: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return (dt_safe, dt_unsafe) from verdicts whose last axis is dt.

    >>> grid_brackets(np.array([["contractive", "diverged", "contractive"]]), [1, 2, 4])
    (array([1.]), array([2.]))
    """
    run = np.cumprod(verdict == "contractive", axis=-1).sum(axis=-1)
    following = np.take_along_axis(verdict, np.minimum(run, len(dt) - 1)[..., None], axis=-1)[..., 0]
    steps = np.array([np.nan, *dt, np.nan])
    return steps[run], np.where(np.isin(following, NOT_COMPUTED), np.nan, steps[run + 1])


@dataclass
class Bisection:
    safe: float
    unsafe: float
    tried: list[tuple[float, str]] = field(default_factory=list)

    def narrow(self, width: float, verdict_at: Callable[[float], str | None]) -> float | None:
        """Halve the bracket for as long as verdicts are known. Returns the step that is wanted next."""
        while self.unsafe > self.safe * (1 + width):
            dt = rounded(math.sqrt(self.safe * self.unsafe))
            if (verdict := verdict_at(dt)) is None:
                return dt
            self.tried.append((dt, verdict))
            self.safe, self.unsafe = (dt, self.unsafe) if verdict == "contractive" else (self.safe, dt)
        return None
