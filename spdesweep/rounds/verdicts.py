"""Planning the follow-ups that turn windows into verdicts."""

from collections.abc import Iterator

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import FollowUp
from spdesweep.experiments.contractivity.outcome import Outcome
from spdesweep.experiments.contractivity.verdicts import NOT_COMPUTED
from spdesweep.experiments.contractivity.window import batches_of
from spdesweep.experiments.contractivity.window_verdict import judge_window
from spdesweep.experiments.equation import reference_limits
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Status
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef, Work

_PENDING = Finding(Reason.PENDING)


class VerdictPlanner(Planner):
    stage = "verdicts"

    def __init__(self, windows: WindowPlanner) -> None:
        super().__init__(windows.results, windows.costs, windows.mask)
        self.windows = windows
        self.findings = dict[CellRef, Finding]()
        # Each cell's latest follow-up, and the cells that wait for theirs.
        self.follow_ups: dict[CellRef, FollowUp] = {}
        self.waiting: dict[CellRef, None] = {}

    def followed(self, ref: CellRef) -> Finding:
        """Return what a cell's window or last follow-up has found. `Judge` weighs that with the rest."""
        return self.findings.get(ref, _PENDING)

    def has_judged(self, ref: CellRef) -> bool:
        return ref in self.findings or ref in self.follow_ups

    def judge(self, ref: CellRef, window: Record) -> None:
        """Take in a cell's window, which gives a finding or calls for a follow-up."""
        if window["status"] != Status.PENDING and not self.has_judged(ref):
            cell = self.sweep.cell(*ref)
            limits = self.sweep.limits(cell)
            found = judge_window(cell, window, reference_limits(cell, limits) if ref.is_reference else limits)
            if isinstance(found, FollowUp):
                self.follow_ups[ref] = found
                self.waiting[ref] = None
            else:
                self.findings[ref] = found

    def outcome(self, ref: CellRef) -> Outcome | None:
        """Read the result of a cell's latest follow-up, if it has one."""
        if (follow_up := self.follow_ups.get(ref)) is None:
            return None
        record = self.result(self.work(ref, follow_up, 0))
        return Outcome.from_record(record) if record else None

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
            self.findings[ref] = Finding(Reason.ERROR)
            self.errors[ref] = [error]
        else:
            yield self.work(
                ref, follow_up, self.costs.run(ref.place, follow_up.paths, follow_up.likely_steps)
            )
            return
        del self.waiting[ref]

    def probe(self, ref: CellRef, wanted: list[Work]) -> Finding | None:
        """Return the finding of a cell off the grid, or None after adding what it still takes to `wanted`."""
        if not self.has_judged(ref):
            cell = self.sweep.cell(*ref)
            (window,) = self.results.recorded_windows([cell], batches_of)
            self.judge(ref, window)
            if window["error"]:
                self.errors[ref] = [window["error"]]
            else:
                works = self.windows.works(ref, batches_of(cell))
                wanted += [work for work in works if not self.records.has_ended(work.key)]
        if ref in self.waiting:
            wanted += self.follow(ref)
        return None if self.followed(ref).reason.verdict in NOT_COMPUTED else self.followed(ref)

    def is_pending(self, place: Index) -> bool:
        return CellRef(place) not in self.findings

    def _read(self) -> None:
        for ref in [ref for ref in self.waiting if ref.dt is None]:
            self.lacking += self.follow(ref)
