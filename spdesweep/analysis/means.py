"""The means to a tolerance, the cells' errors in them and their levels, as variables of regions.zarr."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from spdesweep.analysis.orders import order_variables
from spdesweep.experiments.accuracy.intervals import Estimate
from spdesweep.experiments.means.levels import Along, fastest_ratio
from spdesweep.reasons import NO_NOTES, Quantity
from spdesweep.rounds.means import MeanPlanner, MeanStudy, honest
from spdesweep.rounds.recommendations import Hindrance
from spdesweep.sweep.dimensions import DX, SCHEME, Index
from spdesweep.sweep.step_cost import path_seconds
from spdesweep.sweep.sweep import Sweep

Cells = dict[str, np.ndarray]
_OF_CELLS = "_worst_error", "_worst_error_se", "_time_part", "_space_part", "_small_step_order", "_mesh_order"
_OF_LEVELS = "level_dt", "level_dx", "level_halves_dx", "level_paths", "level_cost"
_OF_LEVELS_AND_OBSERVABLES = "level_mean", "level_mean_se", "level_variance"


def _worst(study: MeanStudy, place: Index, errors: dict[str, Estimate]) -> dict[str, Any]:
    """Find the error that reaches furthest as a share of its tolerance, and the parts of step and mesh."""
    shares = {name: errors[name].over(study.allowed(name)) for name in study.tolerances}
    name = max(shares, key=lambda own: np.nan_to_num(shares[own].upper, nan=math.inf, posinf=1e300))
    chain, sample = study.compared[place]
    level = sample.pairing.first
    space = chain.error_along(Along.SPACE, study.observables[name], level)
    if level.intervals < chain.levels[0].intervals:
        # No order holds on a mesh that resolves too little to be a level, so it has what the step has not.
        space = errors[name].value - chain.error_along(Along.TIME, study.observables[name], level)
    time, space = np.divide([errors[name].value - space, space], study.allowed(name))
    return {
        "_worst_error": abs(shares[name].value),
        "_worst_error_se": shares[name].se,
        "_worst_error_of": f'"{name}"',
        "_time_part": abs(time),
        "_space_part": abs(space),
        "error_paths": sample.paths,
        "_small_step_order": -math.log2(fastest_ratio(sample.cell, study.observables[name], Along.TIME)),
        "_mesh_order": -math.log2(fastest_ratio(sample.cell, study.observables[name], Along.SPACE)),
    }


def _of_cell(sweep: Sweep, study: MeanStudy | None, place: Index) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(_OF_CELLS, math.nan)
    found |= {"_worst_error_of": "", "error_paths": 0, "note": NO_NOTES, "_hindrance": str(Hindrance.PENDING)}
    errors = dict[str, Estimate]()
    if study and place in study.compared:
        chain, sample = study.compared[place]
        errors = {name: honest(chain.error(tree, sample)) for name, tree in study.observables.items()}
        found |= _worst(study, place, errors)
    if study:
        own = study.notes.get(place, NO_NOTES)
        is_known = not math.isnan(found["_worst_error"])
        found["note"] = study.note + own.about(Quantity.CONFIRMATION if is_known else Quantity.ERROR)
    if study and study.is_over:
        found["_hindrance"] = str(study.hindrance(place) or "")
    estimates = [errors.get(name, Estimate()) for name in sweep.spec.observables or ()]
    return found | {
        "observed_error": [estimate.value for estimate in estimates],
        "observed_error_se": [estimate.se for estimate in estimates],
        "path_cost": study.cost(place) if study else path_seconds(sweep.cell(place)),
        "recommended": bool(study and study.recommended == place),
    }


def _of_problems(sweep: Sweep, planner: MeanPlanner) -> Cells:
    """Return the means and the levels, along the axes before the scheme's and along Δx."""
    shape = *sweep.shape[:SCHEME], sweep.shape[DX]
    names = list(sweep.spec.observables or ())
    studies = {own: planner.studies.get((*own[:-1], 0, 0, 0, own[-1])) for own in np.ndindex(shape)}
    depth = max((len(own.chain.samples) for own in studies.values() if own and own.chain), default=1)
    found = {name: np.full((*shape, len(names)), np.nan) for name in ("_mean", "_mean_se", "_tolerance")}
    found |= {name: np.full((*shape, depth), np.nan) for name in _OF_LEVELS}
    found |= {name: np.full((*shape, len(names), depth), np.nan) for name in _OF_LEVELS_AND_OBSERVABLES}
    found["_seconds_left"] = np.full(shape, np.nan)
    for place, study in studies.items():
        if not (study and (chain := study.chain)):
            continue
        found["_seconds_left"][place] = study.levels.seconds_left if study.seeks_means else math.nan
        samples = [sample for sample in chain.samples if sample.paths]
        for level, sample in enumerate(samples):
            first, second, *_ = sample.pairing
            halves_dx = bool(second and second.intervals < first.intervals)
            values = sample.cell.dt, sample.cell.dx, halves_dx, sample.paths, sample.seconds
            for name, value in zip(_OF_LEVELS, values, strict=True):
                found[name][(*place, level)] = value
        for name, tree in study.observables.items():
            own = *place, names.index(name)
            mean = chain.mean(tree)
            found["_mean"][own] = honest(mean).value
            found["_mean_se"][own] = honest(mean).se
            found["_tolerance"][own] = study.allowed(name) if name in study.tolerances else math.nan
            for level, sample in enumerate(samples):
                change = sample.mean(tree, mean.centre) + (0 if level else mean.centre.mean)
                moments = change, sample.error(tree, mean.centre), sample.variance(tree, mean.centre)
                for variable, value in zip(_OF_LEVELS_AND_OBSERVABLES, moments, strict=True):
                    found[variable][(*own, level)] = value
    if sweep.spec.reference == "equation":
        found |= {f"equation{name}": found[name][..., 0, :] for name in ("_mean", "_mean_se")}
    return found


@np.errstate(all="ignore")
def mean_variables(sweep: Sweep, planner: MeanPlanner) -> Cells:
    columns = defaultdict(list)
    for place in np.ndindex(sweep.shape):
        for name, value in _of_cell(sweep, planner.studies.get(place), place).items():
            columns[name].append(value)
    cells = {
        name: np.reshape(column, (*sweep.shape, *np.shape(column[0]))) for name, column in columns.items()
    }
    return cells | order_variables(sweep, cells) | _of_problems(sweep, planner)
