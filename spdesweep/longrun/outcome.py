"""What is kept of a follow-up."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spdesweep.longrun.findings import Finding, Reason

LEGS = ("pair", "seed")
PAIR, SEED = range(len(LEGS))
POINTS = 65


class Outcome(NamedTuple):
    finding: Finding
    most_steps: int
    # The run would have gone otherwise under a higher limit.
    is_bound: bool
    curves: np.ndarray  # [leg, time or ln E‖U−Y‖², point]
    cpu_seconds: float

    def holds_under(self, most_steps: int) -> bool:
        return most_steps == self.most_steps or (most_steps > self.most_steps and not self.is_bound)

    def curves_at(self, samples: int) -> np.ndarray:
        """As [time or ln E‖U−Y‖², leg, sample], thinned or padded with NaN."""
        curves = np.full((2, len(LEGS), samples), np.nan)
        for leg, own in enumerate(self.curves):
            count = int(np.isfinite(own[0]).sum())
            kept = np.linspace(0, count - 1, min(count, samples)).round().astype(int)
            curves[:, leg, : len(kept)] = own[:, kept]
        return curves

    def as_row(self) -> dict[str, Any]:
        rest = {name: getattr(self, name) for name in self._fields[1:]}
        return self.finding._asdict() | {"reason": self.finding.reason.name} | rest

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> "Outcome":
        finding = Finding(Reason[str(row["reason"])], *(row[name].item() for name in Finding._fields[1:]))
        return cls(
            finding, int(row["most_steps"]), bool(row["is_bound"]), row["curves"], float(row["cpu_seconds"])
        )
