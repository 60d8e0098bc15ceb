"""The exact rates of every cell's linearisation, or the reason that there are none."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from spdesweep.keys import digest_of
from spdesweep.model.forms import stepped, under
from spdesweep.model.problem import Problem
from spdesweep.model.scales import scaled_system
from spdesweep.reasons import NO_NOTES, Notes, NoTheory, Quantity, because
from spdesweep.schemes.formulas import reads_increments
from spdesweep.schemes.method import Method
from spdesweep.sweep.cost import analysis_seconds
from spdesweep.sweep.dimensions import DT, DX, SCHEME, SIGMA, Index
from spdesweep.sweep.sweep import Sweep, sweep_from_json
from spdesweep.theory.linear import rate_of_step, semidiscrete_rate, with_sums_damped
from spdesweep.theory.linear_step import Linearisable, NotExactError
from spdesweep.theory.linearisation import Linearised, Part, has_curved_noise, linearise

# Returns `function(*arguments)` for each of many calls, which take about so many seconds in all.
MapCalls = Callable[[Callable[..., Any], Sequence[Sequence[Any]], float], list[Any]]
# Cells are shared out in at least this many calls, so that each worker gets some.
_FEWEST_CALLS = 16


class _Form(NamedTuple):
    """What a method changes in the linearisation of a problem."""

    calculus: str = "ito"
    is_nonlinear: bool = False
    reads_increments: bool = False
    # A later stage meets g where the noise has moved the state.
    has_noisy_stages: bool = False

    @classmethod
    def of(cls, method: Method, problem: Problem) -> "_Form":
        is_nonlinear, has_stages = under(method, problem).has_nonlinear_step, len(method.stages) > 1
        return cls(
            method.calculus,
            is_nonlinear,
            reads_increments(method),
            has_stages and method.noise_degree > 1 and not method.has_milstein_term,
        )


def _linearised(sweep: Sweep, place: Index, form: _Form) -> Linearised:
    grid, sigma = sweep.grid(place), sweep.spec.sigma[place[SIGMA]]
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
    sigma, grid = sweep.spec.sigma[place[SIGMA]], sweep.grid(place)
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
    (parts, _, equilibrium), _ = _with_digests(
        sweep, sweep.system_place(place), _Form.of(cell.method, cell.stepped)
    )
    if not (cell.stepped.is_linear and parts):
        return False
    step = Linearisable.of(cell.method, cell.sigma, cell.dt, equilibrium)
    return rate_of_step(with_sums_damped(parts, 0.5 / cell.dt), step) == 0


def _rates_at(sweep: Sweep, place: Index, steps: slice) -> tuple[np.ndarray, float, np.ndarray]:
    """Return linear_rate[scheme, theta, dt], semidiscrete_rate, and why the first is NaN where it is."""
    dts = sweep.dts[steps, place[DX]].tolist()
    rates = np.empty((*sweep.shape[SCHEME:DT], len(dts)))
    notes = np.full(rates.shape, NO_NOTES)
    for method, places in sweep.methods.items():
        found = [rate_at(sweep, place, method, dt) for dt in dts]
        for index in places:
            rates[index], notes[index] = zip(*found, strict=True)
    return (
        rates,
        semidiscrete_rate(_linearised(sweep, place, _Form()).parts, sweep.spec.sigma[place[SIGMA]]),
        notes,
    )


def _rates(config: str, parts: list[tuple[Index, slice]]) -> list[Any]:
    return [_rates_at(sweep_from_json(config), *part) for part in parts]


def exact_rates(sweep: Sweep, map_calls: MapCalls) -> dict[str, np.ndarray]:
    """Compute `linear_rate`, `semidiscrete_rate`, `scheme_effect` and the notes on them."""
    alike = defaultdict(list)
    for place in sweep.places(SIGMA, DX):
        alike[place[DX], place[2:]].append(place)
    shares = min(sweep.shape[DT], math.ceil(_FEWEST_CALLS / len(alike)))
    groups = [
        [(place, slice(share, None, shares)) for place in alike[key]]
        for key in sorted(alike)
        for share in range(shares)
    ]
    results = map_calls(_rates, [(sweep.json, group) for group in groups], analysis_seconds(sweep))
    linear, semidiscrete = np.full((2, *sweep.shape), np.nan)
    note = np.full(sweep.shape, NO_NOTES)
    effect = np.full(sweep.shape, "", object)
    for (place, steps), found in zip(chain(*groups), chain(*results), strict=True):
        cells: Any = (*sweep.alike(place, SIGMA, DX)[:DT], steps, place[DX])
        linear[cells], semidiscrete[cells], note[cells] = found
    effect[(linear < 0) & (semidiscrete >= 0)] = "invents"
    effect[(linear >= 0) & (semidiscrete < 0)] = "destroys"
    return {
        "linear_rate": linear,
        "semidiscrete_rate": semidiscrete,
        "scheme_effect": effect,
        "theory_notes": note,
    }
