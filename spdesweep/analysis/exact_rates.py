"""The exact rates of all cells, shared out among the workers."""

import math
from collections import defaultdict
from itertools import chain
from typing import Any

import numpy as np

from spdesweep.reasons import NO_NOTES
from spdesweep.sweep.cost import analysis_seconds
from spdesweep.sweep.dimensions import DT, DX, SCHEME, SIGMA, Index
from spdesweep.sweep.linear_rates import rate_at, rate_of_system
from spdesweep.sweep.sweep import Sweep, sweep_from_json
from spdesweep.sweep.tasks import MapCalls

# Returns `function(*arguments)` for each of many calls, which take about so many seconds in all.
# Cells are shared out in at least this many calls, so that each worker gets some.
_FEWEST_CALLS = 16


def _rates_at(sweep: Sweep, place: Index, steps: slice) -> tuple[np.ndarray, float, np.ndarray]:
    """Return linear_rate[scheme, theta, dt], semidiscrete_rate, and why the first is NaN where it is."""
    dts = sweep.dts[steps, place[DX]].tolist()
    rates = np.empty((*sweep.shape[SCHEME:DT], len(dts)))
    notes = np.full(rates.shape, NO_NOTES)
    for method, places in sweep.methods.items():
        found = [rate_at(sweep, place, method, dt) for dt in dts]
        for index in places:
            rates[index], notes[index] = zip(*found, strict=True)
    return rates, rate_of_system(sweep, place), notes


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
