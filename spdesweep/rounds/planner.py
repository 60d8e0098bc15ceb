"""What all planners share. A planner reads results and asks for work, but never runs any."""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import ClassVar

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.protocol import Experiment, Record
from spdesweep.model.cell import Failure
from spdesweep.reasons import Lack, because
from spdesweep.store.results import Results
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef, Work

FAILED_NOTE = because(Lack.COMPUTATION_FAILED)


class Planner(ABC):
    """Knows one family of experiments: what their records say so far, and which are still needed."""

    # What it finds, as progress and `status` name it.
    stage: ClassVar[str]

    def __init__(self, results: Results, costs: Costs, mask: np.ndarray) -> None:
        """`mask` selects the cells to plan for."""
        self.results = results
        self.costs = costs
        self.mask = mask
        self.sweep = results.sweep
        self.records = results.records
        # Why work ended in error, under any key that keeps a reason from being counted twice.
        self.errors: dict[object, list[str]] = {}
        # The paths of each cell that have failed in this planner's runs.
        self.failures: dict[Index, set[Finding]] = defaultdict(set)
        # The work that can start now, as of the last reading.
        self.lacking: list[Work] = []

    @abstractmethod
    def _read(self) -> None:
        """Find what follows from the records that are there, and add to `lacking` what they still lack."""

    def read(self) -> None:
        self.lacking = []
        self._read()

    @abstractmethod
    def is_pending(self, place: Index) -> bool:
        """Tell whether a cell still lacked its result at the last reading."""

    def result(self, work: Work) -> Record | None:
        return next(filter(work.experiment.accepts, self.records.every(work.key)), None)

    def result_or_ask(self, work: Work) -> Record | None:
        """Return the result of this work. If it has neither that nor an error, it is added to `lacking`."""
        if (record := self.result(work)) is None and not self.has_failed(work.key):
            self.lacking.append(work)
        return record

    def note_failure(self, place: Index, kind: int, step: int, paths: int) -> None:
        self.failures[place].add(Finding(Reason[Failure(kind).name], int(step), paths))

    def work(self, ref: CellRef, experiment: Experiment, seconds: float) -> Work:
        return Work(ref, experiment, experiment.key(self.sweep.cell(*ref)), seconds)

    def has_failed(self, key: str) -> bool:
        """Tell whether the work with this key ended in error, and keep the reason."""
        if reason := self.records.error(key):
            self.errors[key] = [reason]
        return bool(reason)
