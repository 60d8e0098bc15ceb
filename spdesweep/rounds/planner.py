"""What all planners share. A planner reads results and asks for work, but never runs any."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spdesweep.experiments.protocol import Experiment, Record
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
        self.results, self.costs, self.mask = results, costs, mask
        self.sweep, self.records = results.sweep, results.records
        # Why work ended in error, under any key that keeps a reason from being counted twice.
        self.errors: dict[object, list[str]] = {}

    @abstractmethod
    def wanted(self) -> Iterator[Work]:
        """Take in the records that are there, and yield the work that can start now."""

    @abstractmethod
    def is_pending(self, place: Index) -> bool:
        """Tell whether a cell still lacked its result when `wanted` was last called."""

    def result(self, work: Work) -> Record | None:
        return next(filter(work.experiment.accepts, self.records.every(work.key)), None)

    def work(self, ref: CellRef, experiment: Experiment, seconds: float) -> Work:
        return Work(ref, experiment, experiment.key(self.sweep.cell(*ref)), seconds)

    def has_failed(self, key: str) -> bool:
        """Tell whether the work with this key ended in error, and keep the reason."""
        if reason := self.records.error(key):
            self.errors[key] = [reason]
        return bool(reason)
