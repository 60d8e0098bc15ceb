"""The rules that simulate: `simulate`, `refine`, `study` and `confirm`.

Each works on one shard and leaves records. It returns the names of the record files that it has seen, so
that a later job can open them on a node whose listing of the folder lags.
"""

import logging
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractContextManager

import numpy as np

from spdesweep.activity import note_activity
from spdesweep.execution.workers import Workers
from spdesweep.locks import locked
from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.store.commit import LiveCommits
from spdesweep.store.folder import Folder
from spdesweep.store.results import Results
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.shards import Shard
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import Task

log = logging.getLogger(__name__)

_WHOLE = Shard()


def _alone(folder: Folder, rule: str, shard: Shard) -> AbstractContextManager[None]:
    """Wait until no other process does this job, as one may still be at work after a kill of Snakemake."""
    return locked(folder.lock(f"{rule}-{shard.number}-{shard.total}"))


def simulate(
    sweep: Sweep, folder: Folder, workers: Workers, planned: np.ndarray, shard: Shard = _WHOLE
) -> list[str]:
    """Compute what is still missing of this shard's share of the `planned` windows."""
    note_activity(f"{shard.label(sweep)}: sharing out the windows")
    with _alone(folder, "simulate", shard):
        results = Results(sweep, folder)
        windows = WindowPlanner(results, Costs(sweep), planned)
        share, missing = shard.works(windows.all_works()), {work.key for work in windows.wanted()}
        works, commits = [work for work in share if work.key in missing], LiveCommits(results)
        log.debug(f"{shard.label(sweep)}: {len(works):,} runs of windows are to do")

        def take(task: Task, files: list[str]) -> None:
            results.records.scan(files)
            # Two nodes that wrote one chunk could lose each other's cells. So shards leave that to `collect`.
            if shard.total == 1:
                commits.add(work.ref.place for work in task)

        workers.run(shard.label(sweep), sweep, folder, works, take)
        # A worker can end between saving its records and naming them.
        results.records.scan()
        take(tuple(works), [])
        commits.flush()
    return results.records.files


def _run_rounds(adaptive: AdaptiveSweep, workers: Workers, label: str) -> list[str]:
    results, runs = adaptive.results, Counter[str]()
    for works in adaptive.rounds():
        runs.update(work.experiment.kind for work in works)
        workers.run(label, results.sweep, results.folder, works, lambda _, files: results.records.scan(files))
    counts = ", ".join(f"{count:,} of the kind {kind}" for kind, count in runs.items()) or "none"
    judged = sum(ref.dt is None for ref in adaptive.verdicts.findings)
    log.debug(f"{label}: {judged:,} cells have a verdict; new runs: {counts}")
    return results.records.files


def refine(
    sweep: Sweep, folder: Folder, workers: Workers, record_files: Iterable[str] = (), shard: Shard = _WHOLE
) -> list[str]:
    """Follow up the undecided cells of this shard's lines along Δt, and bisect their safe steps."""
    note_activity(f"{shard.label(sweep)}: finding the cells to follow up")
    with _alone(folder, "refine", shard):
        adaptive = AdaptiveSweep(Results(sweep, folder, record_files), shard.lines(sweep), with_studies=False)
        return _run_rounds(adaptive, workers, shard.label(sweep))


def study(
    sweep: Sweep, folder: Folder, workers: Workers, record_files: Iterable[str] = (), shard: Shard = _WHOLE
) -> list[str]:
    """Measure the errors and invariant measures of this shard's cells."""
    note_activity(f"{shard.label(sweep)}: planning the studies")
    with _alone(folder, "study", shard):
        adaptive = AdaptiveSweep(Results(sweep, folder, record_files), shard.studies(sweep))
        return _run_rounds(adaptive, workers, shard.label(sweep))


def confirm(
    sweep: Sweep, folder: Folder, workers: Workers, record_files: Iterable[str] = (), shard: Shard = _WHOLE
) -> list[str]:
    """Confirm the recommended cells of problems whose errors several shards have measured."""
    note_activity(f"{shard.label(sweep)}: choosing the cells to confirm")
    with _alone(folder, "confirm", shard):
        adaptive = AdaptiveSweep(Results(sweep, folder, record_files), shard.problems(sweep))
        return _run_rounds(adaptive, workers, shard.label(sweep))
