"""The observables of two levels on the same Brownian paths, in batches whose sums can be merged."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.means.levels import Level
from spdesweep.experiments.protocol import Experiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import ITERATIONS, Cell
from spdesweep.version import NUMERICS_VERSION

# What is summed of each path. An observable is its value, or 0 without one, and whether it has a value.
CHANGE, CHANGE_OF_HAVING, VALUE, HAVING = range(4)


class Pairing(NamedTuple):
    """One level less another. Without the second, it is a plain mean."""

    first: Level
    second: Level | None
    end: float
    is_of_equation: bool

    def cells(self, like: Cell) -> list[Cell]:
        """Return the levels' cells, under a seed that no other pairing has."""
        levels = filter(None, (self.first, self.second))
        seeded = replace(like, seed=int(self.name(like)[:15], 16))
        return [level.cell(seeded, self.end, self.is_of_equation) for level in levels]

    def name(self, like: Cell) -> str:
        levels = [
            (own.steps, own.intervals, own.scheme.method(own.theta).identity if own.scheme else None)
            for own in filter(None, (self.first, self.second))
        ]
        problem = like.problem.digest, like.sigma, like.seed, like.stop_when
        return digest_of(problem, *levels, f"{self.end:.10g}", self.is_of_equation, NUMERICS_VERSION)


@dataclass(frozen=True)
class Difference(Experiment):
    """Some paths of a pairing."""

    pairing: Pairing
    paths: range

    kind = "difference"
    plural = "levels"

    def record_keys(self, cell: Cell) -> list[str]:
        name = self.pairing.name(cell)
        return [digest_of(self.kind, name, self.paths, observable) for observable in cell.observables]

    def key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.means.difference_run import DifferenceRun

        return DifferenceRun(cell, self)


class Sums(NamedTuple):
    """What is known of one observable from some paths of a pairing."""

    paths: int = 0
    mean: np.ndarray = np.zeros(4)
    # The sums of the products of the deviations from those means.
    products: np.ndarray = np.zeros((4, 4))
    # What a fitted and a cautious tail add to the change's variance, and the paths that the latter needs.
    tails: np.ndarray = np.zeros(3)
    # The first level's least and largest value.
    low: float = np.inf
    high: float = -np.inf
    # The first level's, in all.
    iterations: np.ndarray = np.zeros(len(ITERATIONS))

    @classmethod
    def of(cls, record: Record) -> "Sums":
        return cls(int(record["paths"]), *(record[name] for name in cls._fields[1:]))

    @np.errstate(all="ignore")
    def merged(self, other: "Sums") -> "Sums":
        paths = self.paths + other.paths
        share = other.paths / paths
        change = other.mean - self.mean
        return Sums(
            paths,
            self.mean + share * change,
            self.products + other.products + self.paths * share * np.outer(change, change),
            (1 - share) * self.tails + share * other.tails,
            min(self.low, other.low),
            max(self.high, other.high),
            self.iterations + other.iterations,
        )
