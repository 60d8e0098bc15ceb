"""Planning the follow-ups that turn windows into verdicts."""

from collections.abc import Iterator

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import FollowUp
from spdesweep.experiments.contractivity.outcome import Outcome
from spdesweep.experiments.contractivity.window_verdict import judge_window
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Status
from spdesweep.rounds.planner import Planner
from spdesweep.store.results import Results
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.tasks import CellRef, Work

_PENDING = Finding(Reason.PENDING)


class VerdictPlanner(Planner):
    def __init__(self, results: Results, costs: Costs, mask: np.ndarray) -> None:
        super().__init__(results, costs, mask)
        self.findings: dict[CellRef, Finding] = {}
        # Each cell's latest follow-up, and the cells that wait for theirs.
        self.follow_ups: dict[CellRef, FollowUp] = {}
        self.waiting: dict[CellRef, None] = {}

    def finding(self, ref: CellRef) -> Finding:
        return self.findings.get(ref, _PENDING)

    def has_judged(self, ref: CellRef) -> bool:
        return ref in self.findings or ref in self.follow_ups

    def judge(self, ref: CellRef, window: Record) -> None:
        """Take in a cell's window, which gives a finding or calls for a follow-up."""
        if window["status"] != Status.PENDING and not self.has_judged(ref):
            cell = self.sweep.cell(*ref)
            found = judge_window(cell, window, self.sweep.limits(cell))
            if isinstance(found, FollowUp):
                self.follow_ups[ref], self.waiting[ref] = found, None
            else:
                self.findings[ref] = found

    def outcome(self, ref: CellRef) -> Outcome | None:
        """Read the result of a cell's latest follow-up, if it has one."""
        if (follow_up := self.follow_ups.get(ref)) is None:
            return None
        outcomes = map(Outcome.from_record, self.records.every(follow_up.key(self.sweep.cell(*ref))))
        return next((outcome for outcome in outcomes if outcome.holds_under(follow_up.most_steps)), None)

    def follow(self, ref: CellRef) -> Iterator[Work]:
        """Go through a waiting cell's follow-ups as far as they are recorded, and yield the next."""
        cell = self.sweep.cell(*ref)
        while (outcome := self.outcome(ref)) and (
            following := self.follow_ups[ref].after(cell, outcome.finding)
        ):
            self.follow_ups[ref] = following
        follow_up = self.follow_ups[ref]
        if outcome:
            self.findings[ref] = outcome.finding
        elif error := self.records.error(follow_up.key(cell)):
            self.findings[ref], self.errors[ref] = Finding(Reason.ERROR), [error]
        else:
            yield self.work(
                ref, follow_up, self.costs.run(ref.place, follow_up.paths, follow_up.likely_steps)
            )
            return
        del self.waiting[ref]

    def wanted(self) -> Iterator[Work]:
        for ref in [ref for ref in self.waiting if ref.dt is None]:
            yield from self.follow(ref)
