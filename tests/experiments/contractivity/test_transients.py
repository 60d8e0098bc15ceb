"""Gaps whose first behaviour is not their last, and starts or steps that show nothing."""

import numpy as np
import pytest

from harness.calibration import transients
from harness.cells import cell_of, concluded, drive, fields, one_field, scalar
from spdesweep.experiments.contractivity.barriers import noise_can_join
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.judgement import CellEvidence, finding_of
from spdesweep.experiments.contractivity.outcome import POINTS, Outcome
from spdesweep.experiments.contractivity.recurrence import period_of

WHITE = {"name": "additive", "covariance": "white"}


def fronts(length, threshold, first):
    starts = [f"1/(1 + exp((x - {place})/sqrt(2)))" for place in (first, first + 2)]
    model = fields("neumann", length, u=(f"u*(1 - u)*(u - {threshold})", starts, 1))
    return {"model": model, "noise": scalar("u*(1 - u)"), "scheme": "theta_imex", "dx": 1, "paths": 16}


@pytest.mark.parametrize(
    ("keys", "verdicts"),
    [
        (
            fronts(60, 0.4, 15) | {"sigma": 0.1},
            {0.003: "inconclusive", 0.01: "contractive", 0.1: "contractive"},
        ),
        (fronts(80, 0.6, 50) | {"sigma": 0}, {0.001: "inconclusive", 0.05: "contractive"}),
    ],
)
def test_fronts_that_travel_side_by_side_are_no_plateau(keys, verdicts):
    assert {dt: concluded(**keys, dt=dt)["verdict"] for dt in verdicts} == verdicts


def test_states_that_still_drift_are_named_as_the_reason():
    assert concluded(**fronts(200, 0.4, 50), sigma=0, dt=0.01, max_steps=20_000)["reason"] == "DRIFTING"


@pytest.mark.parametrize(
    ("reaction", "rate"),
    [("(10.7 - 20*sin(50*t)*sin(50.1*t))*u", 1.91), ("(8.7 + 12*cos(20*t)*cos(20.5*t))*u", -2.09)],
)
def test_a_beat_is_judged_over_its_whole_period(reaction, rate):
    found = concluded(model=one_field(reaction), noise="additive", sigma=0.1, theta=0.5, dx=1 / 8)
    assert found["verdict"] == ("contractive" if rate < 0 else "non_contractive")
    assert found["long_rate"] == pytest.approx(rate, abs=0.03)


def test_a_beat_too_slow_to_wait_for_says_what_it_would_take():
    keys = {"model": one_field("(10.7 - 20*sin(50*t)*sin(50.1*t))*u"), "noise": "additive", "dx": 1 / 8}
    found = concluded(**keys, max_steps=20_000)
    assert found["verdict"] == "inconclusive" and "62.8" in found["advice"] and "1,000,000" in found["advice"]


@pytest.mark.parametrize(
    ("u", "v", "period"),
    [
        ("sin(7*t)*v", "sin(7.1*t)*u", 20 * np.pi),
        ("sin(2*t)^3*sin(6.01*t)*u", "-v", 200 * np.pi),
        ("exp(-t)*u", "-v", 0),
    ],
)
def test_the_slowest_beat(u, v, period):
    cell = cell_of(model=fields(u=(u, 1), v=(v, 1)), dx=1)
    assert period_of(cell) * cell.dt == pytest.approx(period)


@pytest.mark.parametrize(
    ("reaction", "noise", "sigma", "rate"),
    [
        ("u - u^3", WHITE, 0.25, None),
        ("u - u^3", WHITE, 0.35, -6.9e-3),
        ("u - u^3", WHITE, 0.5, -0.068),
        ("2*tanh(2*u) - 2*u", scalar(1), 0.2, None),
    ],
)
def test_wells_that_the_noise_joins(reaction, noise, sigma, rate):
    """The rates are those of plain means over thousands of pairs in NumPy."""
    model = fields("neumann", u=(reaction, [1, -1], 1))
    found = concluded(model=model, noise=noise, sigma=sigma, scheme="theta_imex", dt=0.01, dx=0.25, paths=128)
    if rate is None:
        assert found["verdict"] == "inconclusive" and "noise does not vanish" in found["advice"]
    else:
        assert found["verdict"] == "contractive"
        assert abs(found["long_rate"] - rate) < 3 * found["long_rate_se"] < -rate


@pytest.mark.parametrize(
    ("reaction", "g", "states", "can_join"),
    [
        ("u - u^3", 1, (1, -1), True),
        ("u - u^3", "0.1 + u^2", (1, -1), True),
        ("u - u^3", "u", (1, -1), False),
        ("u - u^3", "u^2", (1, -0.9), False),
        ("0.1 + u - u^3", "u", (1, -1), True),
        ("u*(1 - u)*(u - 0.4)", "u", (1, 0), True),
        ("u*(1 - u)*(u - 0.4)", "u*(1 - u)", (1, 0), False),
    ],
)
def test_a_zero_of_g_is_a_barrier_unless_the_drift_crosses_it(reaction, g, states, can_join):
    cell = cell_of(model=fields(u=(reaction, list(states))), noise=scalar(g), dx=1)
    assert noise_can_join(cell, np.reshape(states, (2, 1, 1, 1)).astype(float)) == can_join


def test_noisy_chaos_keeps_two_states_apart():
    model = fields(u=("10*(v - u)", [1, 2]), v=("u*(28 - w) - v", 1), w=("u*v - 8*w/3", 20))
    found = concluded(model=model, noise="additive", sigma=0.5, theta=0.5, dt=0.01, dx=1)
    assert found["verdict"] == "non_contractive"


def test_a_plateau_is_withdrawn_if_another_cell_left_it_later():
    def outcome(reason, end, falls_from):
        curves, time = np.full((2, 2, POINTS), np.nan), np.linspace(0, end, POINTS)
        curves[0] = time, -np.maximum(time - falls_from, 0)
        return Outcome(Finding(reason, 1000), 10**5, False, curves, 0.0)

    def reason_beside(other):
        own = outcome(Reason.PLATEAU, 10, 99)
        return finding_of(CellEvidence(0.01, own.finding, [], lambda: own, lambda: [other], bool)).reason

    assert reason_beside(outcome(Reason.PAIR_CONTRACTS, 100, falls_from=50)) is Reason.FOLLOWED_TOO_BRIEFLY
    assert reason_beside(outcome(Reason.PAIR_CONTRACTS, 100, falls_from=2)) is Reason.PLATEAU


@pytest.mark.parametrize(("sigma", "rate"), [(2, -0.5), (1.5, -(1.5**2) / 8)])
def test_the_long_rate_allows_for_the_paths_that_resampling_drops(sigma, rate):
    """Under −u³ and σu dβ the mean square falls at σ²/8."""
    keys = {"model": fields("neumann", u=("-u^3", [1, -1], 1)), "noise": scalar("u"), "dx": 0.25, "dt": 0.01}
    found = concluded(
        **keys, sigma=sigma, scheme="theta_milstein", theta=0.5, max_paths=256, max_steps=30_000
    )
    assert found["verdict"] == "contractive"
    assert found["long_rate_low"] < rate < found["long_rate_high"] == 0
    assert np.isnan(found["long_rate_se"])


def test_the_default_partner_keeps_the_mass():
    keys = {
        "model": one_field(0, ["sin(2*pi*x)"], boundary="periodic"),
        "noise": WHITE,
        "paths": 8,
        "steps": 100,
    }
    verdicts = [
        concluded(**keys, theta=theta, dt=dt)["verdict"] for theta in (0, 1) for dt in (0.001, 0.0021)
    ]
    assert verdicts == ["contractive", "non_contractive", "contractive", "contractive"]


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (fields("neumann", u=("v - u^2", "1 + x", 1), v=("u^2 - v", 100, 1)), "additive"),
        (fields("neumann", u=("v - u", ["x", "1 - x"], 1), v=("u - v", 1, 1)), "additive"),
        (
            fields("neumann", u=(0, "max(0, x - 0.7)", 1)),
            {"name": "flux", "g": "sqrt(u)", "conservative": True},
        ),
    ],
)
def test_the_default_partner_keeps_a_sum_of_fields_and_stays_in_the_domain(model, noise):
    u, y = drive(cell_of(model=model, noise=noise, sigma=1e-9, steps=1, paths=4))[0]
    np.testing.assert_allclose(u.sum(axis=(1, 2)), y.sum(axis=(1, 2)), rtol=1e-13)
    assert abs(u - y)[:, -1].max() > 1e-3 and y.min() >= 0


@pytest.mark.parametrize("model", ["ginzburg_landau", one_field("-u")])
@pytest.mark.parametrize("dt", [1e-16, 1e-30])
def test_a_step_that_changes_nothing_is_named(model, dt):
    assert concluded(model=model, noise="additive", dt=dt, max_steps=4096)["reason"] == "TINY_STEP"


@pytest.mark.parametrize("initial", ["sqrt(0.1 + 0.05*randn)", "log(rand - 0.05)"])
def test_initial_data_that_are_nan_on_some_paths_are_named(initial):
    found = concluded(model=one_field("-u", [initial, 0]), paths=64)
    assert (found["verdict"], found["reason"]) == ("inconclusive", "UNDEFINED_START")


@pytest.mark.slow
def test_calibration():
    table = transients.calibrate(30, seed=1)
    assert not table.wrong.any() and table.decided.mean() > 0.6
