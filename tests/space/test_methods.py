"""Spectral collocation and finite elements, against the dense solver and closed forms."""

import numpy as np
import pytest

import spdesweep
from harness.cells import assert_agrees, cell_of, one_field
from harness.sweeps import computed
from tests import reference

SPACES = ["spectral", "elements"]
SCHEMES = ["euler_maruyama", "theta_maruyama", "theta_imex", "tamed_exponential", "heun", "split_step"]
ENDS = ["dirichlet", "neumann", "periodic", ["dirichlet", "neumann"], ["neumann", "dirichlet"]]
NOISE = {"g": "1 + u/2", "covariance": "q_wiener"}
DATA = {"boundary_value": "1/2 + x*t", "boundary_slope": "x/2 - t"}


def with_data(field, boundary):
    return field | {
        key: DATA[key]
        for key, kind in zip(DATA, ("dirichlet", "neumann"), strict=True)
        if kind in str(boundary)
    }


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(("boundary", "scheme"), list(zip(ENDS * 2, SCHEMES * 2, strict=False)))
def test_a_step_with_derivatives_and_data(space, boundary, scheme):
    field = {"diffusion": 0.3, "hyperdiffusion": 1e-3, "reaction": "u*u_x + laplace(u^3)/50 - u"}
    field = with_data(field, boundary) | {"initial": ["cos(2*x)", "x/2"]}
    assert_agrees({"space": space, "boundary": boundary, "fields": {"u": field}}, NOISE, scheme=scheme)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
def test_fast_transforms_and_a_gap_that_is_small(space, boundary):
    fields = {
        "u": {"diffusion": 0.01, "reaction": "v - diff(u^2)/9", "initial": ["sin(6*x)", "sin(6*x) + x/1e5"]},
        "v": {"diffusion": 0.02, "reaction": "-u", "initial": [0, 0]},
    }
    model = {"space": space, "boundary": boundary, "fields": fields}
    for scheme in ("theta_imex", "exponential_euler"):
        assert_agrees(model, {"g": "u"}, intervals=48, steps=2, paths=1, scheme=scheme, atol=1e-11)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("partner", ["x", "2*sin(pi*x) + x/1e5"])
def test_a_step_that_needs_newton(space, partner):
    model = one_field("laplace(u^3)/3 - 30*u^3 - u*u_x", ["2*sin(pi*x)", partner], 0.1, space=space)
    assert_agrees(model, {"g": "u"}, dt=0.1, theta=1, atol=1e-8)


@pytest.mark.parametrize("scheme", ["euler_maruyama", "theta_maruyama", "exponential_euler"])
@pytest.mark.parametrize("boundary", ["periodic", ["neumann", "dirichlet"]])
def test_elements_with_variable_diffusion(scheme, boundary):
    field = {"diffusion": "1 + sin(6*x)/2", "hyperdiffusion": 1e-4, "reaction": "-u^3", "initial": ["x", 1]}
    model = {"space": "elements", "boundary": boundary, "fields": {"u": with_data(field, boundary)}}
    assert_agrees(model, NOISE, scheme=scheme)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    ("boundary", "scheme"),
    [
        ("dirichlet", "theta_maruyama"),
        ({"x": "periodic", "y": "neumann"}, "exponential_euler"),
        ({"left": "neumann", "top": "neumann"}, "theta_imex"),
    ],
)
def test_on_a_rectangle(space, boundary, scheme):
    field = {"diffusion": 0.3, "hyperdiffusion": 1e-3, "reaction": "u*u_y - diff(u^2) + u_xx/9"}
    field |= (
        {"initial": ["cos(2*x + y)", "x*y"], "boundary_slope": "x*y + t"}
        if "neumann" in str(boundary)
        else {"initial": ["x - y", 0], "boundary_value": "x^2*y + t"}
    )
    model = {"space": space, "length": [1, 0.75], "boundary": boundary, "fields": {"u": field}}
    assert_agrees(model, NOISE, intervals=4, steps=2, paths=1, scheme=scheme)


@pytest.mark.parametrize(
    ("space", "rate", "critical"),
    [
        ("differences", -17.675873, 0.00197402),
        ("spectral", -17.739209, 0.00090104),
        ("elements", -17.802707, 0.00067021),
    ],
)
def test_rates_and_critical_steps(space, rate, critical, tmp_path):
    sweep = {
        "model": one_field("u", ["sin(pi*x)"], space=space),
        "noise": "additive",
        "theta": 0,
        "dx": 1 / 16,
    }
    cells = computed(
        sweep | {"dt": [critical * (1 - 2e-5), critical * (1 + 2e-5), 2 * critical], "max_steps": 500},
        tmp_path,
    ).squeeze()
    np.testing.assert_allclose(cells.semidiscrete_rate, rate, atol=1e-6)
    assert (
        (cells.linear_rate < 0).values.tolist()
        == (cells.sharp_factor < 1).values.tolist()
        == [True, False, False]
    )
    assert cells.verdict[2] != "contractive"


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_the_linear_rate_with_advection(space, boundary, tmp_path):
    model = one_field(
        "(1 + cos(2*pi*x)*(x < 0.5))*u_x - u" if boundary == "dirichlet" else "3*u_x - u",
        [1],
        0.1,
        space=space,
        boundary=boundary,
    )
    cell = computed(
        {"model": model, "noise": "additive", "scheme": "theta_imex", "dt": 0.1, "intervals": 8}, tmp_path
    ).squeeze()
    dense = reference.Dense(
        {"fields": {"u": model["fields"]["u"]}, "space": space, "boundary": boundary}, "1", 8
    )
    step = reference.jacobian(
        lambda u: dense.step(u, 0, "theta_imex", 1, 0.1), np.zeros((1, len(dense.mesh.x))), 1e-2
    )
    assert cell.linear_rate == pytest.approx(20 * np.log(abs(np.linalg.eigvals(step)).max()), rel=1e-6)
    assert cell.alpha.isnull() and "not measured" in cell.theory_note.item()
    assert (cell.verdict == "contractive") == (cell.linear_rate < 0)


def test_no_bound_rests_on_the_spectrum_of_an_operator_that_is_not_symmetric(tmp_path):
    model = one_field("-u^3", diffusion="1 + x", space="elements")
    cell = computed({"model": model, "noise": "additive", "dt": 0.01, "intervals": 8}, tmp_path).squeeze()
    assert (
        cell.verdict == "contractive"
        and cell.sharp_factor.isnull()
        and "not symmetric" in cell.theory_note.item()
    )


def test_an_observable_takes_the_derivative_of_its_space(tmp_path):
    sweep = {
        "model": one_field(0, ["x + sin(3*pi*x)"], space="spectral"),
        "noise": "additive",
        "dt": 0.01,
        "intervals": 8,
    }
    sweep["model"]["fields"]["u"]["boundary_value"] = "x"
    cell = computed(sweep | {"observables": {"slope": "at(u_x, 0.25)"}}, tmp_path).squeeze()
    assert cell.observed[0] == pytest.approx(1 + 3 * np.pi * np.cos(0.75 * np.pi))


@pytest.mark.parametrize(
    ("model", "keys", "said"),
    [
        (one_field(diffusion="1 + x", space="spectral"), {}, "Use space: elements"),
        (one_field(space="elements", order=4), {}, "no effect with space: elements"),
        (one_field(space="fourier"), {}, "spectral"),
    ],
)
def test_what_is_not_served_is_refused(model, keys, said):
    with pytest.raises(spdesweep.ConfigError, match=said):
        cell_of(model=model, **keys)
