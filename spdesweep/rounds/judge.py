"""Gathering each cell's evidence from the planners."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from spdesweep.experiments.contractivity.findings import DRAWN_TOGETHER, Finding, Reason
from spdesweep.experiments.contractivity.judgement import CellEvidence, finding_of
from spdesweep.experiments.contractivity.outcome import Outcome
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.sweep.dimensions import DT, DX, SCHEME, Index
from spdesweep.sweep.tasks import CellRef


class Judge:
    """Gives each cell of the grid its finding, as far as the planners have read. It changes none of them."""

    def __init__(self, verdicts: VerdictPlanner, studies: Sequence[Planner]) -> None:
        self.sweep = verdicts.sweep
        self.verdicts = verdicts
        self.studies = studies
        self._contracting = lru_cache(maxsize=64)(self._contracting_of)

    def _failures(self, place: Index) -> list[Finding]:
        return [failure for study in self.studies for failure in study.failures.get(place, ())]

    def _contracting_of(self, system: Index, _: int) -> list[Outcome]:
        """The count of findings is an argument so that the cache follows them."""
        outcomes = []
        for method_and_step in np.ndindex(self.sweep.shape[SCHEME:DX]):
            ref = CellRef((*system[:SCHEME], *method_and_step, system[DX]))
            has_contracted = self.verdicts.followed(ref).reason in (*DRAWN_TOGETHER, Reason.PAIRS_MERGE)
            if has_contracted and not self._failures(ref.place) and (outcome := self.verdicts.outcome(ref)):
                outcomes.append(outcome)
        return outcomes

    def _conserves_gap(self, place: Index) -> bool:
        # Few cells ask this, and the theory is slow to import.
        from spdesweep.sweep.linear_rates import conserves_gap

        return conserves_gap(self.sweep, place)

    def finding(self, place: Index) -> Finding:
        evidence = CellEvidence(
            dt=self.sweep.dts[place[DT:]],
            followed=self.verdicts.followed(CellRef(place)),
            failures=self._failures(place),
            follow_up=partial(self.verdicts.outcome, CellRef(place)),
            contracting=partial(
                self._contracting, self.sweep.system_place(place), len(self.verdicts.findings)
            ),
            conserves_gap=partial(self._conserves_gap, place),
        )
        return finding_of(evidence)
