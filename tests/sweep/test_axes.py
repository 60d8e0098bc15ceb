"""Parameters as axes, schemes without θ, and a scheme of one's own."""

import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from harness.cells import one_field
from harness.sweeps import ROOT, SMALL, assert_same_numbers, command, computed
from spdesweep import plot
from spdesweep.execution import worker
from spdesweep.report.figures.gallery import figure_plans

GROWING = SMALL | {
    "model": one_field("a*u", length="L", parameters={"a": 1, "L": 1}),
    "theta": 1,
    "dx": 1 / 8,
}


@pytest.fixture
def works(monkeypatch):
    done, compute = [], worker._compute
    monkeypatch.setattr(worker, "_compute", lambda *given: done.append(given[2]) or compute(*given))
    return done


def batches(works):
    return sum(work.experiment.kind == "batch" for work in works)


def test_parameters_extend_like_any_axis(tmp_path, works):
    sweep = GROWING | {"save_paths": 1, "refine": 0.5}
    computed(sweep | {"parameters": {"a": [5, 15], "L": 1}}, tmp_path)
    works.clear()
    found = computed(sweep | {"parameters": {"a": [1, 5, 15], "L": [1, 2]}}, tmp_path)
    assert batches(work for work in works if work.ref.dt is None) == 8
    assert_same_numbers(
        found, computed(sweep | {"parameters": {"L": [2, 1], "a": [15, 5, 1]}}, tmp_path / "anew")
    )
    assert found.verdict.dims == (
        "model",
        "noise",
        "param_L",
        "param_a",
        "sigma",
        "scheme",
        "theta",
        "dt",
        "dx",
    )
    assert ((found.verdict == "contractive") == (found.param_a * found.param_L**2 < np.pi**2)).all()
    np.testing.assert_allclose(found.x.max("node").squeeze(), [7 / 8, 15 / 8])
    assert len(pd.read_csv(tmp_path / "small/regions.csv").groupby(["param_a", "param_L"])) == 6
    assert plot.region_map(found, x="param_a").axes[0].get_xlabel() == "a"
    assert "region_param_a_dt-mine-linear" in [picture.name for picture in figure_plans(found)]


def test_a_list_in_the_only_model_is_an_axis_and_other_models_are_computed_once(tmp_path, works):
    listed = computed(GROWING | {"model": one_field("a*u", parameters={"a": [1, 5]})}, tmp_path / "listed")
    works.clear()
    keys = {"model": [one_field("a*u"), "ginzburg_landau"], "parameters": {"a": [1, 5]}}
    both = computed(GROWING | keys, tmp_path / "both")
    assert batches(works) == 4 + 2
    xr.testing.assert_equal(both.log_ms_gap.isel(model=[0]), listed.log_ms_gap)


def test_sigma_and_dx_in_expressions_are_the_cells_own(tmp_path):
    keys = {
        "model": one_field("-sigma*u/dx", diffusion=0),
        "noise": "additive",
        "sigma": [1, 3],
        "dx": [0.25, 0.5],
    }
    found = computed(GROWING | keys, tmp_path)
    assert (abs(found.semidiscrete_rate + 2 * found.sigma / found.dx) < 1e-9).all()
    assert (abs(found.rate - found.linear_rate) < 1e-6).all() and (found.mu == -found.sigma / found.dx).all()


def test_equal_cells_are_computed_once_and_drawn_once(tmp_path, works):
    schemes = ["theta_maruyama", "backward_euler", "exponential_euler"]
    found = computed(SMALL | {"scheme": schemes}, tmp_path)
    assert batches(works) == 2 * (3 + 0 + 1)
    wider = computed(SMALL | {"scheme": schemes[1:], "theta": [0.3, 0.4]}, tmp_path)
    assert batches(works) == 8
    assert (wider.log_ms_gap == found.log_ms_gap.sel(theta=1, drop=True)).all()
    assert (found.alpha.sel(scheme="backward_euler") == found.alpha.sel(scheme=schemes[0], theta=1)).all()
    row = (
        pd.read_csv(tmp_path / "small/comparison.csv")
        .set_index(["scheme", "predictor"])
        .loc[schemes[2], "alpha"]
    )
    assert (row.missed, row.not_covered) == (0, 2)
    (axes,) = plot.region_map(found.sel(scheme="exponential_euler")).axes
    assert axes.get_xlabel() == "Δx"
    names = {picture.name.partition("-")[0] for picture in figure_plans(found)}
    assert names == {"safe_steps", "region_theta_dt", "decay", "region_dx_dt_no_theta", "decay_no_theta"}


TRIAL = """
import numpy as np
from pathlib import Path
from harness.cells import one_field
from harness.sweeps import computed
keys = {"model": one_field("-2*u", [1, 0], 0), "noise": "linear", "dx": 0.5, "dt": [0.2, 1.5], "paths": 2000}
found = computed(keys | {"scheme": "midpoint", "steps": 100}, Path("results")).squeeze()
z, h = -2 * found["dt"], found["dt"]
exact = np.log((1 + z + z**2 / 2) ** 2 + h) / h
np.testing.assert_allclose(found.linear_rate, exact)
assert (abs(found.rate - exact) < 4 * found.rate_se).all() and found.alpha.isnull().all()
print(*found.verdict.values)
"""


def test_a_scheme_is_added_as_the_manual_says(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)
    for folder in ("spdesweep", "tests", "harness"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "spdesweep/schemes/builtin/midpoint.py").write_text(code)
    assert command(sys.executable, "-c", TRIAL, cwd=tmp_path).split()[-2:] == [
        "contractive",
        "non_contractive",
    ]
    assert '"midpoint"' in command(sys.executable, "-m", "spdesweep", "schema", cwd=tmp_path)
