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
    contracts = regions.verdict == "contractive"
    expands = regions.verdict.isin(NOT_CONTRACTING)
    tables = []
    is_counted = counted_cells(regions)
    for predictor in PREDICTORS:
        value = regions[predictor]
        passed = passes(regions, predictor)
        factor: Any = np.exp(value * regions["dt"]) if predictor == "linear_rate" else value
        allowed = factor + 1e-8 * abs(factor)
        cells = {
            "cells": value.notnull(),
            "contractive": contracts,
            "found": contracts & passed,
            "missed": contracts & ~passed,
            "wrongly_passed": expands & passed,
            "factor_exceeded": regions.step_factor > allowed,
            "rate_exceeded": np.exp(regions.rate_low * regions["dt"]) > allowed,
            "invents": regions.scheme_effect == "invents",
            "destroys": regions.scheme_effect == "destroys",
            "proven": contracts & passed & regions.get(THEORY_PROOFS.get(predictor), False),
        }
        is_left_out = value.isnull() & ~regions.verdict.isin(NOT_COMPUTED)
        counted = (xr.Dataset(cells) & value.notnull()).assign(not_covered=is_left_out) & is_counted
        counts = counted.sum(set(regions.verdict.dims) - set(_GROUPS))
        tables.append(counts.to_dataframe(_GROUPS).reset_index().assign(predictor=predictor))
    table = pd.concat(tables).sort_index(kind="stable")
    return table[table.cells + table.not_covered > 0].set_index([*_GROUPS, "predictor"])
