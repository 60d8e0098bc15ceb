"""The rules that simulate: `simulate`, `refine`, `study` and `confirm`.

Each works on one shard and leaves records. It returns the names of the record files that it has seen, so
that a later job can open them on a node whose listing of the folder lags. Each of the last three also does
what those before it have left for lack of time.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager

import numpy as np

from spdesweep.activity import note_activity
from spdesweep.analysis.regions import accuracy_variables
from spdesweep.analysis.search import next_grid
from spdesweep.execution.deadline import NO_DEADLINE, Deadline
from spdesweep.execution.progress import Tally, counts_of
from spdesweep.execution.workers import Workers
from spdesweep.locks import locked
from spdesweep.rounds.adaptive import AdaptiveSweep, stages_of
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.store.commit import LiveCommits
from spdesweep.store.folder import Folder
from spdesweep.store.results import Results
from spdesweep.store.search_file import note_grid, present_grid
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.shards import Shard
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import Task, Work
from spdesweep.workflow.plan import match_folder

log = logging.getLogger(__name__)

_WHOLE = Shard()
# Counting reads the new records. It is done no more often than this, and takes no more than this share.
_COUNT_SECONDS = 2.0
_COUNTING_SHARE = 0.03


def _alone(folder: Folder, rule: str, shard: Shard) -> AbstractContextManager[None]:
    """Wait until no other process does this job, as one may still be at work after a kill of Snakemake."""
    return locked(folder.lock(f"{rule}-{shard.number}-{shard.total}"))


def _tell(tally: Tally) -> None:
    log.info(counts_of(tally), extra={"share": tally.done / tally.total})


class _WindowTally:
    """Counts the windows, and commits them as they come."""

    def __init__(self, windows: WindowPlanner, works: Sequence[Work], shard: Shard) -> None:
        self.results = windows.results
        self.shard = shard
        sweep = self.results.sweep
        self.label = shard.label(sweep)
        self.commits = LiveCommits(self.results)
        self.keys = {work.key for work in works}
        self.cells = int(sweep.counted.sum()) // shard.total or 1
        self.cells_a_work = min(self.cells, windows.pending[sweep.counted].sum()) / max(1, len(works))
        self.total = self.cells * len(stages_of(sweep))
        self.take((), [])

    def take(self, task: Task, files: list[str]) -> None:
        self.results.records.scan(files)
        self.keys -= {work.key for work in task if work.key in self.results.records}
        self.done = int(self.cells - len(self.keys) * self.cells_a_work + 1e-9)
        # Two nodes that wrote one chunk could lose each other's cells. So shards leave that to `collect`.
        if self.shard.total == 1:
            self.commits.add(work.ref.place for work in task)


def simulate(
    sweep: Sweep,
    folder: Folder,
    workers: Workers,
    planned: np.ndarray,
    shard: Shard = _WHOLE,
    deadline: Deadline = NO_DEADLINE,
) -> list[str]:
    """Compute what is still missing of this shard's share of the `planned` windows."""
    if deadline.has_passed:
        return []
    note_activity(f"{shard.label(sweep)}: sharing out the windows")
    with _alone(folder, "simulate", shard):
        results = Results(sweep, folder)
        windows = WindowPlanner(results, Costs(sweep), planned)
        windows.read()
        missing = {work.key for work in windows.lacking}
        works = [work for work in shard.works(windows.all_works()) if work.key in missing]
        log.debug(f"{shard.label(sweep)}: {len(works):,} runs of windows are to do")
        tally = _WindowTally(windows, works, shard)
        has_later_runs = sweep.spec.contractivity or sweep.has_studies
        workers.run(sweep, folder, works, tally, deadline.halved() if has_later_runs else deadline)
        # A worker can end between saving its records and naming them.
        results.records.scan()
        tally.take(tuple(works), [])
        tally.commits.flush()
    if works:
        _tell(tally)
    return results.records.files


class _RoundTally:
    """Counts what the planners have found."""

    def __init__(self, adaptive: AdaptiveSweep, shard: Shard) -> None:
        self.adaptive = adaptive
        self.shard = shard
        sweep = adaptive.results.sweep
        self.label = shard.label(sweep)
        self.cells = int((sweep.counted & adaptive.mask).sum())
        self.total = self.cells * len(stages_of(sweep))
        self.done = 0
        self.commits = LiveCommits(adaptive.results)
        self._count(time.monotonic())

    def read(self) -> None:
        started = time.monotonic()
        self.adaptive.read()
        self._count(started)

    def _count(self, started: float) -> None:
        self.done = max(self.done, sum(self.cells - count for count in self.adaptive.pending().values()))
        ended = time.monotonic()
        self.next_count = ended + max(_COUNT_SECONDS, (ended - started) / _COUNTING_SHARE)

    def take(self, task: Task, files: list[str]) -> None:
        self.adaptive.results.records.scan(files)
        if self.shard.total == 1:
            self.commits.add(work.ref.place for work in task if work.is_of_window)
        if time.monotonic() > self.next_count:
            self.read()


def _take_turns(adaptive: AdaptiveSweep, workers: Workers, shard: Shard, deadline: Deadline) -> None:
    """Do what the planners ask for until they ask for nothing. No work that had its time is done twice."""
    tally = _RoundTally(adaptive, shard)
    tried: set[str] = set()
    runs: Counter[str] = Counter()
    while (works := [work for work in adaptive.lacking if work.key not in tried]) and not deadline.has_passed:
        turn = deadline.halved()
        workers.run(adaptive.results.sweep, adaptive.results.folder, works, tally, turn)
        tally.read()
        runs.update(work.experiment.kind for work in works)
        if not turn.has_passed:
            tried.update(work.key for work in works)
    tally.commits.flush()
    counts = ", ".join(f"{count:,} of the kind {kind}" for kind, count in runs.items()) or "none"
    judged = sum(ref.dt is None for ref in adaptive.verdicts.findings)
    log.debug(f"{tally.label}: {judged:,} cells have a verdict; new runs: {counts}")
    if runs:
        _tell(tally)


def _in_rounds(
    rule: str,
    sweep: Sweep,
    folder: Folder,
    workers: Workers,
    record_files: Iterable[str],
    shard: Shard,
    deadline: Deadline,
) -> list[str]:
    if deadline.has_passed:
        return []
    mask = {"refine": shard.lines, "study": shard.studies, "confirm": shard.problems}[rule](sweep)
    with _alone(folder, rule, shard):
        adaptive = AdaptiveSweep(Results(sweep, folder, record_files), mask, with_studies=rule != "refine")
        _take_turns(adaptive, workers, shard, deadline)
    return adaptive.results.records.files


def _search(config: Sweep, folder: Folder, workers: Workers, deadline: Deadline) -> list[str]:
    """Compute ever wider grids. Each is in the store before it is begun, so it shows what is left undone."""
    with _alone(folder, "study", _WHOLE):
        grid = present_grid(config, folder)
        while True:
            adaptive = AdaptiveSweep(Results(grid, folder), is_last_grid=False)
            _take_turns(adaptive, workers, _WHOLE, deadline)
            if adaptive.lacking or adaptive.errors:
                break
            if not (wider := next_grid(config, grid, accuracy_variables(adaptive))):
                break
            note_grid(config, folder, wider)
            grid = match_folder(config, folder)
            ranges = (
                f"{axis} {grid.axes[axis][-1]:.4g} to {grid.axes[axis][0]:.4g}" for axis in config.automatic
            )
            log.info(f"{grid.name}: trying {' and '.join(ranges)}")
    return _in_rounds("study", grid, folder, workers, (), _WHOLE, deadline)


def refine(
    sweep: Sweep,
    folder: Folder,
    workers: Workers,
    record_files: Iterable[str] = (),
    shard: Shard = _WHOLE,
    deadline: Deadline = NO_DEADLINE,
) -> list[str]:
    """Follow up the undecided cells of this shard's lines along Δt, and bisect their safe steps."""
    note_activity(f"{shard.label(sweep)}: finding the cells to follow up")
    own = deadline.halved() if sweep.has_studies else deadline
    return _in_rounds("refine", sweep, folder, workers, record_files, shard, own)


def study(
    sweep: Sweep,
    folder: Folder,
    workers: Workers,
    record_files: Iterable[str] = (),
    shard: Shard = _WHOLE,
    deadline: Deadline = NO_DEADLINE,
) -> list[str]:
    """Measure the errors, observables and invariant measures of this shard's cells.

    With `auto` axes it is the only job that simulates.
    """
    note_activity(f"{shard.label(sweep)}: planning the studies")
    if sweep.automatic:
        return _search(sweep, folder, workers, deadline)
    return _in_rounds("study", sweep, folder, workers, record_files, shard, deadline)


def confirm(
    sweep: Sweep,
    folder: Folder,
    workers: Workers,
    record_files: Iterable[str] = (),
    shard: Shard = _WHOLE,
    deadline: Deadline = NO_DEADLINE,
) -> list[str]:
    """Confirm the recommended cells of problems whose errors several shards have measured."""
    note_activity(f"{shard.label(sweep)}: choosing the cells to confirm")
    return _in_rounds("confirm", sweep, folder, workers, record_files, shard, deadline)
