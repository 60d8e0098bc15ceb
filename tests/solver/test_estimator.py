import dataclasses

import numpy as np
import pytest

from harness.calibration.linear import calibrate
from harness.cells import cell_of, drive, measured, one_field, simulate_window
from spdesweep.experiments.contractivity.pooling import pool_batches
from spdesweep.experiments.contractivity.window import WindowBatch
from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.model import cell as cell_module

RARE = {
    "model": one_field("u"),
    "noise": {"name": "linear", "covariance": "scalar"},
    "sigma": 5,
    "paths": 256,
}


@pytest.mark.parametrize("model", ["ginzburg_landau", one_field("tanh(u) - u*exp(u^2)", ["sin(pi*x)", "-x"])])
def test_the_gap_has_no_floor(model):
    keys = {"model": model, "noise": "additive", "dt": 0.02, "paths": 16}
    long, short = measured(steps=5000, **keys), measured(steps=50, **keys)
    assert long["log_ms_gap"][-1] < -1000
    np.testing.assert_allclose(np.diff(long["log_ms_gap"][1:]), long["rate"], rtol=0.01)
    assert long["rate"] == pytest.approx(short["rate"], rel=0.005)


def test_rare_paths_carry_the_mean_square():
    found = measured(dt=0.002, steps=500, **RARE)
    assert found["rate_low"] > 0
    assert abs(found["rate"] - 6.87361) < 3 * found["rate_se"]
    cell = cell_of(dt=0.002, steps=500, **RARE)
    assert (
        pool_batches([cell], [[drive(cell)[3].records()[0]]])[0]["log_ms_gap"][-1]
        < found["log_ms_gap"][-1] - 10
    )


def test_the_estimate_is_unbiased_in_a_nonlinear_problem():
    noise = {"name": "linear", "covariance": "scalar"}
    cell = cell_of(noise=noise, sigma=2.5, dx=1 / 4, dt=0.005, steps=40, samples=2, paths=100_000)
    last = drive(cell)[1]
    plain = ((last[0] - last[1]) ** 2).sum(axis=(1, 2)) * cell.dx
    small = [simulate_window(dataclasses.replace(cell, paths=16, seed=seed)) for seed in range(1, 1500)]
    estimates = np.exp([result["log_ms_gap"][-1] for result in small])
    error = np.hypot(*(values.std() / np.sqrt(len(values)) for values in (plain, estimates)))
    assert abs(estimates.mean() - plain.mean()) < 3.5 * error < abs(np.median(estimates) - plain.mean())


def test_the_state_keeps_its_own_law_under_resampling():
    cell = cell_of(noise={"name": "linear", "covariance": "scalar"}, sigma=4, steps=100, paths=32)
    weighted, plain = WindowRun(cell, range(32)), drive(cell)[3]
    weighted.advance_to(100)
    assert weighted.population.progress["resamplings"] > 2
    for name in ("state_squares", "mean_norm", "mean_norm_squared"):
        np.testing.assert_allclose(weighted.records()[0][name], plain.records()[0][name], rtol=1e-7)


def test_a_checkpoint_changes_no_number():
    cell = cell_of(dt=0.002, steps=200, **RARE)
    paused, resumed = WindowBatch(0).start(cell), WindowBatch(0).start(cell)
    paused.advance_to(77)
    resumed.restore(paused.checkpoint())
    resumed.advance_to(200)
    np.testing.assert_array_equal(
        pool_batches([cell], [[resumed.records()[0]]])[0]["log_ms_gap"], simulate_window(cell)["log_ms_gap"]
    )


def test_batches_share_out_the_same_paths(monkeypatch):
    cell = cell_of(paths=700)
    whole = simulate_window(cell)
    monkeypatch.setattr(cell_module, "_BATCH_NODE_STEPS", 1)
    assert cell.batches == 3
    for name in ("log_ms_gap", "ms_state", "ess", "m1"):
        np.testing.assert_allclose(simulate_window(cell)[name], whole[name], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dimensions", "cells", "models"), [(1, 60, 12), (2, 24, 6)])
def test_calibration(dimensions, cells, models):
    table = calibrate(cells, models=models, dimensions=dimensions)
    rated = table[table.rate.notna()]
    assert not table.wrong.any()
    least = 0.9 - 2 * np.sqrt(0.9 * 0.1 / len(rated))
    assert rated.decided.mean() > least and rated.covered.mean() > least
    assert (1.1 * rated.exact_slope).between(rated.rate_low, rated.rate_high).mean() < least
