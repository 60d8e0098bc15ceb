"""Every scheme that there is, against the dense reference and against published values."""

import itertools

import numpy as np
import pytest

from harness.cells import FAMILIES, FOR_ANY_PROBLEM, assert_agrees, cell_of, drive, measured, one_field
from spdesweep.model.cell import Status
from spdesweep.schemes import SCHEMES

TWO_FIELDS = {
    "fields": {
        "u": {
            "diffusion": 0.3,
            "reaction": "u - u^3 - v + sin(x)",
            "boundary_value": 0.2,
            "initial": ["2*cos(2*x)", "x + 0.1*randn"],
        },
        "v": {
            "diffusion": 0.1,
            "hyperdiffusion": 1e-3,
            "reaction": "u*v/(1 + v^2)",
            "initial": ["x", "1 - x"],
        },
    }
}
SHARED = {"g": {"u": "u*v", "v": "sin(u) + v/2"}, "shared": True, "covariance": "q_wiener"}


@pytest.mark.parametrize("scheme", [*FOR_ANY_PROBLEM, *(name for name in SCHEMES if name not in FAMILIES)])
def test_a_nonlinear_system(scheme):
    for theta in (0, 0.1, 0.6, 1) if SCHEMES[scheme].has_theta else (1,):
        assert_agrees(TWO_FIELDS, SHARED, 5, scheme=scheme, theta=theta, dt=0.01, sigma=0.6, steps=4, paths=1)


@pytest.mark.parametrize("scheme", FOR_ANY_PROBLEM)
def test_a_small_gap_is_stepped_without_cancellation(scheme):
    def gap(size):
        fields = {
            name: field | {"initial": [0, f"{size}*(1 + x)"]} for name, field in TWO_FIELDS["fields"].items()
        }
        keys = {"model": {"name": "mine", "fields": fields}, "noise": SHARED | {"name": "mine"}, "paths": 1}
        return measured(**keys, scheme=scheme, theta=0.6, dx=0.2, dt=0.01)["log_ms_gap"][50] - 2 * np.log(
            size
        )

    # At 10⁻⁶ the gap is linear to some six digits, and a subtraction still keeps ten.
    assert gap(1e-120) == pytest.approx(gap(1e-6), abs=1e-4)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", ["neumann", "dirichlet"]], ids=str)
def test_exponentials_on_every_kind_of_grid(boundary):
    model = one_field("u - u^3", ["cos(x) + randn", "x"], 1e-3, boundary=boundary)
    model["fields"]["u"] |= {"boundary_value": 0.4} if "dirichlet" in boundary else {}
    # Dense products, and fast transforms of smooth and of prime length.
    for order, intervals in [*itertools.product((2, 6), (6, 7)), (2, 120), (2, 125), (2, 211)]:
        keys = {"scheme": "exponential_euler", "dt": 0.05, "steps": 2, "paths": 1}
        assert_agrees(model | {"order": order}, {"g": "u"}, intervals, **keys)


NO_NOISE = [
    ("split_step", 0.6, -8.88896650, -6.77494889),
    ("tamed_imex", 1, -8.52203620, -5.72201940),
    ("exponential_euler", 1, -8.92561884, None),
    ("tamed_exponential", 1, -8.92649425, -6.13617814),
]


@pytest.mark.parametrize(("scheme", "theta", "small", "large"), NO_NOISE)
def test_ginzburg_landau_without_noise(scheme, theta, small, large):
    for size, expected in ((1, small), (20, large)):
        model = one_field("u - u^3", [f"{size}*sin(pi*x)", "-sin(pi*x)/2 + x^2*(1-x)"])
        found = measured(model=model, sigma=0, scheme=scheme, theta=theta, dt=0.01, paths=1)
        if expected is None:
            assert found["status"] == Status.DIVERGED
        else:
            assert found["log_ms_gap"][50] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "order"), [("theta_maruyama", 0.5), ("theta_milstein", 1), ("heun", 1), ("split_step", 0.5)]
)
def test_strong_order_on_geometric_brownian_motion(scheme, order):
    paths, finest = 2000, 512
    fine = np.random.default_rng(0).normal(size=(paths, finest))
    exact, errors, counts = np.exp(-1.5 + fine.sum(axis=1) / np.sqrt(finest)), [], (64, 128, 256, 512)
    for steps in counts:
        normals = fine.reshape(paths, steps, -1).sum(axis=2) * np.sqrt(steps / finest)
        model = one_field("-u", [1, 0], 0, boundary="periodic")
        cell = cell_of(model=model, scheme=scheme, theta=0.5, dx=1, dt=1 / steps, steps=steps, paths=paths)
        errors.append(np.mean(abs(drive(cell, normals[..., None, None])[1][0, :, 0, 0] - exact)))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)
