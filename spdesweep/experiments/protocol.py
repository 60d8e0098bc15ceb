"""The interface of every kind of run.

An `Experiment` says what is to be computed for a cell. It is small, needs no compiler, and travels to a
worker. There it starts a `Run`, which advances in slices, can be checkpointed between them, and ends with
records.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from spdesweep.model.cell import Cell

# One result: arrays and numbers by name.
Record = Mapping[str, Any]


class Run(ABC):
    """An experiment in progress. Where it is paused changes none of its numbers."""

    @property
    @abstractmethod
    def is_over(self) -> bool: ...

    @property
    @abstractmethod
    def position(self) -> str:
        """This phrase completes "the cell is …" in a progress message."""

    @abstractmethod
    def advance(self) -> None:
        """Do about a second of work at most."""

    @abstractmethod
    def checkpoint(self) -> Mapping[str, np.ndarray]:
        """Return the arrays themselves that hold all that has changed since the start."""

    def rebuild(self, checkpoint: Record) -> None:  # noqa: B027
        """Take from a checkpoint what decides which arrays there are, if anything does."""

    def restore(self, checkpoint: Record) -> None:
        """Go on from the checkpoint of a run with the same key and the same width of vectors."""
        self.rebuild(checkpoint)
        for name, array in self.checkpoint().items():
            array[...] = checkpoint[name]

    @abstractmethod
    def records(self) -> list[Record]:
        """Return the results of a run that is over, one for each of the experiment's `record_keys`."""


class Calculation(Run):
    """A run that is one call, and so has nothing to resume from."""

    position = "being worked out exactly"

    def __init__(self, calculate: Callable[[], list[Record]]) -> None:
        self.calculate = calculate
        self.found = list[Record]()

    @property
    def is_over(self) -> bool:
        return bool(self.found)

    def advance(self) -> None:
        with np.errstate(all="ignore"):
            self.found += self.calculate()

    def checkpoint(self) -> Record:
        return {}

    def records(self) -> list[Record]:
        return self.found


class Experiment(ABC):
    # The files of its records start with this name.
    kind: ClassVar[str]
    # Progress messages count it under this name.
    plural: ClassVar[str] = "runs"

    @abstractmethod
    def key(self, cell: Cell) -> str:
        """Name all that decides the result, and nothing else. Equal keys are computed once."""

    @abstractmethod
    def start(self, cell: Cell) -> Run:
        """Begin the run. Its module is imported here, so that only workers load LLVM."""

    def record_keys(self, cell: Cell) -> list[str]:
        """List the keys under which the results are stored."""
        return [self.key(cell)]

    def checkpoint_key(self, cell: Cell) -> str:
        """Name all that decides the state of the run before it is over."""
        return self.key(cell)

    def accepts(self, record: Record) -> bool:
        """Tell whether a record under this experiment's key is its result."""
        return True


class LimitedExperiment(Experiment):
    """Its key leaves `most_steps` out, as a run that stopped by itself stops alike under a higher limit.

    Its record holds `most_steps`, and as `met_limit` whether a higher one would have changed the run.
    """

    most_steps: int

    def checkpoint_key(self, cell: Cell) -> str:
        return f"{self.key(cell)}.{self.most_steps}"

    def accepts(self, record: Record) -> bool:
        limit = record["most_steps"]
        return bool(self.most_steps == limit or (self.most_steps > limit and not record["met_limit"]))
