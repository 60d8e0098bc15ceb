import itertools

import numpy as np
import pytest
import xarray as xr

from spdesweep.analysis.brackets import grid_brackets
from spdesweep.analysis.comparison import compare
from tests.cells import measured, one_field

ONE_NODE = {"dx": 0.5, "theta": 0, "steps": 500, "paths": 256}


def test_highams_second_case_is_not_contractive():
    keys = ONE_NODE | {"model": one_field("u/2", [1, 0], diffusion=0), "sigma": "sqrt(6)"}
    for seed in range(5):
        for dt in (1, 0.25, 0.01):
            assert measured(**keys | {"dt": dt, "seed": seed, "steps": 100})["verdict"] != "contractive"


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("initial", [("2*sin(pi*x)", "-2*sin(pi*x)"), ("sin(pi*x)/99", "-sin(pi*x)/99")])
def test_a_plateau_is_not_contractive(initial, sigma):
    """The two paths settle in different wells, from above or from below."""
    model = one_field("u - u^3", initial, diffusion=0.01)
    assert measured(model=model, sigma=sigma, dt=0.05, steps=1000)["verdict"] == "non_contractive"


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_round_off_in_a_conserved_mass_is_not_taken_for_decay(boundary):
    keys = {"model": {"base": "cahn_hilliard", "boundary": boundary}, "noise": "additive", "sigma": 0.01}
    for intervals, dt, theta in itertools.product((60, 250, 1000), (1e-3, 0.1, 10), (0.7, 1)):
        found = measured(
            **keys, scheme="theta_imex", dx=1 / intervals, dt=dt, theta=theta, steps=500, paths=4
        )
        assert found["verdict"] in ("non_contractive", "inconclusive")
        assert found["rate_low"] < 0 < found["rate_high"]


def test_round_off_in_equal_masses_is_not_taken_for_a_plateau():
    model = one_field(0, ["cos(pi*x)", "cos(2*pi*x)"], boundary="neumann")
    verdicts = [measured(model=model, noise="additive", dt=0.1, steps=n)["verdict"] for n in (30, 500)]
    assert verdicts == ["contractive", "inconclusive"]


def test_a_gap_that_never_changes_is_not_contractive():
    found = measured(model=one_field(0, [1, 0], boundary="neumann"), noise="additive")
    assert found["verdict"] == "non_contractive"


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"paths": 1}, "Raise paths"),
        ({"model": one_field(0, ["x", "x"])}, "initial states are equal"),
        ({"model": one_field("-u/2", [1, 0], diffusion=0), "dx": 0.5, "steps": 500}, "Raise paths"),
    ],
)
def test_an_undecided_cell_says_what_to_change(keys, advice):
    found = measured(**keys)
    assert found["verdict"] == "inconclusive"
    assert advice in found["advice"]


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
    table = compare(regions.expand_dims(model=["m"], noise=["n"], scheme=["s"]))
    expected = {
        "cells": 4,
        "contractive": 2,
        "found": 1,
        "missed": 1,
        "wrongly_passed": 1,
        "factor_exceeded": 1,
    }
    assert table.to_dict("records") == [expected | {"rate_exceeded": 0, "invents": 1, "destroys": 2}]
