"""The exact rates of every cell's linearisation, or the reason that there are none."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from spdesweep.config.sweep import DT, DX, SCHEME, SIGMA, Index, Sweep, sweep_from_json
from spdesweep.problem.forms import stepped
from spdesweep.problem.model import digest_of
from spdesweep.problem.semidiscrete import system_of
from spdesweep.processes import Helpers
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.stages import Method
from spdesweep.theory.linear import linear_rate, semidiscrete_rate
from spdesweep.theory.linearisation import Linearised, linearise

_UNRELIABLE = "the step is singular, or round-off would decide its eigenvalues"
_MOST_KNOWN = 50_000

_known: dict[object, float] = {}

# Waits for them.
Rates = Callable[[], dict[str, np.ndarray]]


def _linearised(sweep: Sweep, place: Index, calculus: str = "ito", is_tamed: bool = False) -> Linearised:
    """As a method of this kind steps the problem."""
    grid, sigma = sweep.grid(place), sweep.spec.sigma[place[SIGMA]]
    problem = sweep.problem(place)
    found = linearise(system_of(stepped(problem, grid, sigma, "ito", is_tamed), grid), sigma != 0)
    if calculus == "ito" or found.obstacle:
        return found
    # (g′g)′ = g′g′ + g″g, and the last is the mean of what a later stage meets away from ū.
    for part in () if problem.noise.is_conservative else found.parts:
        if part.milstein is not None and not np.allclose(part.milstein, part.noise @ part.noise):
            return Linearised([], "g neither vanishes nor is straight at the equilibrium")
    own = stepped(problem, grid, sigma, calculus, is_tamed)
    return linearise(system_of(own, grid), sigma != 0, is_checked=True)


@lru_cache(maxsize=8)
def _with_digest(sweep: Sweep, place: Index, calculus: str, is_tamed: bool) -> tuple[Linearised, str]:
    found = _linearised(sweep, place, calculus, is_tamed)
    arrays = (np.asarray(array) for part in found.parts for array in part)
    return found, digest_of(*((array.shape, hashlib.sha256(array.tobytes()).digest()) for array in arrays))


def _rate(sweep: Sweep, place: Index, method: Method, dt: float) -> tuple[float, str]:
    """And what stands in its way. Models and noises that differ often have the same linearisation."""
    (parts, obstacle), digest = _with_digest(sweep, place, method.calculus, "tamed" in method.kinds)
    sigma = sweep.spec.sigma[place[SIGMA]]
    if (rate := _known.get(key := (digest, sigma, method.identity, dt))) is None:
        if len(_known) > _MOST_KNOWN:
            _known.clear()
        rate = _known[key] = linear_rate(parts, sigma, method, dt)
    return rate, f"There is no linear rate: {obstacle or _UNRELIABLE}." if math.isnan(rate) else ""


def rate_between_cells(sweep: Sweep, place: Index, theta: float, dt: float) -> float:
    """`linear_rate` at any θ and Δt, for the problem, σ, scheme and Δx at this place."""
    method = SCHEMES[sweep.spec.scheme[place[SCHEME]]].method(theta)
    return _rate(sweep, sweep.system_place(place), method, dt)[0]


def _rates_at(sweep: Sweep, place: Index, steps: slice) -> tuple[np.ndarray, float, np.ndarray]:
    """linear_rate[scheme, theta, dt], semidiscrete_rate, and why the first is NaN where it is."""
    dts = sweep.spec.dt[steps]
    rates = np.empty((*sweep.shape[SCHEME:DT], len(dts)))
    notes = np.full(rates.shape, "", object)
    for method, places in sweep.methods.items():
        found = [_rate(sweep, place, method, dt) for dt in dts]
        for index in places:
            rates[index], notes[index] = zip(*found, strict=True)
    return rates, semidiscrete_rate(_linearised(sweep, place).parts, sweep.spec.sigma[place[SIGMA]]), notes


def _rates(config: str, parts: list[tuple[Index, slice]]) -> list[Any]:
    return [_rates_at(sweep_from_json(config), *part) for part in parts]


def exact_rates(sweep: Sweep, helpers: Helpers) -> Rates:
    """They need no result, so the caller can read those meanwhile."""
    alike, calls = defaultdict(list), max(1, helpers.count)
    for place in sweep.places(SIGMA, DX):
        alike[place[DX], place[2:]].append(place)
    shares = min(sweep.shape[DT], math.ceil(2 * calls / len(alike)))
    groups = [
        [(place, slice(share, None, shares)) for place in alike[key]]
        for key in sorted(alike)
        for share in range(shares)
    ]
    results = helpers.map(_rates, [(sweep.json, group) for group in groups])
    return lambda: _gathered(sweep, zip(chain(*groups), chain.from_iterable(results), strict=True))


def _gathered(sweep: Sweep, parts: Iterable[tuple[tuple[Index, slice], Any]]) -> dict[str, np.ndarray]:
    linear, semidiscrete = np.full((2, *sweep.shape), np.nan)
    note = np.full(sweep.shape, "", object)
    for (place, steps), found in parts:
        cells: Any = (*sweep.alike(place, SIGMA, DX)[:DT], steps, place[DX])
        linear[cells], semidiscrete[cells], note[cells] = found
    effect = np.full(sweep.shape, "", object)
    effect[(linear < 0) & (semidiscrete >= 0)] = "invents"
    effect[(linear >= 0) & (semidiscrete < 0)] = "destroys"
    return {
        "linear_rate": linear,
        "semidiscrete_rate": semidiscrete,
        "scheme_effect": effect,
        "theory_note": note,
    }
