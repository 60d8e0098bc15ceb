"""The variables of regions.zarr, from the stored results. Nothing here simulates."""

import numpy as np

from spdesweep.analysis.curves import final_variables
from spdesweep.analysis.errors import error_variables
from spdesweep.analysis.means import mean_variables
from spdesweep.analysis.studies import lyapunov_variables, stationary_variables
from spdesweep.reasons import NO_NOTES, Lack, Quantity, because
from spdesweep.rounds.adaptive import STUDIES, AdaptiveSweep
from spdesweep.store.store import Chunk
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import MapCalls


def accuracy_variables(adaptive: AdaptiveSweep) -> dict[str, np.ndarray]:
    sweep = adaptive.results.sweep
    if sweep.spec.tolerances:
        return mean_variables(sweep, adaptive.means)
    return error_variables(sweep, adaptive.recommendations)


def _study_values(
    sweep: Sweep, adaptive: AdaptiveSweep, cells: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    studies = []
    if sweep.spec.measures_errors:
        studies.append(accuracy_variables(adaptive))
    if sweep.spec.lyapunov:
        studies.append(lyapunov_variables(sweep, adaptive.lyapunov, cells["verdict"]))
    if sweep.has_path_statistics:
        own = [adaptive.observables.notes.get(place, NO_NOTES) for place in np.ndindex(sweep.shape)]
        studies.append({"note": np.array(own, object).reshape(sweep.shape)})
    if sweep.spec.observables:
        studies.append(final_variables(adaptive.observables) | {"note": np.full(sweep.shape, NO_NOTES)})
    if sweep.spec.stationary:
        studies.append(stationary_variables(sweep, adaptive.stationary))
    lacking = np.array([NO_NOTES, because(Lack.HEAVY_TAIL).about(Quantity.MS_STATE)])
    notes = sum((study["note"] for study in studies), np.full(sweep.shape, NO_NOTES))
    planners = [own for own in adaptive.planners if isinstance(own, STUDIES)]
    for place in np.ndindex(sweep.shape) if planners else ():
        if stage := next((own.stage for own in planners if own.is_pending(place)), ""):
            notes[place] += because(Lack.NOT_COMPUTED_YET, stage=stage)
    found = {name: values for study in studies for name, values in study.items()}
    return found | {"study_notes": notes + lacking[cells["lacks_ms_state"].astype(int)]}


def _outcomes(chunk: Chunk) -> dict[str, np.ndarray]:
    return {name: chunk.values[name] for name in ("status", "failed_share", "failure_time", "lacks_ms_state")}


def regions_values(adaptive: AdaptiveSweep, map_calls: MapCalls) -> dict[str, np.ndarray]:
    """Derive every variable but the curves, from planners that have read all records."""
    sweep = adaptive.results.sweep
    if sweep.spec.contractivity:
        # The theory is slow to import.
        from spdesweep.analysis.pairs import pair_values

        cells = pair_values(adaptive, map_calls)
    else:
        cells = adaptive.results.gathered(_outcomes)
    return cells | _study_values(sweep, adaptive, cells)
