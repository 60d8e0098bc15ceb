"""The exact rates of every cell's linearisation, or the reason that there are none."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from spdesweep.config.sweep import DT, DX, SCHEME, SIGMA, Index, Sweep, sweep_from_json
from spdesweep.problem.forms import stepped
from spdesweep.problem.semidiscrete import system_of
from spdesweep.processes import Helpers
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.stages import Method
from spdesweep.theory.linear import linear_rate, semidiscrete_rate
from spdesweep.theory.linearisation import Linearised, linearise

_UNRELIABLE = "the step is singular, or round-off would decide its eigenvalues"


def _linearised(sweep: Sweep, place: Index, method: Method | None) -> Linearised:
    """As this method steps the problem, or else in Itô's form."""
    grid, sigma = sweep.grid(place), sweep.spec.sigma[place[SIGMA]]
    problem, is_tamed = sweep.problem(place), bool(method and "tamed" in method.kinds)
    found = linearise(system_of(stepped(problem, grid, sigma, "ito", is_tamed), grid), sigma != 0)
    if method is None or method.calculus == "ito" or found.obstacle:
        return found
    # (g′g)′ = g′g′ + g″g, and the last is the mean of what a later stage meets away from ū.
    for part in () if problem.noise.is_conservative else found.parts:
        if part.milstein is not None and not np.allclose(part.milstein, part.noise @ part.noise):
            return Linearised([], "g neither vanishes nor is straight at the equilibrium")
    own = stepped(problem, grid, sigma, method.calculus, is_tamed)
    return linearise(system_of(own, grid), sigma != 0, is_checked=True)


def rate_between_cells(sweep: Sweep, place: Index, theta: float, dt: float) -> float:
    """`linear_rate` at any θ and Δt, for the problem, σ, scheme and Δx at this place."""
    method = SCHEMES[sweep.spec.scheme[place[SCHEME]]].method(theta)
    return linear_rate(_linearised(sweep, place, method).parts, sweep.spec.sigma[place[SIGMA]], method, dt)


def _rates(config: str, place: Index, steps: slice) -> tuple[np.ndarray, float, np.ndarray]:
    """linear_rate[scheme, theta, dt], semidiscrete_rate, and why the first is NaN where it is."""
    sweep = sweep_from_json(config)
    sigma, dts = sweep.spec.sigma[place[SIGMA]], sweep.spec.dt[steps]
    rates = np.empty((*sweep.shape[SCHEME:DT], len(dts)))
    notes = np.full(rates.shape, "", object)
    for method, places in sweep.methods.items():
        parts, obstacle = _linearised(sweep, place, method)
        found = [linear_rate(parts, sigma, method, dt) for dt in dts]
        for index in places:
            rates[index] = found
            notes[index][np.isnan(found)] = f"There is no linear rate: {obstacle or _UNRELIABLE}."
    return rates, semidiscrete_rate(_linearised(sweep, place, None).parts, sigma), notes


def exact_rates(sweep: Sweep, helpers: Helpers) -> Callable[[], dict[str, np.ndarray]]:
    """Returns a function that waits for them. They need no result, so the caller can read those meanwhile."""
    places = list(sweep.places(SIGMA, DX))
    shares = min(sweep.shape[DT], math.ceil(max(1, helpers.count) / len(places)))
    parts = [(place, slice(share, None, shares)) for place in places for share in range(shares)]
    results = helpers.map(_rates, [(sweep.json, *part) for part in parts])
    return lambda: _gathered(sweep, zip(parts, results, strict=True))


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
