"""Kinds of problem on which a window alone misleads, from a config to the stores."""

import numpy as np
import pytest

from harness.calibration import nonlinear
from harness.cells import cell_of, drive, one_field
from harness.sweeps import computed
from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.report.text.answer import Answer

BASE = {"noise": "additive", "theta": 1, "dt": 0.05, "dx": 1 / 8, "steps": 200, "paths": 16}


@pytest.fixture
def run(tmp_path):
    return lambda **keys: computed(BASE | keys, tmp_path).squeeze()


def neumann(reaction, initial, diffusion=0.1):
    return one_field(reaction, initial, diffusion, boundary="neumann")


def ode(reaction, initial):
    return {"model": one_field(reaction, initial, 0, boundary="periodic"), "dx": 1}


def test_a_switch_with_a_fractional_power_gets_no_proof(run):
    found = run(model=neumann("0.02 + 3*u^3.5/(1+u^3.5) - u", [3, 0.05]), noise="linear", sigma=0)
    u = np.linspace(0, 3, 300_001)
    assert found.mu == pytest.approx(np.max(10.5 * u**2.5 / (1 + u**3.5) ** 2) - 1, rel=2e-3)
    assert found.verdict == "non_contractive" and found.sharp_factor > 1


def test_the_safe_step_does_not_depend_on_the_window(run):
    # The finest mode turns unstable at Δt = 2/((1 − 2θ)(‖A‖ − 1)) = 0.0099.
    found = run(model="ginzburg_landau", theta=0.4, dx=1 / 16, dt=[1e-3, 9e-3, 0.011, 0.1], steps=3)
    assert (found.dt_safe, found.dt_unsafe) == (9e-3, 0.011)
    assert "this step does not" in found.advice.values[-1]


def test_a_fall_into_two_wells_is_no_contraction(run):
    found = run(
        model=neumann("4*u - u^3", [9, "-7 + 0.1*randn"]), noise="linear", sigma=0.02, dt=[1e-5, 1e-3, 0.02]
    )
    assert found.rate[0] < -10
    assert found.verdict.values.tolist() == ["inconclusive", "non_contractive", "non_contractive"]
    assert "Raise max_steps" in found.advice.values[0] and "no dt" not in found.advice.values[0]


@pytest.mark.parametrize("initial", [["sin(pi*x)"], ["sin(2*pi*x)", 0]])
def test_a_mode_that_the_start_hides_is_found(initial, run):
    found = run(model=one_field("12*u", initial), dt=[1e-5, 1e-4, 1e-3], steps=50)
    assert (found.rate < 0).all() and (found.verdict == "non_contractive").all()
    np.testing.assert_allclose(found.long_rate, found.linear_rate, rtol=0.05)
    assert all("no dt or theta helps" in advice for advice in found.advice.values)


def test_a_swing_is_no_growth(run):
    fields = {
        "u": {"reaction": "20*v - u/5", "initial": [0, 0]},
        "v": {"reaction": "-u/20 - v/5", "initial": [1, 0]},
    }
    found = run(model={"name": "ellipse", "fields": fields}, theta=0.5, dt=[1e-3, 3e-3, 0.02], dx=0.5)
    assert found.rate[0] > 0 and (found.verdict == "contractive").all()
    assert (abs(found.long_rate + 0.4) < 3 * found.long_rate_se).all()


@pytest.mark.parametrize("order", [1, -1])
def test_round_off_does_not_revive_an_absent_species(order, run):
    fields = {
        "u": {"diffusion": 0.1, "reaction": "u*(1-u) - u*v", "initial": [0.4, "0.6 + 0.01*randn"][::order]},
        "v": {"diffusion": 0.1, "reaction": "v*(4*u - 1)", "initial": ["0.2 + x/10", 0][::order]},
    }
    found = run(
        model={"name": "hunt", "boundary": "neumann", "fields": fields},
        noise="linear",
        sigma=0.01,
        steps=4000,
    )
    assert found.verdict == "non_contractive"
    assert found.log_ms_gap[-1] == pytest.approx(np.log(2 * 0.75**2), abs=0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_the_implicit_step_stays_in_its_well(order, run):
    found = run(
        model=neumann("60*(u - u^3)", [3, "0.65 + 0.01*randn"][::order]), sigma=0.01, dt=[0.1, 0.5, 5]
    )
    assert (found.verdict == "contractive").all()
    np.testing.assert_allclose(found.ms_state[:, -1], 1, atol=0.01)


def test_an_iterate_is_pulled_back_into_the_domain(run):
    found = run(
        model=one_field("-3*u^1.25", ["4*x*(1-x)", "x*(1-x)"]), noise="linear", sigma=0.05, dt=[0.2, 2]
    )
    assert (found.verdict == "contractive").all()
    np.testing.assert_allclose(found.rate, found.linear_rate, rtol=0.01)


def test_growth_past_a_kink_has_no_linear_rate(run):
    found = run(**ode("-u", [1, 0]), noise={"name": "kink", "g": "abs(u)"}, sigma=2.5, dt=0.01, paths=256)
    assert found.verdict == "non_contractive" and found.linear_rate.isnull()
    assert "g has no derivative" in found.theory_note.item()


def test_the_default_partner_stays_in_the_domain_and_noise_that_leaves_it_is_named(run):
    model = neumann("u*(1-u)", ["exp(-12*x)"])
    found = run(model=model, noise={"name": "root", "g": "sqrt(u)"}, sigma=[0, 1e-7, 1], dt=0.01)
    assert found.verdict.values.tolist() == ["contractive", "contractive", "diverged"]
    assert "sqrt(max(" in found.advice.values[2] and "smaller dt" not in found.advice.values[2]


def test_failures_are_counted(run):
    """With no noise, u′ = u² blows up at t = 1/u₀, so by t = 2 in the pairs that start above ½."""
    found = run(**ode("u^2", ["0.5 + 0.1*randn", 0]), sigma=0, theta=0, dt=1e-3, steps=2000, paths=1000)
    assert found.verdict == "diverged"
    assert abs(found.failed_share - 0.48) < 3 * 0.016
    assert 1 / 0.9 < found.failure_time < 1 / 0.72


@pytest.mark.parametrize("resample", [True, False])
def test_each_pair_fails_when_the_plain_recursion_does(resample):
    keys = {"noise": "linear", "theta": 0, "dt": 0.01, "steps": 250, "paths": 50}
    batch = WindowRun(cell_of(**ode("u^2", ["0.5 + 0.1*randn", 0]), **keys), range(50), resample)
    u, expected, batch.slice_steps = batch.fields()[0].ravel(), np.zeros(50), 30
    while not batch.is_over:
        batch.advance()
    for step, normals in enumerate(drive(cell_of(**ode(0, [0, 1]), **keys))[2].reshape(50, -1).T, 1):
        u = np.where(expected, 0, u + 0.01 * u**2 + 0.1 * u * normals)
        expected[abs(u) > 1e12 * max(1, batch.cell.scales.nonlinear_size)] = step
    assert batch.unweighted.failed_at.ravel()[:50].tolist() == expected.tolist()
    assert 5 < np.count_nonzero(expected) < 45 and (batch.progress["resamplings"] > 0) == resample


def test_a_line_that_is_only_undecided_is_not_called_unsafe(tmp_path):
    keys = {"model": "ginzburg_landau", "theta": [0, 1], "dt": [1e-5, 0.1], "max_steps": 200, "max_paths": 16}
    found = computed(BASE | keys | {"dx": 1 / 256}, tmp_path)
    assert found.verdict.isel(dt=0).values.ravel().tolist() == ["diverged", "inconclusive"]
    answer = Answer.of(found)
    assert [row[1] for row in answer.table.rows[1:]] == ["none", "undecided"]
    assert "1 inconclusive: The gap" in answer.as_text()
    found.verdict[..., 0, :], found.verdict[..., 1, 1, :] = "contractive", "inconclusive"
    rows = Answer.of(found.assign(dt_safe=found.dt_safe.fillna(1e-5))).table.rows
    assert [row[1] for row in rows[1:]] == ["10⁻⁵", "≥ 10⁻⁵, then undecided"]


@pytest.mark.parametrize("reaction", ["-1.2*u", "-1.2*u + tanh(u)/100"])
def test_rare_large_paths_are_no_divergence(reaction, run):
    """The mean square falls at 0.4 or so, and the paths that carry it grow at 3.6."""
    found = run(**ode(reaction, [1, 0]), noise="linear", sigma="sqrt(2)", dt=0.01, steps=4000, paths=512)
    assert found.verdict == "contractive"


def test_a_blow_up_in_one_well_is_blamed_on_the_step(run):
    found = run(model=neumann("u - u^3", [2, 0.5], 1), sigma=0, theta=0, dt=[0.005, 0.5])
    assert found.verdict.values.tolist() == ["contractive", "diverged"]
    assert (found.semidiscrete_rate > 0).all() and "smaller dt" in found.advice.values[1]


def test_a_larger_theta_is_advised_only_where_there_is_one(run):
    found = run(model=neumann("u - u^3", [9, 0.5]), sigma=0, scheme="theta_imex", theta=[0.5, 1], dt=0.5)
    assert (found.verdict == "diverged").all()
    assert ["larger theta" in advice for advice in found.advice.values] == [True, False]


def test_a_sample_of_the_nonlinear_calibration():
    rows = [nonlinear.measure(number, 5) for number in (2, 5, 8, 11, 13, 17, 22, 24, 26, 29, 31)]
    decided = [row for row in rows if row["verdict"] != "inconclusive"]
    assert len(decided) >= 0.85 * len(rows)
    assert [row["case"] for row in decided if (row["verdict"] == "contractive") != row["contracts"]] == []


def test_a_step_that_overshoots_the_domain_is_told_to_shrink(run):
    found = run(**ode("-u^1.5", [4, 1]), noise="linear", sigma=0.01, theta=0, dt=1)
    assert "left the domain" in found.advice.item() and "smaller dt" in found.advice.item()


@pytest.mark.parametrize("reaction", ["-u", "-u + max(u - 5, 0)"])
def test_a_gap_that_one_step_closes_exactly_is_contractive(reaction, run):
    assert run(**ode(reaction, [1, 0]), sigma=0, theta=0, dt=1).verdict == "contractive"


def test_a_proof_does_not_outlive_a_path_that_leaves_the_domain(run):
    found = run(model=one_field("-u^1.5", ["sin(pi*x)", "x*(1-x)"]), sigma=[0, 1])
    assert found.sharp_global.values.tolist() == [True, False]
    assert "left the domain" in found.theory_note.values[1] and "fault" not in found.theory_note.values[1]
