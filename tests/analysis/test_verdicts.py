import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import compare
from spdesweep.experiments.contractivity.findings import Reason
from spdesweep.reasons import because
from spdesweep.report.text.summary import explanations
from spdesweep.rounds.brackets import grid_brackets


def test_advice_that_differs_only_in_its_figures_is_given_once():
    advice = [
        because(Reason.NEEDS_STEPS, time=time, needed=steps).json for time, steps in ((1000, 2e5), (2.5, 5e4))
    ]
    cells = xr.Dataset({"verdict": ("dt", ["inconclusive"] * 3), "_advice": ("dt", [*advice, ""])})
    cells = cells.expand_dims(scheme=["s"], theta=[1.0])
    joined = "Undecided at t = 2.5 to 1e+03. Raise max_steps to about 50,000 to 200,000."
    assert explanations(cells) == [("inconclusive", 2, joined)]


def test_the_safe_step_ends_with_the_first_contractive_run():
    c, n = "contractive", "non_contractive"
    verdicts = np.array([[c, c, c], [n, c, c], [c, "inconclusive", c], [c, c, "pending"]])
    safe, unsafe = grid_brackets(verdicts, [1, 2, 3])
    np.testing.assert_array_equal(safe, [3, np.nan, 1, 2])
    np.testing.assert_array_equal(unsafe, [np.nan, 1, 2, np.nan])


def test_comparison_counts():
    columns = {
        "verdict": ["contractive", "contractive", "diverged", "inconclusive"],
        "alpha": [0.5, 2, 0.5, 0.5],
        "step_factor": [0.9, 0.9, np.nan, 0.4],
        "scheme_effect": ["invents", "", "destroys", "destroys"],
        **{name: [np.nan] * 4 for name in ("gamma", "sharp_factor", "linear_rate", "rate_low")},
    }
    regions = xr.Dataset({name: ("dt", values) for name, values in columns.items()}, {"dt": [1.0, 2, 3, 4]})
    table = compare(regions.expand_dims(model=["m"], noise=["n"], scheme=["s"], theta=[1.0]))
    expected = {
        "cells": 4,
        "contractive": 2,
        "found": 1,
        "missed": 1,
        "wrongly_passed": 1,
        "factor_exceeded": 1,
    }
    alpha, *others = table.to_dict("records")
    assert alpha == expected | {
        "rate_exceeded": 0,
        "invents": 1,
        "destroys": 2,
        "proven": 0,
        "not_covered": 0,
    }
    assert others == [dict.fromkeys(alpha, 0) | {"not_covered": 4}] * 3
