"""The recommended cell: the cheapest that is accurate, ends on time and behaves as its equation does."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from spdesweep.experiments.accuracy.spread import share
from spdesweep.experiments.contractivity.verdicts import FAILED, NOT_COMPUTED, NOT_CONTRACTING
from spdesweep.experiments.equation import EquationFinding
from spdesweep.sweep.cost import path_seconds
from spdesweep.sweep.dimensions import DT, DX, SCHEME, Index
from spdesweep.sweep.pitfalls import ends_late
from spdesweep.sweep.sweep import Sweep

Cells = dict[str, np.ndarray]
# What the errors that must meet the tolerance are called, beside the observables.
OVER_TIME, AT_THE_END = "relative_error", "strong_error"


class Hindrance(StrEnum):
    """What keeps a cell from being recommended, whatever its errors. The first that applies is named."""

    EQUATION_BLOWS_UP = "equation blows up"
    HAS_FAILED = "has failed"
    ENDS_LATE = "ends late"
    INVENTS_CONTRACTION = "invents contraction"
    NOT_KNOWN_TO_CONTRACT = "not known to contract"


def _hindrances(sweep: Sweep, verdict: np.ndarray, equations: Mapping[Index, EquationFinding]) -> np.ndarray:
    own = np.empty((*sweep.shape[:SCHEME], 1, 1, 1, sweep.shape[DX]), object)
    time = np.empty(own.shape)
    for place in np.ndindex(own.shape):
        own[place], time[place], _ = equations.get(place, EquationFinding())
    applies = (
        (own == "diverged") & (time < sweep.end),
        np.isin(verdict, (*FAILED, *NOT_COMPUTED)),
        ends_late(sweep),
        np.isin(own, NOT_CONTRACTING) & (verdict == "contractive"),
        (own == "contractive") & (verdict != "contractive"),
    )
    return np.select(np.broadcast_arrays(*applies), list(map(str, Hindrance)), "").astype(object)


def _worst_errors(sweep: Sweep, cells: Cells) -> Cells:
    """Find each cell's largest error among all that must meet the tolerance.

    One that is unknown is the largest.
    """
    names = np.array([OVER_TIME, AT_THE_END, *(f'"{name}"' for name in sweep.spec.observables or ())], object)
    both = []
    for suffix in ("", "_se"):
        own = [
            cells["relative_error" + suffix],
            share(cells["strong_error" + suffix], cells["reference_norm"]),
        ]
        if sweep.spec.observables:
            relative = share(abs(cells["observed_error" + suffix]), cells["observed_divisor"])
            own += list(np.moveaxis(np.where(cells["is_observed"], relative, 0), -1, 0))
        both.append(np.array(own))
    worst = np.argmax(both[0], axis=0)
    error, se = (np.take_along_axis(part, worst[None], axis=0)[0] for part in both)
    return {"_worst_error": error, "_worst_error_se": se, "_worst_error_of": names[worst]}


def _parts_of_errors(sweep: Sweep, cells: Cells) -> Cells:
    """Find the largest error of the step alone, and that of the mesh alone."""
    time, space = cells["time_part"], cells["space_part"]
    if sweep.spec.observables:
        of_mesh = cells["observed_of_mesh"]
        parts = share(abs(np.array([cells["observed_error"] - of_mesh, of_mesh])), cells["observed_divisor"])
        time, space = np.maximum([time, space], np.max(parts, axis=-1, where=cells["is_observed"], initial=0))
    return {"_time_part": time, "_space_part": space, "_mesh_order": cells["mesh_order"]}


def qualifies(cells: Mapping[str, Any], tolerance: float) -> Any:
    """Mark the cells among which the cheapest is recommended."""
    return (cells["_worst_error"] <= tolerance) & (cells["_hindrance"] == "")


def _cheapest(passes: np.ndarray, cost: np.ndarray, error: np.ndarray, meshes: int) -> np.ndarray:
    """Mark the cheapest passing cell of each problem, on each of so many meshes or with 1 over all.

    Of equal costs the smaller error wins.
    """
    shape = (*passes.shape[:SCHEME], -1, meshes)
    keys = error.reshape(shape), np.where(passes, cost, np.inf).reshape(shape)
    chosen = np.zeros(passes.shape, bool).reshape(shape)
    np.put_along_axis(chosen, np.lexsort(keys, axis=DT)[..., :1, :], True, axis=DT)
    return np.asarray(chosen.reshape(passes.shape) & passes)


@np.errstate(all="ignore")
def recommendation_variables(sweep: Sweep, cells: Cells, equations: Mapping[Index, EquationFinding]) -> Cells:
    is_of_equation, cost = sweep.spec.reference == "equation", path_seconds(sweep)
    found = _worst_errors(sweep, cells) | (_parts_of_errors(sweep, cells) if is_of_equation else {})
    found |= {"_hindrance": _hindrances(sweep, cells["verdict"], equations), "path_cost": cost}
    passes, meshes = qualifies(found, sweep.spec.accuracy or 0), 1 if is_of_equation else sweep.shape[DX]
    return found | {"recommended": _cheapest(passes, cost, cells["relative_error"], meshes)}
