"""What is kept of a follow-up."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason

LEGS = ("pair", "seed")
PAIR, PERTURBATION = range(len(LEGS))
POINTS = 65


class Outcome(NamedTuple):
    finding: Finding
    most_steps: int
    # The run would have gone otherwise under a higher limit.
    met_limit: bool
    curves: np.ndarray  # [leg, time or ln E‖U−Y‖², point]
    cpu_seconds: float

    def curves_at(self, samples: int) -> np.ndarray:
        """Return the curves as [time or ln E‖U−Y‖², leg, sample], thinned or padded with NaN."""
        curves = np.full((2, len(LEGS), samples), np.nan)
        for leg, own in enumerate(self.curves):
            count = int(np.isfinite(own[0]).sum())
            kept = np.linspace(0, count - 1, min(count, samples)).round().astype(int)
            curves[:, leg, : len(kept)] = own[:, kept]
        return curves

    def as_record(self) -> dict[str, Any]:
        rest = {
            "most_steps": self.most_steps,
            "met_limit": self.met_limit,
            "curves": self.curves,
            "cpu_seconds": self.cpu_seconds,
        }
        return self.finding._asdict() | {"reason": self.finding.reason.name} | rest

    @classmethod
    def from_record(cls, row: Mapping[str, Any]) -> "Outcome":
        finding = Finding(Reason[str(row["reason"])], *(row[name].item() for name in Finding._fields[1:]))
        return cls(
            finding, int(row["most_steps"]), bool(row["met_limit"]), row["curves"], float(row["cpu_seconds"])
        )
