"""The variables of regions.zarr that run along `sample` or `path`.

They are made a cell at a time, as all would not fit in memory.
"""

from functools import partial

import numpy as np

from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.rounds.observables import ObservablePlanner
from spdesweep.store.layout import region_of_fields
from spdesweep.store.regions import CurveSource
from spdesweep.store.variables import FOLLOW_UP_CURVES
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef


def _follow_up(adaptive: AdaptiveSweep, place: Index) -> np.ndarray | None:
    outcome = adaptive.verdicts.outcome(CellRef(place))
    return outcome.curves_at(adaptive.results.sweep.spec.samples) if outcome else None


def _observed(planner: ObservablePlanner, place: Index) -> np.ndarray:
    spec = planner.sweep.spec
    own = planner.sweep.observables(place)
    values = np.full((4, len(spec.observables or ()), spec.samples), np.nan)
    for index, name in enumerate(spec.observables or ()):
        if name in own and (curve := planner.curve(place, own[name])):
            values[:, index] = curve[:4]
    return values


def _observed_paths(planner: ObservablePlanner, place: Index) -> np.ndarray:
    spec = planner.sweep.spec
    own = planner.sweep.observables(place)
    values = np.full((1, len(spec.observables or ()), spec.paths), np.nan)
    for index, name in enumerate(spec.observables or ()):
        if name in own and (last := planner.last_values(place, own[name])) is not None:
            values[0, index] = last
    return values


def final_variables(planner: ObservablePlanner) -> dict[str, np.ndarray]:
    """Return the observables' means at each cell's own last time."""
    sweep = planner.sweep
    last = np.broadcast_to(np.minimum(sweep.spec.samples - 1, sweep.window_steps), sweep.shape)
    found = [_observed(planner, place)[:2, :, last[place]] for place in np.ndindex(sweep.shape)]
    mean, se = np.moveaxis(np.reshape(found, (*sweep.shape, 2, -1)), -2, 0)
    return {"observed_final": mean, "observed_final_se": se}


def _fields(planner: ObservablePlanner, place: Index) -> np.ndarray | None:
    sweep = planner.sweep
    curves = planner.fields(place)
    if curves is None:
        return None
    values = np.full((2, len(sweep.field_names), sweep.spec.samples, *sweep.path_sizes.values()), np.nan)
    region = slice(None), *region_of_fields(sweep, place)
    values[region] = np.reshape(curves[:2], values[region].shape)
    return values


def curve_sources(adaptive: AdaptiveSweep) -> list[CurveSource]:
    spec = adaptive.results.sweep.spec
    sources = [CurveSource(FOLLOW_UP_CURVES, partial(_follow_up, adaptive))] if spec.contractivity else []
    if spec.observables:
        names = ["observed", "observed_se", "observed_sd", "observed_count"]
        sources.append(CurveSource(names, partial(_observed, adaptive.observables)))
        sources.append(CurveSource(["observed_paths"], partial(_observed_paths, adaptive.observables)))
    if spec.field_statistics:
        sources.append(CurveSource(["mean_field", "variance_field"], partial(_fields, adaptive.observables)))
    return sources
