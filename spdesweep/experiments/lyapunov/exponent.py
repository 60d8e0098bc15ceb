"""Which runs measure a cell's top Lyapunov exponent, and that of its system of SDEs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.contractivity.verdicts import FAILED, NOT_COMPUTED
from spdesweep.experiments.equation import first_reference_step, reference_limits, reference_scheme
from spdesweep.experiments.halving import has_settled
from spdesweep.experiments.protocol import LimitedExperiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import FEW_PATHS, Cell, paths_that_fit
from spdesweep.reasons import NO_NOTES, Lack, Notes, because
from spdesweep.schemes.scheme import Scheme
from spdesweep.version import NUMERICS_VERSION

# The standard errors that are aimed at, as shares of the exponent.
_PRECISION = 0.01
_REFERENCE_PRECISION = 0.005
MOST_LYAPUNOV_PATHS = 128
MOST_REFERENCES = 7


class Exponent(NamedTuple):
    value: float = math.nan
    se: float = math.nan
    note: Notes = NO_NOTES
    failure: int = 0
    failed_step: int = 0

    @classmethod
    def from_record(cls, row: Record) -> "Exponent":
        found = cls(*(row[name].item() for name in cls._fields))
        return found._replace(note=Notes.from_json(str(row["note"])))

    def as_record(self) -> dict[str, Any]:
        return self._asdict() | {"note": self.note.json}


@dataclass(frozen=True)
class LyapunovAverage(LimitedExperiment):
    """The mean growth of ln‖Z‖ for an infinitesimal gap, along paths under their own law."""

    scheme: Scheme
    theta: float
    dt: float
    least_steps: int
    most_steps: int
    precision: float = _PRECISION

    kind = "lyapunov"

    def of(self, cell: Cell) -> Cell:
        paths = min(max(cell.paths, FEW_PATHS), MOST_LYAPUNOV_PATHS, paths_that_fit(cell.unknowns))
        own = replace(cell, scheme=self.scheme, theta=self.theta, dt=self.dt, steps=0)
        is_alike = not own.is_random or (own.stepped.is_affine and not own.gap_feels_noise)
        return replace(own, paths=FEW_PATHS if is_alike else paths)

    def key(self, cell: Cell) -> str:
        own = self.of(cell)
        axes = own.sigma, own.method.identity, own.dt, own.dx, own.paths, own.seed
        return digest_of(
            self.kind, cell.problem.digest, axes, self.least_steps, self.precision, NUMERICS_VERSION
        )

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.lyapunov.exponent_run import LyapunovRun

        return LyapunovRun(cell, self)


def exponent_of(cell: Cell, finding: Finding, limits: Limits) -> LyapunovAverage | Exponent:
    """Plan a run that is as long as the verdict's at least, or return the reason that there is none."""
    if finding.reason.verdict in (*FAILED, *NOT_COMPUTED) or finding.reason is Reason.UNDEFINED_START:
        return Exponent(note=because(Lack.CELL_FAILED))
    return LyapunovAverage(cell.scheme, cell.theta, cell.dt, max(cell.steps, finding.steps), limits.steps)


def reference_exponents(cell: Cell, time: float, limits: Limits) -> list[LyapunovAverage]:
    """Plan runs of θ = ½ at ever half the step, each to `time` at least if `max_steps` allows it.

    θ = ½ damps a stiff mode of rate μ only at the rate 4/(μh²). The first step keeps that from being the top.
    """
    stiffness = cell.stiffness / cell.dt + 1e-300
    rate = max(cell.scales.fastest_rate, float(cell.spectrum.min(axis=1).max()) / cell.dt)
    first = 2.0 ** math.floor(
        math.log2(min(first_reference_step(cell), 0.2 / rate, (stiffness * rate) ** -0.5))
    )
    scheme = reference_scheme(cell)
    most = reference_limits(cell, limits).steps
    return [
        LyapunovAverage(scheme, 0.5, dt, min(math.ceil(time / dt), most), most, _REFERENCE_PRECISION)
        for dt in (first / 2**halvings for halvings in range(MOST_REFERENCES))
    ]


def settled_exponent(exponents: Sequence[Exponent]) -> Exponent | None:
    """Return the finest exponent once halving the step changes nothing, with the change in its error."""
    coarse, fine = exponents[-2:]
    if fine.note and not fine.failure:
        return fine
    if not has_settled(coarse.value, coarse.se, fine.value, fine.se, _REFERENCE_PRECISION):
        return None
    return fine._replace(se=math.hypot(fine.se, coarse.se, fine.value - coarse.value))
