"""The verdict of a system of SDEs itself: from the theory, or else from references of ever smaller step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.protocol import Calculation, Experiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import FEW_PATHS, Cell
from spdesweep.model.forcing import all_terms, frequencies
from spdesweep.model.modal import fitted
from spdesweep.model.problem import jumps
from spdesweep.model.semidiscrete import system_of
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.scheme import Scheme
from spdesweep.version import NUMERICS_VERSION

# θ = ½ keeps the sign of every linear rate. Just above it, stiff modes die out within some thousand steps.
_THETA = 0.502
_WINDOW_STEPS, _WINDOW_SAMPLES = 128, 33
# The first reference's step, in units of the problem's fastest time.
_FIRST_STEP, MOST_REFERENCES = 0.2, 6
# A step by Newton–Krylov costs at least this many with an explicit reaction.
_KRYLOV_COST = 10
# A rate that falls to this share when the step is halved is the scheme's own.
_ARTEFACT = 0.65
# References blow up with the equation if this many do so, within this factor of one time.
_FAILURES, _SAME_TIME = 3, 3.0


class EquationFinding(NamedTuple):
    verdict: str = "inconclusive"
    # When the references blew up.
    time: float = math.nan
    # A gap that does not contract grows, or else stays.
    grows: bool = False


def _has_explicit_reaction(cell: Cell) -> bool:
    """Tell whether an implicit reaction may have no root, or would cost many times as much."""
    model = cell.problem.model
    return bool(jumps(model.reactions)) or (
        model.is_local and not model.is_linear and not cell.space.is_banded
    )


def reference_scheme(cell: Cell) -> Scheme:
    return SCHEMES["theta_imex" if _has_explicit_reaction(cell) else "theta_maruyama"]


def reference_cell(cell: Cell, most_steps: int) -> Cell:
    """Return the cell that stands for the equation at this cell's Δt."""
    counts = {
        "steps": min(_WINDOW_STEPS, most_steps),
        "paths": min(cell.paths, FEW_PATHS),
        "samples": _WINDOW_SAMPLES,
    }
    return replace(cell, scheme=reference_scheme(cell), theta=_THETA, **counts)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def _fastest_growth(cell: Cell) -> float:
    """Estimate the rate of the most unstable wave at the start, which may be far from the smoothest."""
    system = system_of(cell.scaled, cell.grid)
    start = system.typical(field.initial[0] for field in cell.scaled.model.fields)
    slopes = fitted(system, system.terms.reaction_jacobian, np.nan_to_num(start)).on_modes(cell.grid)
    operator = system.operator.on_modes
    operator = system.spectrum.T[..., None] * np.eye(system.fields) if operator is None else operator
    drift = np.nan_to_num(slopes, posinf=0, neginf=0) - operator
    return float(np.linalg.eigvals(drift).real.max())


def first_reference_step(cell: Cell) -> float:
    waves = frequencies(system_of(cell.problem, cell.grid), all_terms(cell.problem))
    rate = max(
        [
            cell.scales.fastest_rate,
            *waves,
            0.0 if (model := cell.problem.model).is_local and not model.is_coupled else _fastest_growth(cell),
        ]
    )
    return 2.0 ** math.floor(math.log2(_FIRST_STEP / rate / (2 if _has_explicit_reaction(cell) else 1)))


def reference_limits(cell: Cell, limits: Limits) -> Limits:
    """Keep a reference that needs Newton–Krylov from costing far more than the cells that it judges."""
    is_costly = not (cell.space.is_banded or cell.problem.model.is_linear or _has_explicit_reaction(cell))
    return limits._replace(steps=max(cell.steps, limits.steps // _KRYLOV_COST)) if is_costly else limits


def _agree(coarse: Finding, fine: Finding) -> bool:
    if coarse.reason.verdict != fine.reason.verdict:
        return False
    # Rates are for one step, so that of the coarse reference should be twice the other.
    has_rate = Reason.PLATEAU not in (coarse.reason, fine.reason) and fine.reason is not Reason.CONSERVED
    least = _ARTEFACT * (abs(coarse.rate) - 2 * coarse.rate_se) / 2
    return not (has_rate and abs(fine.rate) + 2 * fine.rate_se < least)


def from_references(cell: Cell, finding_at: Callable[[float], Finding | None]) -> EquationFinding | None:
    """Halve the step until the verdict no longer changes. Return None while a reference is missing."""
    coarse, times, first = None, list[float](), first_reference_step(cell)
    for dt in (first / 2**halvings for halvings in range(MOST_REFERENCES)):
        if (fine := finding_at(dt)) is None:
            return None
        if fine.reason is Reason.BLEW_UP and cell.stepped.is_affine:
            fine = fine._replace(reason=Reason.GROWS)
        if fine.reason.verdict == "inconclusive":
            break
        if fine.reason in (Reason.BLEW_UP, Reason.NO_ROOT):
            times = [*times[1 - _FAILURES :], fine.steps * dt]
            if (
                len(times) == _FAILURES
                and max(times) < _SAME_TIME * min(times)
                and fine.steps >= 4 * _FAILURES
            ):
                return EquationFinding("diverged", times[-1])
        elif coarse and fine.reason is not Reason.LEFT_DOMAIN and _agree(coarse, fine):
            return EquationFinding(fine.reason.verdict, grows=fine.reason is Reason.GROWS)
        coarse = fine
    return EquationFinding()


def _proved_verdict(cell: Cell) -> Record:
    from spdesweep.theory.equation import verdict_of_equation

    return {"verdict": verdict_of_equation(cell.problem, cell.grid, cell.sigma)}


@dataclass(frozen=True)
class EquationTheory(Experiment):
    """The verdict that an exact rate or a proof gives to a cell's system of SDEs, if any does."""

    kind, plural = "equation", "equations"

    def key(self, cell: Cell) -> str:
        return digest_of(self.kind, cell.problem.digest, cell.sigma, cell.dx, NUMERICS_VERSION)

    def start(self, cell: Cell) -> Run:
        return Calculation(lambda: [_proved_verdict(cell)])
