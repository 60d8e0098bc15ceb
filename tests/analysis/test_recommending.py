"""The rule for `recommended`, and the answer that goes with it."""

import re

import numpy as np
import pytest
from scipy.stats import norm

import spdesweep
from harness.calibration import hard_problems, mixed_configs, recommending
from harness.cells import fields, one_field, scalar
from harness.sweeps import computed, said_of

WHITE = {"name": "additive", "covariance": "white"}
RELAXING = {
    "model": fields("neumann", u=("20*(1 - u)", [0, "0.1*randn"], 1)),
    "noise": "additive",
    "sigma": 0.01,
}
RELAXING |= {"dx": 0.25, "t_end": 0.05, "paths": 16, "accuracy": 0.05}


def answered(sweep, tmp_path):
    found = computed(sweep, tmp_path)
    return found.squeeze(), said_of(found)


def test_an_invented_contraction_is_not_recommended(tmp_path):
    model = fields("dirichlet", u=("0.12*u - 5*v", ["sin(pi*x)", 0], 0.01), v=("0.12*v + 5*u", [0, 0], 0.01))
    sweep = {
        "model": model,
        "noise": "additive",
        "sigma": 0.02,
        "t_end": 0.5,
        "intervals": 8,
        "accuracy": 0.05,
    }
    cells, answer = answered(sweep | {"theta": [0.5, 1], "dt": [0.005, 0.05]}, tmp_path)
    assert (
        cells.recommended.values.tolist() == [[False, True], [False, False]]
        and "θ = 0.5 and Δt = 0.05" in answer
    )
    cells, answer = answered(sweep | {"dt": 0.005}, tmp_path)
    assert cells.relative_error < 0.05 and not cells.recommended
    assert "invents a contraction" in answer and "theta = 0.5" in answer


@pytest.mark.slow
def test_chaos_gets_a_step_and_keeps_its_exponent(tmp_path):
    field = {
        "diffusion": -1,
        "hyperdiffusion": 1,
        "reaction": "-diff(u^2)/2",
        "initial": "cos(2*pi*x/44)*(1 + sin(2*pi*x/44))",
    }
    sweep = {
        "model": {"name": "ks", "length": 44, "boundary": "periodic", "fields": {"u": field}},
        "sigma": 0.02,
    }
    sweep |= {
        "noise": WHITE | {"conservative": True},
        "scheme": "exponential_euler",
        "dt": [0.02, 0.1],
        "t_end": 5,
    }
    sweep |= {
        "intervals": 64,
        "paths": 32,
        "accuracy": 0.05,
        "lyapunov": True,
        "observables": {"mass": "integral(u)"},
    }
    cells, answer = answered(sweep, tmp_path)
    np.testing.assert_allclose(cells.strong_error / cells.reference_norm, [0.0055, 0.027], rtol=0.05)
    assert cells.recommended.values.tolist() == [False, True] and "Lyapunov exponent" in answer
    assert abs(cells.reference_lyapunov - 0.093) < 0.01 and cells.reference_lyapunov_se < 0.005


def test_the_error_of_a_front_counts_after_it_has_left(tmp_path):
    model = fields("neumann", 20, u=("u*(1 - u)", ["exp(-x^2)", "0.5*exp(-x^2)"], 1))
    sweep = {
        "model": model,
        "noise": scalar("u*(1 - u)"),
        "sigma": 0.1,
        "scheme": "theta_imex",
        "dt": [0.01, 0.1, 1],
    }
    cells, _ = answered(sweep | {"t_end": 20, "dx": 1, "paths": 32, "accuracy": 0.01}, tmp_path)
    assert cells.strong_error[2] < 1e-3 * cells.reference_norm[2] and cells.relative_error[2] > 0.2
    assert cells.recommended.values.tolist() == [True, False, False]


def test_a_step_past_the_end_is_not_recommended(tmp_path):
    cells, _ = answered(RELAXING | {"dt": [0.001, 0.01, 0.05, 1]}, tmp_path)
    assert cells.recommended.values.tolist() == [True, False, False, False]
    cells, answer = answered(RELAXING | {"dt": 10}, tmp_path)
    assert cells.relative_error < 0.05 and not cells.recommended and "too far past t_end" in answer


def test_a_shift_changes_nothing_and_the_remedy_works(tmp_path):
    models = [one_field(0, [shift]) | {"name": f"at {shift}"} for shift in (0, 10)]
    models[1]["fields"]["u"]["boundary_value"] = 10
    sweep = {"model": models, "noise": WHITE, "dx": 1 / 16, "t_end": 0.5, "paths": 32, "accuracy": 0.05}
    cells, answer = answered(sweep | {"dt": [0.01, 0.1], "stationary": True}, tmp_path)
    np.testing.assert_allclose(*cells.relative_error, rtol=1e-6)
    assert (abs(cells.variance_bias[:, 0] + 0.17728) < 4 * cells.variance_bias_se[:, 0]).all()
    assert (cells.variance_bias_se < 0.005).all() and abs(cells.stationary_bias[1, 0]) < 0.01
    assert not cells.recommended.any()
    dt = float(re.search(r"down to about (\S+)\. ", answer)[1])
    cell, _ = answered(sweep | {"model": models[0], "dt": dt}, tmp_path)
    assert cell.recommended and cell.relative_error > 0.01


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_each_field_counts_in_its_own_unit_and_a_field_at_rest_passes(unit, tmp_path):
    model = fields(a=(f"{unit} - a", unit), b=("-20*b", 1), c=("-c", 0))
    sweep = {
        "model": model,
        "noise": "additive",
        "sigma": 0,
        "dx": 1,
        "dt": [1e-4, 0.01],
        "t_end": 0.1,
        "paths": 1,
    }
    cells, _ = answered(sweep | {"accuracy": 0.01}, tmp_path)
    exact = np.exp(-0.2 * np.arange(11))
    error = abs(1.2 ** -np.arange(11.0) - exact).max() / abs(exact - exact.mean()).max()
    assert cells.relative_error[1] == pytest.approx(
        error, rel=2e-3
    ) and cells.recommended.values.tolist() == [True, False]


def test_an_observable_counts_and_round_off_in_one_does_not(tmp_path):
    sweep = {
        "model": one_field(0, ["sin(2*pi*x) + sin(8*pi*x)/50"], 0.01, boundary="periodic"),
        "noise": "additive",
    }
    sweep |= {"sigma": 0, "dx": 1 / 16, "dt": [0.002, 0.1], "t_end": 0.2, "paths": 2, "accuracy": 0.02}
    cells, _ = answered(sweep | {"observables": {"mass": "integral(u)"}}, tmp_path)
    assert cells.recommended.values.tolist() == [False, True]
    cells, answer = answered(sweep | {"observables": {"ripple": "integral(u*sin(8*pi*x))"}}, tmp_path)
    rate = 0.01 * 512
    exact = [((1 + rate * dt) ** (-0.2 / dt) - np.exp(-0.2 * rate)) / 100 for dt in (0.002, 0.1)]
    assert (abs(cells.observed_error - exact) < 4 * cells.observed_error_se).all()
    assert cells.recommended.values.tolist() == [True, False] and 'its error in "ripple"' in answer


def test_observed_errors_and_orders_of_geometric_brownian_motion(tmp_path):
    """Under strong noise those of degree 1 and 2 are exact, and the event is sampled."""
    sweep = {
        "model": fields(u=("-u", [1, 0])),
        "noise": scalar("u"),
        "dx": 1,
        "theta": 0,
        "t_end": 1,
        "accuracy": 0.5,
    }
    observables = {"mean": "mean(u)", "square": "mean(u^2)", "low": "ever(mean(u) < 0.3)"}
    dt = np.array([1 / 64, 1 / 32, 1 / 16])
    found = computed(sweep | {"dt": dt, "observables": observables, "paths": 2000}, tmp_path)
    cells, steps = found.squeeze(), 1 / dt
    weak = ((1 - dt) ** 2 + dt) ** steps - np.exp(-1)
    np.testing.assert_allclose(
        cells.observed_error[:, 1:].T, [(1 - dt) ** steps - np.exp(-1), weak], rtol=1e-6
    )
    # ln u is a Brownian motion with the drift −3/2, whose first passage has a closed form.
    level, generator = np.log(0.3), np.random.default_rng(0)
    passage = norm.cdf(level + 1.5) + np.exp(-3 * level) * norm.cdf(level - 1.5)
    euler = [np.cumprod(1 - h + h**0.5 * generator.normal(size=(round(1 / h), 10**5)), axis=0) for h in dt]
    missed = np.array([(paths.min(axis=0) < 0.3).mean() for paths in euler]) - passage
    assert (abs(cells.observed_error[:, 0] - missed) < 4 * cells.observed_error_se[:, 0]).all()
    assert (
        cells.weak_order == pytest.approx(np.polyfit(np.log(dt), np.log(weak), 1)[0])
        and cells.weak_order_se < 1e-6
    )
    table = spdesweep.convergence_table(found)
    assert table["dt"].tolist() == dt[::-1].tolist() and np.isnan(table.weak_order[0])
    np.testing.assert_allclose(table.weak_order[1:], np.log2(weak[1:] / weak[:-1])[::-1], rtol=1e-6)


@pytest.mark.slow
def test_the_standard_error_of_an_order_is_its_scatter_over_seeds(tmp_path):
    sweep = {
        "model": fields(u=("-u", [1, 0])),
        "noise": "additive",
        "dx": 1,
        "dt": [0.03, 0.1],
        "t_end": 0.9,
        "accuracy": 0.5,
    }
    found = [computed(sweep | {"seed": seed, "paths": 64}, tmp_path / str(seed)) for seed in range(8)]
    orders, errors = (
        np.array([own[name].item() for own in found]) for name in ("strong_order", "strong_order_se")
    )
    assert 0.4 < orders.std(ddof=1) / errors.mean() < 1.8 and abs(
        orders.mean() - 1
    ) < 4 * errors.mean() / np.sqrt(8)


def test_an_equation_that_blows_up_before_the_end_gets_no_cell(tmp_path):
    sweep = {
        "model": fields(u=("u^2", 1)),
        "noise": "additive",
        "sigma": 0,
        "scheme": "tamed_imex",
        "dx": 1,
        "dt": 0.01,
    }
    cell, answer = answered(sweep | {"t_end": 2, "paths": 2, "accuracy": 0.5, "max_steps": 2000}, tmp_path)
    assert not cell.recommended and "blows up before t_end" in answer


@pytest.mark.slow
def test_a_sample_of_the_calibration():
    table = recommending.calibrate(5)
    assert not table.is_too_far.any() and table.is_exact_pick.sum() >= 4 and table.covered.mean() > 0.85


@pytest.mark.slow
def test_a_sample_of_the_hard_problems():
    table = hard_problems.calibrate(len(hard_problems.FAMILIES), seed=1)
    assert table.true_error.max() <= 1 and table.is_recommended.sum() >= 0.7 * table.has_good_cell.sum() > 0
    assert table.covered.sum() > 0.9 * table.intervals.sum()


@pytest.mark.parametrize("number", range(1, 9))
@pytest.mark.slow
def test_a_random_config_runs_through_to_its_answer_and_page(number):
    assert mixed_configs.measure(number, seed=1)["fault"] == ""
