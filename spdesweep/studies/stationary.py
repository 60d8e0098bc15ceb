"""Which runs measure a cell's invariant measure, and that of its system of SDEs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spdesweep.longrun.findings import Finding, Reason
from spdesweep.longrun.follow_up import Limits
from spdesweep.problem.cell import Cell, paths_that_fit
from spdesweep.problem.expressions import T, nodes
from spdesweep.problem.model import Problem, digest_of
from spdesweep.version import NUMERICS_VERSION

BINS = 64
# The mean-square gap falls by e to this power in the burn-in.
BURN_IN = 20
_LEAST_PATHS = 128
# The standard errors that are aimed at, as shares of E‖U‖².
_PRECISION, _REFERENCE_PRECISION = 0.004, 0.003
_REFERENCE_STEPS_A_MEMORY, _MOST_HALVINGS = 8, 12


class Measure(NamedTuple):
    ms: float = math.nan
    se: float = math.nan
    spectrum: Any = math.nan  # [field, mode]
    values: Any = math.nan  # [field, bin], the bins' centres
    density: Any = math.nan
    note: str = ""

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> "Measure":
        return cls(*(row[name] for name in cls._fields))._replace(note=str(row["note"]))


@dataclass(frozen=True)
class Survey:
    scheme: str
    theta: float
    dt: float
    paths: int
    # The steps in which a mean-square gap falls by e.
    memory: int
    most_steps: int
    precision: float = _PRECISION
    # Without contraction, the paths must show by themselves that they have mixed.
    contracts: bool = True

    def of(self, cell: Cell) -> Cell:
        return replace(cell, scheme=self.scheme, theta=self.theta, dt=self.dt, paths=self.paths, steps=0)

    def key(self, cell: Cell) -> str:
        own = self.of(cell).method.identity, cell.sigma, cell.dx, cell.seed
        return digest_of(
            "survey", cell.problem.digest, own, replace(self, scheme="", theta=0), NUMERICS_VERSION
        )

    @property
    def likely_steps(self) -> int:
        return min(self.most_steps, self.memory * (2 * BURN_IN + round(2 / self.precision**2 / self.paths)))


def changes_with_time(problem: Problem) -> bool:
    return T in nodes([*problem.sources, *(end for field in problem.model.fields for end in field.ends)])


def survey_paths(cell: Cell) -> int:
    return min(max(cell.paths, _LEAST_PATHS), paths_that_fit(cell.unknowns))


def survey_of(cell: Cell, finding: Finding, limits: Limits) -> Survey | Measure:
    """Or else the reason that there is none."""
    contracts = finding.reason.verdict == "contractive"
    if changes_with_time(cell.problem):
        return Measure(note="There is no invariant measure: the equation changes with t.")
    if not contracts and finding.reason not in (Reason.PLATEAU, Reason.CONSERVED):
        return Measure(note="No invariant measure is sought where the gap neither contracts nor settles.")
    memory = -1 / finding.rate if contracts and finding.rate < 0 else finding.steps / (2 * BURN_IN)
    return Survey(
        cell.scheme,
        cell.theta,
        cell.dt,
        survey_paths(cell),
        math.ceil(min(max(memory, 1), 1e12)),
        limits.steps,
        contracts=contracts,
    )


def references(cell: Cell, surveys: list[Survey], limits: Limits) -> list[Survey]:
    """Of θ = ½, exact for a linear problem, at ever half the step. Its finest mode must settle too."""
    finest = min(survey.dt for survey in surveys)
    own = [survey for survey in surveys if survey.dt == finest]
    memory = 2.0 ** round(math.log2(np.median([survey.memory for survey in own]) * finest))
    stiffness = float(abs(cell.spectrum).max()) / cell.dt + 1e-300
    first = 2.0 ** math.floor(
        math.log2(min(memory / _REFERENCE_STEPS_A_MEMORY, math.sqrt(4 * memory / stiffness)))
    )
    contracts = all(survey.contracts for survey in own)
    return [
        Survey(
            "theta_maruyama",
            0.5,
            dt,
            own[0].paths,
            round(memory / dt),
            10 * limits.steps,
            _REFERENCE_PRECISION,
            contracts,
        )
        for dt in (first / 2**halvings for halvings in range(_MOST_HALVINGS))
        if 2 * BURN_IN * memory / dt <= 10 * limits.steps
    ]


def converged(coarse: Measure, fine: Measure) -> Measure | None:
    """The finer, with their difference in its error, once halving the step changes nothing that shows."""
    change = abs(fine.ms - coarse.ms)
    is_small = change <= _REFERENCE_PRECISION * fine.ms + 2 * math.hypot(coarse.se, fine.se)
    return fine._replace(se=math.hypot(fine.se, change)) if is_small else None
