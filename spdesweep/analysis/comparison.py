"""How well each inequality predicts the verdicts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.config.schemes import counted_cells
from spdesweep.experiments.contractivity.verdicts import NOT_COMPUTED, NOT_CONTRACTING
from spdesweep.store.variables import THEORY_LIMITS, THEORY_PROOFS

PREDICTORS = {
    "alpha": "α < 1",
    "gamma": "γ < 1",
    "sharp_factor": "sharp bound < 1",
    "linear_rate": "linear rate < 0",
}
_GROUPS = ["model", "noise", "scheme"]


def passes(regions: xr.Dataset, predictor: str) -> xr.DataArray:
    return regions[predictor] < THEORY_LIMITS[predictor]


@np.errstate(all="ignore")
def compare(regions: xr.Dataset) -> pd.DataFrame:
    """Count hits and misses, in one row for each model, noise, scheme and predictor.

    Cells where the predictor is not defined are `not_covered`, and are never held against it.
    """
    # Variables broadcast by name as arrays do, but spend no time on aligning their labels.
    own = regions.variables
    verdict = own["verdict"]
    contracts = verdict == "contractive"
    expands, is_missing = (
        verdict.copy(data=np.isin(verdict, names)) for names in (NOT_CONTRACTING, NOT_COMPUTED)
    )
    is_counted = counted_cells(regions).variable
    groups = pd.MultiIndex.from_product([own[name].values for name in _GROUPS], names=_GROUPS)

    def count(cells: xr.Variable) -> np.ndarray:
        every = (cells & is_counted).set_dims(verdict.sizes).transpose(*_GROUPS, ...)
        return every.values.reshape(len(groups), -1).sum(axis=1)

    tables = []
    for predictor in PREDICTORS:
        value = own[predictor]
        passed = passes(regions, predictor).variable
        factor: Any = np.exp(value * own["dt"]) if predictor == "linear_rate" else value
        allowed = factor + 1e-8 * abs(factor)
        cells = {
            "cells": value.notnull(),
            "contractive": contracts,
            "found": contracts & passed,
            "missed": contracts & ~passed,
            "wrongly_passed": expands & passed,
            "factor_exceeded": own["step_factor"] > allowed,
            "rate_exceeded": np.exp(own["rate_low"] * own["dt"]) > allowed,
            "invents": own["scheme_effect"] == "invents",
            "destroys": own["scheme_effect"] == "destroys",
            "proven": contracts & passed & own.get(THEORY_PROOFS.get(predictor), False),
        }
        counts = {name: count(marked & value.notnull()) for name, marked in cells.items()}
        counts["not_covered"] = count(value.isnull() & ~is_missing)
        tables.append(pd.DataFrame(counts, groups).reset_index().assign(predictor=predictor))
    table = pd.concat(tables).sort_index(kind="stable")
    return table[table.cells + table.not_covered > 0].set_index([*_GROUPS, "predictor"])
