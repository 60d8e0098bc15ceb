"""The verdict of a system of SDEs itself: from the theory, or else from references of ever smaller step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.halving import Awaited, by_halving
from spdesweep.experiments.protocol import Calculation, Experiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import FEW_PATHS, Cell
from spdesweep.model.continuum import long_run_doublings
from spdesweep.model.edges import runaway_edge
from spdesweep.model.forcing import all_terms, frequencies
from spdesweep.model.modal import fitted
from spdesweep.model.problem import Problem, jumps
from spdesweep.model.scales import scaled_system
from spdesweep.model.semidiscrete import system_of
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.scheme import Scheme
from spdesweep.space.grid import Grid
from spdesweep.version import NUMERICS_VERSION

# θ = ½ keeps the sign of every linear rate. Just above it, stiff modes die out within some thousand steps.
_THETA = 0.502
_WINDOW_STEPS = 128
_WINDOW_SAMPLES = 33
# The first reference's step, in units of the problem's fastest time.
_FIRST_STEP = 0.2
MOST_REFERENCES = 6
# A step by Newton–Krylov costs at least this many with an explicit reaction.
_KRYLOV_COST = 10
# A rate that falls to this share when the step is halved is the scheme's own.
_ARTEFACT = 0.65
# An explosion is sought on at most so many paths, up to this many times the time at which references failed.
_SEARCHED_PATHS = 64
_SEARCHED_TIME = 3.0
# Meshes finer than the sweep's get references up to this many unknowns, and the theory up to this many nodes.
_MOST_FOLLOWED = 2**12
_MOST_NODES = 2**18
_MOST_MESHES = 4
_FAILURES = Reason.BLEW_UP, Reason.NO_ROOT


class EquationFinding(NamedTuple):
    verdict: str = "inconclusive"
    # When it blows up.
    time: float = math.nan
    # A gap that does not contract grows, or else stays.
    grows: bool = False
    # The exact rate, where there is one.
    rate: float = math.nan
    # With `reference: equation`, the Δx on which the verdict was found. It is 0 for the limit.
    dx: float = 0.0

    @classmethod
    def of_theory(cls, record: Record) -> "EquationFinding":
        rate = float(record["rate"])
        return cls(str(record["verdict"]), grows=rate > 0, rate=rate)


@dataclass(frozen=True)
class Explosion(Experiment):
    """The time at which a path of the equation explodes, or infinity if none is seen to before `time`.

    The step shrinks as the paths speed up, so a path explodes only if the time that it takes to reach ever
    higher levels converges. No step's own overflow can pass for that.
    """

    time: float
    paths: int
    most_steps: int

    kind = "explosion"

    def key(self, cell: Cell) -> str:
        axes = cell.sigma, cell.method.identity, cell.dt, cell.dx, cell.seed
        search = self.time, self.paths, self.most_steps
        return digest_of(self.kind, cell.problem.digest, axes, search, NUMERICS_VERSION)

    def start(self, cell: Cell) -> Run:
        from spdesweep.experiments.explosion_run import ExplosionRun

        return ExplosionRun(cell, self)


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
        "counts_failures": False,
    }
    return replace(cell, scheme=reference_scheme(cell), theta=_reference_theta(cell), **counts)  # type: ignore[arg-type]


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _rates_of_waves(problem: Problem, grid: Grid, sigma: float) -> np.ndarray:
    """Estimate the complex rates of all waves at the start. There are none where space only damps them."""
    if problem.model.is_local and not problem.model.is_coupled:
        return np.zeros(0)
    system = scaled_system(problem, grid, sigma)
    start = system.typical(field.initial[0] for field in system.problem.model.fields)
    slopes = fitted(system, system.terms.reaction_jacobian, np.nan_to_num(start)).on_modes(grid)
    operator = system.operator.on_modes
    operator = system.spectrum.T[..., None] * np.eye(system.fields) if operator is None else operator
    return np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0) - operator).ravel()


def first_reference_step(cell: Cell) -> float:
    of_forcing = frequencies(system_of(cell.problem, cell.grid), all_terms(cell.problem))
    growth = np.max(_rates_of_waves(cell.problem, cell.grid, cell.sigma).real, initial=0)
    rate = max([cell.scales.fastest_rate, *of_forcing, growth])
    return 2.0 ** math.floor(math.log2(_FIRST_STEP / rate / (2 if _has_explicit_reaction(cell) else 1)))


@np.errstate(all="ignore")
def _reference_theta(cell: Cell) -> float:
    """Take θ = ½ where a larger one would damp a wave, too fast for the step, more than the equation does.

    Halving the step would not show that such damping is the reference's own.
    """
    z = first_reference_step(cell) * _rates_of_waves(cell.problem, cell.grid, cell.sigma)
    plain, damped = (np.log(abs((1 + (1 - theta) * z) / (1 - theta * z))) for theta in (0.5, _THETA))
    is_invented = (abs(z.imag) > 2 * _FIRST_STEP) & (plain - damped > abs(z.real) / 2)
    return 0.5 if is_invented.any() else _THETA


def reference_limits(cell: Cell, limits: Limits) -> Limits:
    """Keep a reference that needs Newton–Krylov from costing far more than the cells that it judges."""
    is_costly = not (cell.space.is_banded or cell.problem.model.is_linear or _has_explicit_reaction(cell))
    return limits._replace(steps=max(cell.steps, limits.steps // _KRYLOV_COST)) if is_costly else limits


def _agree(coarse: Finding, fine: Finding) -> bool:
    if coarse.reason.verdict != fine.reason.verdict:
        return False
    if Reason.PLATEAU in (coarse.reason, fine.reason) or fine.reason is Reason.CONSERVED:
        return True
    low, high = coarse.rate_interval
    slowest = max(low, -high)
    fastest = max(map(abs, fine.rate_interval))
    # Rates are for one step, so that of the coarse reference should be twice the other.
    return not fastest < _ARTEFACT * slowest / 2


def from_references(
    cell: Cell,
    limits: Limits,
    finding_at: Callable[[float], Finding | None],
    explosion_at: Callable[[float, Explosion], float | None],
) -> EquationFinding:
    """Halve the step until the verdict no longer changes. Raise `Awaited` while a run is missing."""
    steps = [first_reference_step(cell) / 2**halvings for halvings in range(MOST_REFERENCES)]

    def reference_at(dt: float) -> Finding | None:
        found = finding_at(dt)
        is_growth = found and found.reason is Reason.BLEW_UP and cell.stepped.is_affine
        return found._replace(reason=Reason.GROWS) if found and is_growth else found

    def after_a_failure(findings: Sequence[Finding]) -> EquationFinding | None:
        if runaway_edge(cell.problem, cell.grid, cell.sigma):
            return EquationFinding()
        times = [own.steps * dt for own, dt in zip(findings, steps, strict=False) if own.reason in _FAILURES]
        if len(times) != 2:
            return None
        paths = min(max(findings[-1].paths, cell.paths), _SEARCHED_PATHS) if cell.is_random else 1
        search = Explosion(_SEARCHED_TIME * max(times), paths, reference_limits(cell, limits).steps)
        if (time := explosion_at(steps[len(findings) - 1], search)) is None:
            raise Awaited
        return EquationFinding("diverged", time) if time < math.inf else None

    def conclusion(findings: Sequence[Finding]) -> EquationFinding | None:
        *coarser, fine = findings
        if fine.reason.verdict == "inconclusive":
            return EquationFinding()
        if fine.reason in _FAILURES:
            return after_a_failure(findings)
        if coarser and fine.reason is not Reason.LEFT_DOMAIN and _agree(coarser[-1], fine):
            return EquationFinding(fine.reason.verdict, grows=fine.reason is Reason.GROWS)
        return None

    return by_halving(steps, reference_at, conclusion) or EquationFinding()


def is_worth_following(cell: Cell) -> bool:
    """Tell whether references can be afforded on a mesh that is finer than the sweep's."""
    return cell.unknowns <= _MOST_FOLLOWED


def _holds_in_the_limit(coarse: EquationFinding, fine: EquationFinding) -> bool:
    """An exact rate must also be further from zero than halving Δx has moved it."""
    return coarse.verdict == fine.verdict and not abs(fine.rate - coarse.rate) > abs(fine.rate)


def in_the_limit(
    cell: Cell, end: float, finding_at: Callable[[int], EquationFinding | None]
) -> EquationFinding:
    """Halve Δx, from a mesh that has every unstable wave, until the verdict no longer changes.

    Failing that, return the verdict of the finest mesh that has one. Raise `Awaited` while a run is missing.
    """
    first = long_run_doublings(cell.problem, cell.grid, cell.sigma, end)
    meshes = list(takewhile(partial(_can_be_built, cell), range(first, first + _MOST_MESHES)))
    of_the_sweep = (finding_at(0) or EquationFinding())._replace(dx=cell.dx)

    def conclusion(findings: Sequence[EquationFinding]) -> EquationFinding | None:
        known = [own._replace(dx=cell.dx / 2**k) for own, k in zip(findings, meshes, strict=False)]
        if findings[-1].verdict == "inconclusive":
            return [of_the_sweep, *known][-2]
        if len(findings) > 1 and _holds_in_the_limit(*findings[-2:]):
            return findings[-1]
        return known[-1] if len(findings) == len(meshes) else None

    return by_halving(meshes, finding_at, conclusion) or of_the_sweep


def _can_be_built(cell: Cell, doublings: int) -> bool:
    if cell.grid.size << (doublings * len(cell.grid.axes)) > _MOST_NODES:
        return False
    grid = cell.space.grid(cell.dx / 2**doublings)
    return not doublings or all(term.law.has_waves_on(grid) for term in cell.problem.noise.terms)


def _proved_verdict(cell: Cell) -> Record:
    from spdesweep.theory.equation import verdict_of_equation

    verdict, rate = verdict_of_equation(cell.problem, cell.grid, cell.sigma)
    return {"verdict": verdict, "rate": rate}


@dataclass(frozen=True)
class EquationTheory(Experiment):
    """The verdict that an exact rate or a proof gives to a cell's system of SDEs, if any does."""

    kind = "equation"
    plural = "equations"

    def key(self, cell: Cell) -> str:
        return digest_of(self.kind, cell.problem.digest, cell.sigma, cell.dx, NUMERICS_VERSION)

    def start(self, cell: Cell) -> Run:
        return Calculation(lambda: [_proved_verdict(cell)])
