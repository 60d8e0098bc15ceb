"""Which runs measure a cell's invariant measure, and that of its system of SDEs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.halving import has_settled
from spdesweep.experiments.protocol import LimitedExperiment, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell, paths_that_fit
from spdesweep.model.forcing import changes_with_time
from spdesweep.reasons import NO_NOTES, Lack, Notes, because
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.scheme import Scheme
from spdesweep.version import NUMERICS_VERSION

BINS = 64
# The mean-square gap falls by e to this power in the burn-in.
BURN_IN = 20
_LEAST_PATHS = 128
_LIKELY_STATES = 40_000
# The standard errors that are aimed at, as shares of E‖U‖² and of the variance.
_PRECISION = 0.004
_REFERENCE_PRECISION = 0.003
_REFERENCE_STEPS_A_RELAXATION = 8
_MOST_HALVINGS = 12


class InvariantMeasure(NamedTuple):
    ms: float = math.nan
    se: float = math.nan
    spectrum: Any = math.nan  # [field, mode]
    values: Any = math.nan  # [field, bin], the bins' centres
    density: Any = math.nan
    note: Notes = NO_NOTES
    failure: int = 0
    failed_step: int = 0
    # E‖U − EU‖².
    variance: float = math.nan
    variance_se: float = math.nan

    @classmethod
    def from_record(cls, row: Mapping[str, Any]) -> "InvariantMeasure":
        return cls(*(row[name] for name in cls._fields))._replace(note=Notes.from_json(str(row["note"])))

    def as_record(self) -> dict[str, Any]:
        return self._asdict() | {"note": self.note.json}


@dataclass(frozen=True)
class ErgodicAverage(LimitedExperiment):
    scheme: Scheme
    theta: float
    dt: float
    paths: int
    # The steps in which a mean-square gap falls by e.
    relaxation_steps: int
    most_steps: int
    precision: float = _PRECISION
    # Without contraction, the paths must show by themselves that they have mixed.
    contracts: bool = True

    kind = "average"

    def of(self, cell: Cell) -> Cell:
        return replace(cell, scheme=self.scheme, theta=self.theta, dt=self.dt, paths=self.paths, steps=0)

    def key(self, cell: Cell) -> str:
        own = self.of(cell).method.identity, cell.sigma, cell.dx, cell.seed
        settings = self.dt, self.paths, self.relaxation_steps, self.precision, self.contracts
        return digest_of(self.kind, cell.problem.digest, own, settings, NUMERICS_VERSION)

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.stationary.average_run import ErgodicAverageRun

        return ErgodicAverageRun(cell, self)

    @property
    def likely_steps(self) -> int:
        return min(self.most_steps, self.relaxation_steps * likely_relaxations(self.paths))


def likely_relaxations(paths: int) -> int:
    """Estimate the length of an average with control variates, in the times in which a gap falls by e."""
    return 2 * BURN_IN + _LIKELY_STATES // paths


def average_paths(cell: Cell) -> int:
    return min(max(cell.paths, _LEAST_PATHS), paths_that_fit(cell.unknowns))


def average_of(cell: Cell, finding: Finding, limits: Limits) -> ErgodicAverage | InvariantMeasure:
    """Plan the ergodic average of a cell, or return the reason that it has none."""
    contracts = finding.reason.verdict == "contractive"
    if changes_with_time(cell.problem):
        return InvariantMeasure(note=because(Lack.CHANGES_WITH_TIME))
    if finding.reason is Reason.NOISE_MAY_JOIN:
        return InvariantMeasure(note=because(Lack.STATES_NOT_MIXED))
    if not contracts and finding.reason not in (Reason.PLATEAU, Reason.CONSERVED):
        return InvariantMeasure(note=because(Lack.NEITHER_CONTRACTS_NOR_SETTLES))
    relaxation_steps = -1 / finding.rate if contracts and finding.rate < 0 else finding.steps / (2 * BURN_IN)
    return ErgodicAverage(
        cell.scheme,
        cell.theta,
        cell.dt,
        average_paths(cell),
        math.ceil(min(max(relaxation_steps, 1), 1e12)),
        limits.steps,
        contracts=contracts,
    )


def reference_averages(cell: Cell, averages: list[ErgodicAverage], limits: Limits) -> list[ErgodicAverage]:
    """Plan averages of θ = ½, which is exact for a linear problem, at ever half the step.

    The burn-in lets the finest mode settle too.
    """
    finest = min(average.dt for average in averages)
    own = [average for average in averages if average.dt == finest]
    relaxation_time = 2.0 ** round(
        math.log2(np.median([average.relaxation_steps for average in own]) * finest)
    )
    stiffness = cell.stiffness / cell.dt + 1e-300
    first = 2.0 ** math.floor(
        math.log2(
            min(relaxation_time / _REFERENCE_STEPS_A_RELAXATION, math.sqrt(4 * relaxation_time / stiffness))
        )
    )
    contracts = all(average.contracts for average in own)
    return [
        ErgodicAverage(
            SCHEMES["theta_maruyama"],
            0.5,
            dt,
            own[0].paths,
            round(relaxation_time / dt),
            10 * limits.steps,
            _REFERENCE_PRECISION,
            contracts,
        )
        for dt in (first / 2**halvings for halvings in range(_MOST_HALVINGS))
        if 2 * BURN_IN * relaxation_time / dt <= 10 * limits.steps
    ]


def settled_measure(measures: Sequence[InvariantMeasure]) -> InvariantMeasure | None:
    """Return the finest measure once halving the step changes nothing, with the change in its error."""
    coarse, fine = measures[-2:]
    if has_settled(coarse.ms, coarse.se, fine.ms, fine.se, _REFERENCE_PRECISION):
        variance_se = math.hypot(fine.variance_se, fine.variance - coarse.variance)
        return fine._replace(se=math.hypot(fine.se, fine.ms - coarse.ms), variance_se=variance_se)
    # A smaller step mends a failure, but no paths that have not mixed or settled.
    if coarse.note and fine.note and not (coarse.failure or fine.failure):
        return InvariantMeasure(note=fine.note)
    return None
