"""What is known of a sweep's cells, and the work that the next round must do.

Windows, follow-ups, the probes of `refine` and the studies are all asked for here, and are read back from the
records. So the outcome depends on neither the workers nor the order in which they finish.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spdesweep.analysis.brackets import Bisection, grid_brackets
from spdesweep.config.sweep import DT, Index
from spdesweep.longrun.findings import Finding, Reason
from spdesweep.longrun.follow_up import FollowUp
from spdesweep.longrun.outcome import Outcome
from spdesweep.longrun.window import judge_window
from spdesweep.pipeline.studies import Studies
from spdesweep.problem.cell import Status, is_finished
from spdesweep.sweep.records import Row
from spdesweep.sweep.tasks import Spot, Work
from spdesweep.sweep.windows import Windows

PENDING = Finding(Reason.PENDING)


class Inquiry:
    """Into the cells where `mine` holds, which must be whole lines along Δt."""

    def __init__(self, windows: Windows, mine: np.ndarray | None = None) -> None:
        self.windows, self.sweep, self.records = windows, windows.sweep, windows.records
        self.mine = np.ones(self.sweep.shape, bool) if mine is None else mine
        self.findings: dict[Spot, Finding] = {}
        # Each cell's latest follow-up, and the cells that wait for theirs.
        self.follow_ups: dict[Spot, FollowUp] = {}
        self._waiting: dict[Spot, None] = {}
        self._open_chunks = list(windows.store.corners())
        self._errors: dict[object, list[str]] = {}
        self._bisections: dict[Index, Bisection] = {}
        self.studies, self._has_finished = Studies(windows), dict[Index, bool]()

    @property
    def errors(self) -> list[str]:
        return [reason for reasons in self._errors.values() for reason in reasons] + [
            *self.studies.faults.values()
        ]

    def outcome(self, spot: Spot) -> Outcome | None:
        follow_up = self.follow_ups[spot]
        outcomes = map(Outcome.from_row, self.records.rows(follow_up.key(self.sweep.cell(*spot))))
        return next((outcome for outcome in outcomes if outcome.holds_under(follow_up.most_steps)), None)

    def _judge(self, spot: Spot, window: Row) -> None:
        if window["status"] != Status.PENDING and spot not in self.findings and spot not in self.follow_ups:
            cell = self.sweep.cell(*spot)
            found = judge_window(cell, window, self.sweep.limits(cell))
            if isinstance(found, FollowUp):
                self.follow_ups[spot], self._waiting[spot] = found, None
            else:
                self.findings[spot] = found

    def _follow(self, spot: Spot) -> Iterator[Work]:
        cell = self.sweep.cell(*spot)
        while (outcome := self.outcome(spot)) and (
            following := self.follow_ups[spot].after(cell, outcome.finding)
        ):
            self.follow_ups[spot] = following
        follow_up = self.follow_ups[spot]
        if outcome:
            self.findings[spot] = outcome.finding
        elif error := self.records.error(follow_up.key(cell)):
            self.findings[spot], self._errors[spot] = Finding(Reason.ERROR), [error]
        else:
            seconds = self.windows.costs.run(spot.place, follow_up.paths, follow_up.likely_steps)
            yield Work("follow_up", follow_up.key(cell), spot, seconds, follow_up)
            return
        del self._waiting[spot]

    def _of_grid(self) -> Iterator[Work]:
        corners, self._open_chunks = self._open_chunks, []
        for chunk in map(self.windows.chunk, corners):
            mine = self.mine[chunk.region]
            for place, local in chunk.places(mine):
                self._judge(Spot(place), {name: values[local] for name, values in chunk.values.items()})
                if self.sweep.spec.accuracy and is_finished(status := chunk.values["status"][local]):
                    self._has_finished[place] = status == Status.DONE
            self._errors[chunk.corner] = self.windows.errors(chunk)
            if wanted := list(self.windows.wanted(chunk, mine)):
                self._open_chunks.append(chunk.corner)
                yield from wanted
        for spot in [spot for spot in self._waiting if spot.dt is None]:
            yield from self._follow(spot)

    def _line(self, line: Index) -> list[Finding]:
        steps = range(self.sweep.shape[DT])
        return [self.findings.get(Spot((*line[:-1], step, line[-1])), PENDING) for step in steps]

    def bisection(self, line: Index) -> Bisection:
        """As far as the verdicts that are known take it."""
        if line in self._bisections:
            return self._bisections[line]
        verdicts = np.array([finding.reason.verdict for finding in self._line(line)])
        safe, unsafe = grid_brackets(verdicts, self.sweep.spec.dt)
        bracket = Bisection(float(safe), float(unsafe))
        return self._bisections.setdefault(line, bracket) if bracket.unsafe > bracket.safe else bracket

    def _probe(self, wanted: list[Work], place: Index, dt: float) -> str | None:
        spot = Spot(place, dt)
        if spot not in self.findings and spot not in self.follow_ups:
            self._judge(spot, window := self.windows.recorded([self.sweep.cell(*spot)])[0])
            self._errors[spot] = [window["error"]] if window["error"] else []
            wanted += self.windows.lacking(self.windows.batches(spot)) if not window["error"] else []
        if spot in self._waiting:
            wanted += self._follow(spot)
        verdict = self.findings.get(spot, PENDING).reason.verdict
        return None if verdict in ("pending", "error") else verdict

    def _of_refinement(self, width: float) -> list[Work]:
        wanted: list[Work] = []
        for line in map(tuple, np.argwhere(self.mine.all(axis=DT)).tolist()):
            place = (*line[:-1], 0, line[-1])
            self.bisection(line).narrow(width, partial(self._probe, wanted, place))
        return wanted

    def _of_studies(self) -> Iterator[Work]:
        """They wait for all windows, so that as many cells as can share a reference."""
        if self._open_chunks:
            return
        yield from self.studies.of_accuracy(self._has_finished)
        if self.sweep.spec.stationary:
            findings = {spot.place: finding for spot, finding in self.findings.items() if spot.dt is None}
            yield from self.studies.of_stationary(
                findings, {spot.place for spot in self._waiting if spot.dt is None}
            )

    def pursue(self, run: Callable[[list[Work]], None]) -> None:
        """Round after round, until nothing is left. Work whose result stays unseen is not asked for again."""
        tried: set[str] = set()
        while True:
            self.records.look()
            wanted = [
                *self._of_grid(),
                *(self._of_refinement(self.sweep.spec.refine) if self.sweep.spec.refine else ()),
                *self._of_studies(),
            ]
            if not (new := {work.key: work for work in wanted if work.key not in tried}):
                return
            tried.update(new)
            run(list(new.values()))
