"""What a sweep has found, with what its config asked for first."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import xarray as xr

from spdesweep.report.faults import Faults
from spdesweep.report.text.layout import as_lines
from spdesweep.report.text.quantities import outcomes, quantity_table
from spdesweep.report.text.recommendation import recommendations
from spdesweep.report.text.safe_steps import safe_step_table
from spdesweep.report.text.studies import studies
from spdesweep.report.text.summary import cautions, explanations, findings, trust
from spdesweep.report.wording import Table, tolerances_of

_MOST_OPEN_POINTS = 3


class Answer(NamedTuple):
    # What the studies were asked for.
    lead: list[str | Table]
    # The safe steps, or without pairs the observables' means.
    table: Table | None
    findings: list[str]
    # How far each theory can be trusted.
    trust: list[str]
    # The verdict, its cells and their advice.
    notes: list[tuple[str, int, str]]

    @classmethod
    def of(cls, dataset: xr.Dataset, faults: Faults | None = None) -> "Answer":
        """Word each part. Given `faults`, a part that fails is noted there and left out."""

        def part(word: Callable[[xr.Dataset], Any], blank: Any) -> Any:
            with faults.spared(f'the answer\'s part "{word.__name__}"') if faults else nullcontext():
                return word(dataset)
            return blank

        first = [recommendations, cautions] if tolerances_of(dataset) else [cautions, recommendations]
        lead = [block for word in (*first, studies) for block in part(word, [])]
        if "verdict" in dataset:
            table = part(safe_step_table, None)
            return cls(lead, table, part(findings, []), part(trust, []), part(explanations, []))
        if tolerances_of(dataset):
            # The cells were only tried, so their own means and failures answer nothing that was asked.
            return cls(lead, None, [], [], [])
        return cls(lead, part(quantity_table, None), part(outcomes, []), [], [])

    @property
    def blocks(self) -> list[str | Table]:
        """List what stands at the top of the report."""
        return [*self.lead, *([self.table] if self.table else []), *self.findings, *self.trust]

    def as_text(self) -> str:
        open_points = [
            f"{count:,} {verdict.replace('_', ' ')}: {advice}"
            for verdict, count, advice in self.notes
            if verdict not in ("diverged", "contractive")
        ]
        if rest := len(open_points[_MOST_OPEN_POINTS:]):
            open_points[_MOST_OPEN_POINTS:] = [f"The report has {rest} more such notes."]
        return "\n".join(as_lines([*self.blocks, *open_points]))
