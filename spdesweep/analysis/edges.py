"""Where each theory's test turns between two neighbouring cells, along θ and along Δt.

Maps draw their outlines through these points. A position between two cells is a share of the way from one to
the other, which is linear in θ and in ln Δt.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from spdesweep.analysis.predictions import MEASURED_CONSTANTS, in_ito_form, inequalities_of
from spdesweep.experiments.contractivity.verdicts import FAILED
from spdesweep.model.semidiscrete import System
from spdesweep.schemes.text import SchemeError
from spdesweep.store.variables import THEORY_LIMITS, edge_name
from spdesweep.sweep.cost import analysis_seconds
from spdesweep.sweep.dimensions import DT, SCHEME, SIGMA, THETA, Index
from spdesweep.sweep.linear_rates import rate_at
from spdesweep.sweep.sweep import Sweep, sweep_from_json
from spdesweep.sweep.tasks import MapCalls
from spdesweep.theory.norms import Steps

# An inequality is evaluated at this many points between two cells.
_POINTS = 24
# The linear rate takes an eigenproblem at each point, so it is bisected, to a sixteenth of the way.
_BISECTIONS = 3
_AXES = {"theta": THETA, "dt": DT}


class Crossing(NamedTuple):
    """A test differs between the cell at `place` and the next along `dim`."""

    theory: str
    dim: str
    place: Index

    @property
    def next_place(self) -> Index:
        axis = len(self.place) + _AXES[self.dim]
        return (*self.place[:axis], self.place[axis] + 1, *self.place[axis + 1 :])

    def point(self, sweep: Sweep, share: Any) -> dict[str, Any]:
        """Return θ and Δt at this share of the way."""
        first, last = (
            {"theta": sweep.spec.theta[place[THETA]], "dt": sweep.dts[place[DT:]]}
            for place in (self.place, self.next_place)
        )
        return {
            "theta": first["theta"] + (last["theta"] - first["theta"]) * share,
            "dt": first["dt"] * (last["dt"] / first["dt"]) ** share,
        }


def _shares_of_inequalities(
    sweep: Sweep, crossings: list[Crossing], cells: Mapping[str, np.ndarray], system: System
) -> list[float]:
    """Locate crossings of one system and scheme, with the constants that one of their two cells measured."""
    scheme = sweep.schemes[crossings[0].place[SCHEME]]
    shares = np.linspace(0, 1, _POINTS + 2)

    def trust(theory: str, place: Index) -> tuple[bool, bool]:
        """Rank a cell's constants: those of a failed cell say little of its neighbourhood."""
        return cells["verdict"][place] not in FAILED, cells[theory][place] < 1

    lenders = tuple(
        np.transpose([max(c.place, c.next_place, key=partial(trust, c.theory)) for c in crossings])
    )
    points = [crossing.point(sweep, shares[1:-1]) for crossing in crossings]
    theta, dt = (np.array([point[dim] for point in points]) for dim in ("theta", "dt"))
    steps = Steps(
        np.array(sweep.spec.sigma)[lenders[SIGMA], None],
        theta,
        dt,
    )
    found = inequalities_of(
        system, scheme, steps, {name: cells[name][lenders][:, None] for name in MEASURED_CONSTANTS}
    )
    located = []
    for row, (theory, _, place) in enumerate(crossings):
        has_turned = (np.broadcast_to(found[theory], dt.shape)[row] < 1) != (cells[theory][place] < 1)
        before = np.append(has_turned, True).argmax()
        located.append(float(shares[before : before + 2].mean()))
    return located


def _shares_of_linear_rate(config: str, crossings: list[tuple[Crossing, bool]]) -> list[float]:
    """Locate crossings, each given with whether its first cell passes."""
    sweep = sweep_from_json(config)
    located = []
    for crossing, first_passes in crossings:
        scheme = sweep.schemes[crossing.place[SCHEME]]
        share = 0.5
        reach = 0.25
        for _ in range(_BISECTIONS):
            point = crossing.point(sweep, share)
            rate = math.nan
            # A step may divide by a number that is zero between two values of θ.
            with suppress(SchemeError):
                rate = rate_at(sweep, crossing.place, scheme.method(point["theta"]), point["dt"])[0]
            share = share + (reach if (rate < 0) == first_passes else -reach)
            reach = reach / 2
        located.append(share)
    return located


def _located(sweep: Sweep, cells: Mapping[str, np.ndarray], map_calls: MapCalls) -> dict[Crossing, float]:
    of_rates: dict[Index, list[Crossing]] = defaultdict(list)
    of_bounds: dict[tuple[System, int], list[Crossing]] = defaultdict(list)
    for (theory, limit), (dim, axis) in itertools.product(THEORY_LIMITS.items(), _AXES.items()):
        for place in map(tuple, np.argwhere(np.diff(cells[theory] < limit, axis=axis)).tolist()):
            if theory == "linear_rate":
                of_rates[sweep.system_place(place)[2:]].append(Crossing(theory, dim, place))
            else:
                system = in_ito_form(sweep.problem(place), sweep.grid(place), sweep.spec.sigma[place[SIGMA]])
                of_bounds[system, place[SCHEME]].append(Crossing(theory, dim, place))
    groups = [sorted(group, key=lambda crossing: crossing.place) for group in of_rates.values()]
    calls = [(sweep.json, [(c, cells[c.theory][c.place] < 0) for c in group]) for group in groups]
    seconds = analysis_seconds(sweep) * _BISECTIONS * sum(map(len, groups)) / sweep.size
    shares = dict(zip(chain(*groups), chain(*map_calls(_shares_of_linear_rate, calls, seconds)), strict=True))
    for (system, _), group in of_bounds.items():
        shares |= dict(zip(group, _shares_of_inequalities(sweep, group, cells, system), strict=True))
    return shares


def edge_variables(
    sweep: Sweep, cells: Mapping[str, np.ndarray], map_calls: MapCalls
) -> dict[str, np.ndarray]:
    """Give each cell the next θ and Δt at which each test turns, so that any selection keeps them."""
    edges = {
        (theory, dim): np.full(sweep.shape, np.nan, np.float32) for theory in THEORY_LIMITS for dim in _AXES
    }
    for crossing, share in _located(sweep, cells, map_calls).items():
        edges[crossing.theory, crossing.dim][crossing.place] = crossing.point(sweep, share)[crossing.dim]
    return {
        edge_name(theory, dim): np.flip(
            np.fmin.accumulate(np.flip(values, _AXES[dim]), _AXES[dim]), _AXES[dim]
        )
        for (theory, dim), values in edges.items()
    }
