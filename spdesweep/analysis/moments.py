"""The variable `moments`, with the reason where it is unbounded."""

from typing import Any

import numpy as np

from spdesweep.experiments.contractivity.verdicts import FAILED
from spdesweep.experiments.overshoot import overshoot_of
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.reasons import NO_NOTES, Cause, Notes, because
from spdesweep.sweep.cost import analysis_seconds
from spdesweep.sweep.dimensions import DT, DX, SCHEME, SIGMA, Index
from spdesweep.sweep.sweep import Sweep, sweep_from_json
from spdesweep.sweep.tasks import MapCalls
from spdesweep.theory.growth import BOUNDED, UNBOUNDED, UNKNOWN, growth_of


def _why_unbounded(cell: Cell, met: np.ndarray) -> Notes:
    if not (overshoot := overshoot_of(cell, met)):
        return because(Cause.UNBOUNDED_FAR_OUT)
    code = Cause.OVERSHOOT_WITHIN_REACH if overshoot.is_within_reach else Cause.OVERSHOOT_OUT_OF_REACH
    return because(code, **overshoot._asdict())


def _of_system(
    config: str, place: Index, rates: np.ndarray, is_proved: np.ndarray, met: np.ndarray
) -> np.ndarray:
    """Return `moments` and its note, as [2, scheme, theta, dt]. `met` is each field's largest size."""
    sweep = sweep_from_json(config)
    found = np.full((2, *rates.shape), "", object)
    for method, places in sweep.methods.items():
        cell = sweep.cell((*place[:SCHEME], *places[0], 0, place[DX]))
        growth = growth_of(system_of(cell.scaled, cell.grid), cell.sigma, cell.scales)
        for step, dt in enumerate(sweep.dts[:, place[DX]].tolist()):
            own = (*places[0], step)
            moments = growth.moments(method, dt, rates[own], is_proved[own])
            note = NO_NOTES
            if moments == UNBOUNDED and not cell.stepped.is_linear:
                note = _why_unbounded(sweep.cell((*place[:SCHEME], *own, place[DX])), met[own])
            for scheme, theta in places:
                found[:, scheme, theta, step] = moments, note
    return found


def moment_variables(
    sweep: Sweep, cells: dict[str, np.ndarray], map_calls: MapCalls
) -> dict[str, np.ndarray]:
    places = list(sweep.places(SIGMA, DX))
    known = (
        cells["linear_rate"],
        cells["sharp_global"] & (cells["sharp_factor"] < 1),
        abs(cells["state_range"]).max(axis=-1),
    )
    calls = [
        (sweep.json, place, *(part[place[:SCHEME]][:, :, :, place[DX]] for part in known)) for place in places
    ]
    moments, notes = np.full((2, *sweep.shape), "", object)
    for place, found in zip(places, map_calls(_of_system, calls, analysis_seconds(sweep) / 2), strict=True):
        alike: Any = (*sweep.alike(place, SIGMA, DX)[: DT + 1], place[DX])
        moments[alike], notes[alike] = found
    moments[(moments == BOUNDED) & np.isin(cells["verdict"], FAILED)] = UNKNOWN
    is_rare = (moments == UNBOUNDED) & (cells["verdict"] == "contractive")
    return {"moments": moments, "moments_notes": notes, "rare_blow_up": is_rare}
