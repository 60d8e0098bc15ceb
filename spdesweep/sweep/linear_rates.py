"""The exact rates of a cell's linearisation and of its system's, or the reason that there are none."""

import hashlib
import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.keys import digest_of
from spdesweep.model.forms import stepped, under
from spdesweep.model.problem import Problem
from spdesweep.model.scales import scaled_system
from spdesweep.reasons import NO_NOTES, Notes, NoTheory, Quantity, because
from spdesweep.schemes.formulas import reads_increments
from spdesweep.schemes.method import Method
from spdesweep.sweep.dimensions import SIGMA, Index
from spdesweep.sweep.sweep import Sweep
from spdesweep.theory.linear import rate_of_step, semidiscrete_rate, with_sums_damped
from spdesweep.theory.linear_step import Linearisable, NotExactError
from spdesweep.theory.linearisation import Linearised, Part, has_curved_noise, linearise


class _Form(NamedTuple):
    """What a method changes in the linearisation of a problem."""

    calculus: str = "ito"
    is_nonlinear: bool = False
    reads_increments: bool = False
    # A later stage meets g where the noise has moved the state.
    has_noisy_stages: bool = False

    @classmethod
    def of(cls, method: Method, problem: Problem) -> "_Form":
        is_nonlinear = under(method, problem).has_nonlinear_step
        has_stages = len(method.stages) > 1
        return cls(
            method.calculus,
            is_nonlinear,
            reads_increments(method),
            has_stages and method.noise_degree > 1 and not method.has_milstein_term,
        )


def _linearised(sweep: Sweep, place: Index, form: _Form) -> Linearised:
    grid = sweep.grid(place)
    sigma = sweep.spec.sigma[place[SIGMA]]
    problem = replace(sweep.problem(place), has_nonlinear_step=form.is_nonlinear)
    ito = scaled_system(problem, grid, sigma)
    found = linearise(ito, sigma != 0, reads_increments=form.reads_increments)
    if found.obstacle or not sigma:
        return found
    if (
        (form.has_noisy_stages or form.calculus != "ito")
        and not problem.noise.is_conservative
        and has_curved_noise(ito)
    ):
        return Linearised([], because(NoTheory.CURVED_NOISE))
    if form.calculus == "ito":
        return found
    return linearise(scaled_system(problem, grid, sigma, form.calculus), True, True, form.reads_increments)


@lru_cache(maxsize=8)
def _with_digests(sweep: Sweep, place: Index, form: _Form) -> tuple[Linearised, list[str]]:
    found = _linearised(sweep, place, form)
    by_part = (map(np.asarray, part) for part in found.parts)
    return found, [
        digest_of(*((array.shape, hashlib.sha256(array.tobytes()).digest()) for array in arrays))
        for arrays in by_part
    ]


@lru_cache(maxsize=256)
def _known_rates(digest: str) -> dict[object, float]:
    """Return the cache of the rates of one part, which different models and noises often share."""
    return {}


def _rate_of_part(part: Part, digest: str, step: Linearisable) -> float:
    known = _known_rates(digest)
    key = step.sigma, step.method.identity, step.dt, *(values.tobytes() for values in step.known.values())
    if key not in known:
        known[key] = rate_of_step([part], step)
    return known[key]


def rate_at(sweep: Sweep, place: Index, method: Method, dt: float) -> tuple[float, Notes]:
    """Return `linear_rate` for the problem, σ and Δx at this place, with the reason if it is NaN."""
    sigma = sweep.spec.sigma[place[SIGMA]]
    grid = sweep.grid(place)
    form = _Form.of(method, stepped(sweep.problem(place), grid, sigma, method.calculus))
    (parts, obstacle, equilibrium), digests = _with_digests(sweep, sweep.system_place(place), form)
    rate = math.nan
    try:
        if parts:
            step = Linearisable.of(method, sigma, dt, equilibrium)
            rate = float(np.max([_rate_of_part(*own, step) for own in zip(parts, digests, strict=True)]))
    except NotExactError as error:
        obstacle = because(error.code)
    if not math.isnan(rate):
        return rate, NO_NOTES
    return rate, (obstacle or because(NoTheory.UNRELIABLE)).about(Quantity.LINEAR_RATE)


def conserves_gap(sweep: Sweep, place: Index) -> bool:
    """Tell whether a linear cell's step keeps the mean square of some gap that is no conserved sum."""
    cell = sweep.cell(place)
    if not cell.stepped.is_linear or rate_at(sweep, place, cell.method, cell.dt)[0] != 0:
        return False
    (parts, _, equilibrium), _ = _with_digests(
        sweep, sweep.system_place(place), _Form.of(cell.method, cell.stepped)
    )
    step = Linearisable.of(cell.method, cell.sigma, cell.dt, equilibrium)
    return rate_of_step(with_sums_damped(parts, 0.5 / cell.dt), step) == 0


def rate_of_system(sweep: Sweep, place: Index) -> float:
    return semidiscrete_rate(_linearised(sweep, place, _Form()).parts, sweep.spec.sigma[place[SIGMA]])
