"""`dt` as a multiple of a power of Δx."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdesweep
from harness.cells import cell_of, one_field
from harness.sweeps import SPDESWEEP, command, computed, write_config
from spdesweep import plot
from spdesweep.sweep.loading import load_sweep
from spdesweep.sweep.sweep import sweep_from_json

TIED = {
    "model": one_field("u", ["sin(pi*x)"]),
    "noise": "linear",
    "theta": [0, 1],
    "intervals": [6, 12],
    "paths": 16,
}
TIED |= {"dt": ["dx^2/3", "dx²", "0.1*Δx*dx"], "t_end": 0.1, "max_steps": 3000}


@pytest.fixture(scope="module")
def tied(tmp_path_factory):
    keys = {
        "refine": 0.05,
        "accuracy": 0.1,
        "stationary": True,
        "observables": {"mass": "integral(u)"},
        "save_paths": 1,
    }
    return computed(TIED | keys, tmp_path_factory.mktemp("tied"))


def test_the_axis_is_the_ratio_and_dt_a_coordinate(tied):
    assert tied.verdict.dims[-2:] == tied["dt"].dims == ("dt_ratio", "dx") and "dt" not in tied.dims
    np.testing.assert_allclose(tied["dt"], np.outer([0.1, 1 / 3, 1], [1 / 144, 1 / 36]))
    assert tied.sel(dt_ratio=1 / 3, dx=1 / 6).time.max() == pytest.approx(11 / 108)
    explicit = tied.sel(theta=0).squeeze()
    assert (explicit.verdict.sel(dt_ratio=1) != "contractive").all()
    critical = 2 / (explicit.norm_a[0] - 1)
    assert ((explicit.dt_safe < critical) & (explicit.dt_safe > 0.9 * critical)).all()
    table = spdesweep.convergence_table(tied.sel(theta=1))
    assert list(table.columns[:3]) == ["dx", "dt_ratio", "dt"] and table.strong_order.count() == 4


def test_the_cells_are_those_of_the_same_numbers_and_are_reused(tmp_path):
    plain = computed(TIED | {"dt": [1 / 108, 1 / 432]}, tmp_path)
    tied = computed(TIED, tmp_path)
    for dx in (1 / 6, 1 / 12):
        own, other = tied.sel(dt_ratio=1 / 3, dx=dx), plain.sel(dt=dx**2 / 3, dx=dx)
        for name in ("cpu_seconds", "log_ms_gap", "rate", "linear_rate", "sharp_factor", "long_rate"):
            np.testing.assert_array_equal(own[name], other[name])
    xr.testing.assert_equal(
        computed(TIED | {"dt": [1 / 108, 1 / 432]}, tmp_path).cpu_seconds, plain.cpu_seconds
    )


def test_every_figure_takes_tied_steps(tied):
    for function in (
        plot.region_map,
        plot.decay,
        plot.safe_steps,
        plot.errors,
        plot.observables,
        plot.invariant_measure,
    ):
        assert function(tied).axes
    assert plot.region_map(tied).axes[0].get_ylabel() == "Δt/Δx²"
    assert (
        plot.errors(tied.sel(dt_ratio=0.1), "dx").axes
        and plot.paths(tied.sel(theta=1, dt_ratio=1, dx=1 / 6)).axes
    )


def test_the_explicit_scheme_has_its_limit(tmp_path):
    sweep = {
        "model": one_field(0, [0]),
        "noise": {"name": "additive", "covariance": "scalar"},
        "sigma": 10,
        "theta": 0,
    }
    cell = computed(
        sweep | {"dt": "dx^2/4", "dx": 1 / 16, "t_end": 0.25, "paths": 20_000}, tmp_path
    ).squeeze()
    assert abs(cell.ms_state[-1] - 4.1444) < 4 * cell.ms_state_se[-1] < 0.2


def test_a_range_of_tied_steps():
    sweep = load_sweep(TIED | {"dt": {"from": "dx/8", "to": "dx/2", "count": 3, "spacing": "log"}})
    assert sweep.axes["dt_ratio"] == [0.125, 0.25, 0.5] and sweep_from_json(sweep.json).digest == sweep.digest


@pytest.mark.parametrize(
    ("dt", "said"),
    [
        (["dx", "dx^2"], "one power"),
        ([0.1, "dx"], "one power"),
        ("dx + dx^2", "dx^2/4"),
        ("-dx", "positive"),
        ("1/dx", "positive"),
        (["dx/2", "0.5dx"], "twice"),
        ("dx/D", "unknown name"),
    ],
)
def test_what_is_no_multiple_of_one_power_is_refused(dt, said):
    with pytest.raises(spdesweep.ConfigError, match=re.escape(said)):
        cell_of(dt=dt)


@pytest.mark.slow
def test_through_the_workflow_with_the_equation_as_reference(tmp_path):
    keys = {
        "noise": {"name": "linear", "covariance": "q_wiener"},
        "accuracy": 0.1,
        "reference": "equation",
        "save_paths": 1,
    }
    said = command(*SPDESWEEP, "run", write_config(tmp_path, TIED | keys), cwd=tmp_path)
    assert "of that error, and the mesh" in " ".join(said.split()) and list(
        tmp_path.glob("results/sweep/figures/error_dx-*.png")
    )
    table = pd.read_csv(tmp_path / "results/sweep/regions.csv")
    np.testing.assert_allclose(table["dt"], table.dt_ratio * table.dx**2)
    assert "dt" in xr.open_zarr(tmp_path / "results/sweep/sweep.zarr").coords
