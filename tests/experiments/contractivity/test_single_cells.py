import itertools

import numpy as np
import pytest

from harness.cells import concluded, one_field

ONE_NODE = {"dx": 0.5, "theta": 0, "steps": 500, "paths": 256}


def test_highams_second_case_is_not_contractive():
    keys = ONE_NODE | {"model": one_field("u/2", [1, 0], diffusion=0), "sigma": "sqrt(6)"}
    for seed in range(2):
        for dt in (1, 0.25, 0.01):
            assert concluded(**keys | {"dt": dt, "seed": seed, "steps": 100})["verdict"] == "non_contractive"


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("initial", [("2*sin(pi*x)", "-2*sin(pi*x)"), ("sin(pi*x)/99", "-sin(pi*x)/99")])
def test_a_plateau_is_not_contractive(initial, sigma):
    """The two paths settle in different wells, from above or from below."""
    model = one_field("u - u^3", initial, diffusion=0.01)
    assert concluded(model=model, sigma=sigma, dt=0.05, steps=1000)["verdict"] == "non_contractive"


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_round_off_in_a_conserved_mass_is_not_taken_for_decay(boundary):
    keys = {"model": {"base": "cahn_hilliard", "boundary": boundary}, "noise": "additive", "sigma": 0.01}
    for intervals, dt, theta in itertools.product((60, 250, 1000), (1e-3, 0.1, 10), (0.7, 1)):
        found = concluded(
            **keys, scheme="theta_imex", dx=1 / intervals, dt=dt, theta=theta, steps=500, paths=4
        )
        assert found["verdict"] == "non_contractive"
        assert found["rate_low"] < 0 < found["rate_high"]


def test_round_off_in_equal_masses_is_not_taken_for_a_plateau():
    model = one_field(0, ["cos(pi*x)", "cos(2*pi*x)"], boundary="neumann")
    verdicts = [concluded(model=model, noise="additive", dt=0.1, steps=n)["verdict"] for n in (30, 500)]
    assert verdicts == ["contractive", "contractive"]


def test_a_gap_that_never_changes_is_not_contractive():
    found = concluded(model=one_field(0, [1, 0], boundary="neumann"), noise="additive")
    assert found["verdict"] == "non_contractive"


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"paths": 1, "max_paths": 1}, "Raise max_paths"),
        ({"model": one_field(0, ["x", "x"])}, "initial states are equal"),
        ({"model": one_field("-u/2", [1, 0], diffusion=0), "dx": 0.5, "max_paths": 128}, "Raise max_"),
        ({"dt": 1e-9}, "Raise max_steps"),
        ({"model": one_field("u"), "dt": 0.1, "max_steps": 50, "max_paths": 128}, "follow-ups are off"),
    ],
)
def test_an_undecided_cell_says_what_to_change(keys, advice):
    found = concluded(**keys)
    assert found["verdict"] == "inconclusive"
    assert advice in found["advice"]


@pytest.mark.parametrize(("growth", "verdict"), [(1, "contractive"), (30, "non_contractive")])
def test_round_off_in_the_mass_does_not_decide_a_very_stiff_step(growth, verdict):
    """The masses agree, and the first mode grows where `growth` is above π²."""
    field = {"hyperdiffusion": 1, "reaction": f"-{growth}*laplace(u)", "initial": ["cos(2*pi*x)", 0]}
    model = {"name": "stiff", "boundary": "neumann", "fields": {"u": field}}
    for intervals, dt in itertools.product((60, 1000), (1e-3, 0.1)):
        keys = {"scheme": "theta_imex", "noise": "additive", "dx": 1 / intervals, "dt": dt, "paths": 4}
        found = concluded(model=model, max_steps=4000, max_paths=16, **keys)
        first_mode = (2 * intervals * np.sin(np.pi / (2 * intervals))) ** 2
        rate = 2 * np.log((1 + dt * growth * first_mode) / (1 + dt * first_mode**2)) / dt
        assert found["verdict"] == verdict
        assert found["long_rate"] == pytest.approx(rate, rel=0.02)


def test_one_pair_in_a_hundred_that_ends_in_another_well_is_not_missed():
    model = one_field("u - u^3", ["0.25 + 0.1*randn", 1], diffusion=0, boundary="periodic")
    for seed in range(3):
        found = concluded(model=model, sigma=0, dx=1, dt=0.005, steps=10, paths=1024, seed=seed)
        assert found["verdict"] == "non_contractive"


def test_a_slow_field_that_parts_the_pair_again_is_waited_for():
    """v rises to 2, and past 1 it opens two wells for u."""
    fields = {
        "u": {"reaction": "(v - 1)*u - u^3", "initial": [1, -0.5]},
        "v": {"reaction": "0.005*(2 - v)", "initial": [0, 0]},
    }
    found = concluded(
        model={"name": "drift", "boundary": "periodic", "fields": fields}, sigma=0, dx=1, dt=0.1
    )
    assert found["verdict"] == "non_contractive"
