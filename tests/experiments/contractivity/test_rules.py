"""Each rule behind the nonlinear verdicts has a cell that needs it."""

import pytest

from harness.calibration import nonlinear, transients, unseen
from harness.cells import concluded, fields, one_field, scalar
from harness.rules import RULES, switched_off, without_each

PLAIN = {"noise": "additive", "sigma": 0, "dx": 1, "dt": 0.05, "paths": 32}
WELLS = "u - u^3"
FRONTS = [f"1/(1 + exp((x - {place})/sqrt(2)))" for place in (50, 52)]
LORENZ = fields(u=("10*(v - u)", [1, 2]), v=("u*(28 - w) - v", 1), w=("u*v - 8*w/3", 20))
RARELY_APART = {"model": fields(u=(WELLS, ["0.25 + 0.1*randn", 1])), "dt": 0.005, "steps": 10, "paths": 1024}
# The verdict with the rule, that without it, and the cell.
WITNESSES = {
    "states drift": (
        "inconclusive",
        "non_contractive",
        {
            "model": fields("neumann", 200, u=("u*(1 - u)*(u - 0.4)", FRONTS, 1)),
            "scheme": "theta_imex",
            "dt": 0.01,
            "paths": 16,
            "max_steps": 20_000,
        },
    ),
    "emerging field": (
        "contractive",
        "non_contractive",
        {"model": fields(u=("u*(1 - u) - u*v", [0.5, 1]), v=("v*(2*u - 1)", [0.5, 1e-80])), "dt": 0.02},
    ),
    "rebound": (
        "non_contractive",
        "contractive",
        {"model": fields(u=("u*(v - 1) - u^3", [1, -1]), v=("0.05*(2 - v)", [0, 0])), "dt": 0.02},
    ),
    "recurrent forcing": (
        "contractive",
        "non_contractive",
        {"model": fields(u=(f"{WELLS} + 3*exp(-(t - 300)^2)", [1, -1]))},
    ),
    # One pair in 500 ends at 0, which the noise cannot leave.
    "all wells": (
        "non_contractive",
        "contractive",
        {
            "model": fields(u=("u*(1 - u)*(u - 0.3)", [0.6, 1])),
            "noise": scalar("u*(1 - u)"),
            "sigma": 0.3,
            "dt": 0.02,
            "steps": 5,
            "paths": 512,
        },
    ),
    "pairs differ": ("non_contractive", "contractive", RARELY_APART | {"seed": 1}),
    "smooth pairs differ": ("non_contractive", "contractive", RARELY_APART),
    "plain round": (
        "non_contractive",
        "inconclusive",
        {"model": LORENZ, "sigma": 0.5, "theta": 0.5, "dt": 0.01, "paths": 128, "max_paths": 256},
    ),
    "waited": (
        "contractive",
        "inconclusive",
        {
            "model": fields(u=(WELLS, [1, -1])),
            "noise": scalar(1),
            "sigma": 0.215,
            "scheme": "theta_imex",
            "dt": 0.1,
            "paths": 16,
            "max_steps": 10**7,
            "max_paths": 64,
        },
    ),
}
# A calibration's cell, and what it is without the rule.
IN_CALIBRATIONS = {
    "vanished": (transients, 133, "undecided"),
    "steady rate": (nonlinear, 5, "wrong"),
    "pairs merge": (transients, 195, "undecided"),
    "outgrown": (transients, 268, "undecided"),
    "flat": (nonlinear, 139, "undecided"),
    "repeats": (transients, 142, "undecided"),
    "stationary": (transients, 150, "undecided"),
    "trembles": (nonlinear, 71, "undecided"),
    "noise can join": (nonlinear, 35, "wrong"),
}


def with_and_without(rule, keys):
    found = concluded(**PLAIN | keys)
    with switched_off(rule):
        return found, concluded(**PLAIN | keys)


@pytest.mark.parametrize("rule", WITNESSES)
@pytest.mark.slow
def test_a_verdict_that_needs_its_rule(rule):
    *verdicts, keys = WITNESSES[rule]
    assert [found["verdict"] for found in with_and_without(rule, keys)] == verdicts


@pytest.mark.parametrize("rule", IN_CALIBRATIONS)
def test_a_cell_of_a_calibration_that_needs_its_rule(rule):
    calibration, number, without = IN_CALIBRATIONS[rule]
    judged = without_each(calibration.measure, number, 0)
    assert judged[rule] == without and judged["all rules"] not in (without, "wrong")


def test_without_the_moving_average_a_beat_has_the_wrong_rate():
    keys = {"model": one_field("(10.7 - 20*sin(50*t)*sin(50.1*t))*u"), "dx": 1 / 8, "dt": 1e-3, "theta": 0.5}
    found, without = with_and_without("moving average", keys)
    assert found["long_rate"] == pytest.approx(1.91, abs=0.03) and without["long_rate"] < 0


def test_a_gap_that_drifts_too_slowly_is_given_up_early():
    found, without = with_and_without("too slow", {"dt": 1e-9, "dx": 0.5, "noise": "linear", "sigma": 1})
    assert found["verdict"] == without["verdict"] and found["pair_steps"] < without["pair_steps"] / 3


def test_the_scatter_of_resampling_is_not_taken_for_pairs_that_differ():
    keys = {"model": "cahn_hilliard", "noise": "additive", "sigma": 1, "scheme": "theta_imex", "theta": 0.5}
    keys |= {"dt": 0.01, "dx": 1 / 16, "steps": 500, "paths": 32}
    found, without = with_and_without("seldom resampling", keys)
    assert found["verdict"] == without["verdict"] == "contractive"
    assert found["pair_steps"] < without["pair_steps"] / 3


def test_every_rule_has_its_cell():
    assert {*WITNESSES, *IN_CALIBRATIONS, "moving average", "too slow", "seldom resampling"} == set(RULES)


@pytest.mark.slow
@pytest.mark.parametrize("number", [3, 7, 9, 25, 35])
def test_a_sample_of_the_unseen_families(number):
    found = unseen.measure(number, 0)
    # Whether a chaotic orbit is decided turns on the last bits, and so on the CPU.
    assert not found["contradicted"] and (found["is_chaotic"] or found["verdict"] != "inconclusive")
    assert found["is_chaotic"] == (number < len(unseen.CHAOTIC))
