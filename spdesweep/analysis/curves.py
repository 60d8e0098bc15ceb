"""The variables of regions.zarr that run along `sample`.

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
    values = np.full((3, len(spec.observables or ()), spec.samples), np.nan)
    for index, name in enumerate(spec.observables or ()):
        if name in own and (curve := planner.curve(place, own[name])):
            values[:, index] = curve[:3]
    return values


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
    sources = [CurveSource(FOLLOW_UP_CURVES, partial(_follow_up, adaptive))]
    if spec.observables:
        sources.append(
            CurveSource(["observed", "observed_se", "observed_sd"], partial(_observed, adaptive.observables))
        )
    if spec.field_statistics:
        sources.append(CurveSource(["mean_field", "variance_field"], partial(_fields, adaptive.observables)))
    return sources
