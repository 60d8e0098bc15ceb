"""Each kind of term, end and noise, under an implicit and an explicit scheme."""

import numpy as np
import pytest

from harness.cells import BASE, assert_agrees, cell_of, drive, measured, one_field
from spdesweep.solver.step.stepper import kernel_for
from spdesweep.sweep.loading import load_sweep
from tests.reference import Mesh

MIXED, LINEAR = ["dirichlet", "neumann"], {"g": "u"}
DRIVEN = {"boundary_value": ["1 + sin(40*t)", 0], "boundary_slope": [0, "x*cos(30*t)"]}


def model(field=None, **keys):
    own = {"diffusion": 0.2, "reaction": "u - u^3", "initial": ["1 + cos(2*x)", "x + 0.1*randn"]}
    return {"fields": {"u": own | (field or {})}, **keys}


def system(**keys):
    u = {"diffusion": 0.2, "reaction": "-diff(u*v) + v_xx/20", "initial": ["cos(x)", "x"]}
    return {"fields": {"u": u, "v": {"reaction": "u_x - v", "initial": ["1", "sin(x)"]}}, **keys}


TERMS = {
    "advection": (model({"reaction": "-u*u_x + x*diff(u^2*x)", "boundary_value": [1, 0.5]}, order=4), LINEAR),
    "advection on a ring": (
        model({"reaction": "-diff(u^2)/2 + u*u_xx/9"}, boundary="periodic", order=6),
        LINEAR,
    ),
    "cross terms": (system(boundary="neumann"), LINEAR),
    "time": (model({"reaction": "sin(50*t + x)*u^2 + (t < 0.015)"}), {"g": "u*cos(30*t) + t"}),
    "driven ends": (
        model(DRIVEN | {"reaction": "-diff(u^2) + laplace(u^3)/90"}, boundary=MIXED, order=4),
        LINEAR,
    ),
    "slopes": (model({"boundary_slope": [1, "t - 2"], "hyperdiffusion": 1e-3}, boundary="neumann"), LINEAR),
    "variable diffusion": (
        model(DRIVEN | {"diffusion": "0.3 + x/5"}, boundary=MIXED, domain=[-1, 1]),
        LINEAR,
    ),
    "variable on a ring": (model({"diffusion": "0.1 + x/5"}, boundary="periodic"), LINEAR),
    "negative diffusion": (model({"diffusion": -0.2, "hyperdiffusion": 2e-3}, boundary="periodic"), LINEAR),
    "the cell's numbers": (
        model({"reaction": "sigma*atan(u) - dx*sinh(u)", "diffusion": "dx"}),
        {"g": "u/sigma"},
    ),
    "stratonovich": (model(), {"g": "sin(u)", "interpretation": "stratonovich", "covariance": "q_wiener"}),
    "stratonovich, shared": (
        system(),
        {"g": {"u": "-v", "v": "u*v"}, "shared": True, "interpretation": "stratonovich"},
    ),
    "conservative": (
        model(DRIVEN, boundary=MIXED),
        {"g": "u^2/9 + x", "conservative": True, "covariance": "white"},
    ),
    "conservative on a ring": (
        system(boundary="periodic"),
        {"g": {"u": "u*v/4", "v": "x"}, "conservative": True},
    ),
    "conservative, stratonovich": (
        model({"boundary_value": [1, 2]}),
        {"g": "u^2/9 + x*u/5", "conservative": True, "interpretation": "stratonovich"},
    ),
    "correlated": (model(), {"g": "u", "covariance": "gaussian", "correlation_length": 0.3}),
}


@pytest.mark.parametrize("name", TERMS)
def test_against_the_dense_reference(name):
    for scheme in ("theta_maruyama", "heun", "exponential_euler"):
        assert_agrees(*TERMS[name], scheme=scheme, dt=0.01, sigma=0.4, steps=3, paths=1, atol=2e-8)


def test_an_indefinite_implicit_matrix():
    backward = model({"diffusion": -1, "hyperdiffusion": 0.01, "reaction": "-u^3/9"}, boundary="periodic")
    assert_agrees(backward, LINEAR, 8, scheme="theta_imex", theta=1, dt=0.2, steps=2, sigma=0.1)


@pytest.mark.parametrize(("reaction", "expected"), [("-diff(u^2)/2", -1.19488650), ("-u*u_x", -1.18980384)])
def test_burgers(reaction, expected):
    burgers = one_field(reaction, ["sin(pi*x)", "-sin(pi*x)/2 + x^2*(1-x)"], 0.1)
    assert measured(model=burgers, sigma=0, dt=0.01, paths=1)["log_ms_gap"][50] == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("scheme", ["crank_nicolson", "heun"])
def test_a_manufactured_solution_converges_at_order_two(scheme):
    """u = sin(x + t) + xt solves uₜ = ((2 + x)uₓ)ₓ − uuₓ + source."""
    u, slope = "(sin(x + t) + x*t)", "(cos(x + t) + t)"
    source = f"cos(x + t) + x - {slope} + (2 + x)*sin(x + t) + {u}*{slope}"
    field = {"diffusion": "2 + x", "reaction": f"{source} - u*u_x", "initial": u}
    field |= {"boundary_value": u, "boundary_slope": slope}
    errors, counts = [], (8, 16, 32)
    for count in counts:
        rod = {"name": "rod", "domain": [-1, 1], "boundary": MIXED, "fields": {"u": field}}
        cell = cell_of(model=rod, scheme=scheme, sigma=0, dx=2 / count, dt=1 / 2048, steps=2048, paths=1)
        x = Mesh(count, MIXED, length=2, start=-1).x
        errors.append(abs(drive(cell)[1][0, 0, 0] - np.sin(x + 1) - x).max())
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(2, abs=0.05)


def test_conservative_noise_keeps_the_mass_and_has_its_stationary_variance():
    noise = {"name": "flux", "g": 1, "covariance": "white", "conservative": True}
    ring = one_field(0, [0, "sin(2*pi*x)"], boundary="periodic")
    cell = cell_of(model=ring, noise=noise, theta=0.5, dx=1 / 32, dt=1e-3, steps=300, paths=1000)
    u = drive(cell)[1][0, :, 0]
    squares = (u**2).mean(axis=1)
    error = squares.std() / np.sqrt(len(u))
    assert abs(u.sum(axis=1)).max() < 1e-10
    assert abs(squares.mean() - 15.5) < 4 * error < abs(squares.mean() - 16.5)


def test_one_kernel_serves_twenty_values_of_a_parameter():
    swept = model({"diffusion": "0.1 + a/9", "reaction": "b*u - u^3", "boundary_value": "a"})
    swept |= {"name": "mine", "parameters": {"a": 1, "b": "1 + a^2"}}
    values = {"from": 0, "to": 1.9, "step": 0.1}
    sweep = load_sweep(BASE | {"model": swept, "parameters": {"a": values}, "paths": 2})
    cells = [sweep.cell((0, 0, index, 0, 0, 0, 0, 0)) for index in range(20)]
    assert len({kernel_for(cell) for cell in cells}) == 1
    for index in (0, 7):
        fixed = cell_of(model=swept | {"parameters": {"a": index / 10, "b": "1 + a^2"}}, paths=2)
        np.testing.assert_allclose(drive(cells[index])[1], drive(fixed)[1], atol=1e-9)
