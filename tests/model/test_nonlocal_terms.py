"""Terms that read the whole field, walls and a linear part of the user's choice, against dense matrices."""

import numpy as np
import pytest

import spdesweep
from harness.calibration.further_equations import convolution, of_laplacian
from harness.cells import BASE, scalar
from harness.sweeps import computed
from spdesweep.errors import ConfigError
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.sweep.loading import load_sweep
from tests import reference
from tests.model.by_hand import ByHand, assert_steps_as
from tests.model.test_against_by_hand import ADDITIVE, BOUNDARIES, model
from tests.rectangle import Rectangle
from tests.theory.test_further_terms import rates

HAT = "convolve(10*exp(-r^2/0.01) - 4*exp(-r^2/0.04), u)"


def named(*args, **keys):
    return {"name": "mine"} | model(*args, **keys)


@pytest.mark.parametrize(
    ("drift", "boundary", "rate"),
    [
        ("fractional_laplace(u, 0.75) + u", "dirichlet", -9.109845),
        ("u_xx + u + 20*inverse_laplace(u)", "dirichlet", -21.741766),
        ("u_xx + 5*u - 8*mean(u)", "neumann", -6),
        ("u_xx + 12*u - 20*mean(u)", "neumann", 4.324127),
        (f"0.01*u_xx - u + {HAT}", "periodic", -1.289621),
    ],
)
def test_rates_of_a_separate_dense_solver(drift, boundary, rate):
    found = rates(model=named(boundary, u=drift), noise="additive")
    assert found["semidiscrete_rate"] == pytest.approx(rate, abs=1e-6)


def test_the_linear_part_is_what_the_user_says():
    chosen = named(u={"linear": "u_xx - 2*u", "reaction": "3*u"})
    found = rates(model=chosen, noise="additive", scheme="semi_implicit_euler", dt=0.1)
    assert found["linear_rate"] == pytest.approx(-10.373986, abs=1e-6)


def all_terms(mesh, convolved, size):
    """Each term once with a constant factor, and once around or inside something nonlinear."""
    inverse, fraction = -of_laplacian(mesh, np.reciprocal), -of_laplacian(mesh, lambda own: own**0.6)
    total = np.full_like(inverse, mesh.volume)
    linear = 0.1 * mesh.matrix() + 3 * inverse + 0.2 * fraction + convolved - 2 * total / size + total / 2

    def reaction(u, t):
        (own,) = u
        terms = own * (inverse @ own) + fraction @ own**2 / 10 + convolved @ np.tanh(own)
        return np.array([terms + total @ own**3 / size - own * (total @ own**2)])

    drift = (
        "0.1*laplace(u) + 3*inverse_laplace(u) + 0.2*fractional_laplace(u, 0.6) + convolve(exp(-3*r), u)"
        " - 2*mean(u) + integral(u)/2 + u*inverse_laplace(u) + fractional_laplace(u^2, 0.6)/10"
        " + convolve(exp(-3*r), tanh(u)) + mean(u^3) - u*integral(u^2)"
    )
    return ByHand(lambda u, t: u @ linear.T, reaction), drift


@pytest.mark.parametrize(
    ("boundary", "space"),
    [
        ("dirichlet", "differences"),
        ("neumann", "differences"),
        ("periodic", "differences"),
        ("periodic", "spectral"),
        ("dirichlet", "elements"),
    ],
)
def test_paths_on_an_interval(boundary, space):
    mesh = reference.Mesh(6, boundary, length=2, space=space)
    dense, drift = all_terms(mesh, convolution(mesh, lambda r: np.exp(-3 * r)), 2)
    assert_steps_as(dense, model(boundary, space, 2, u=drift), ADDITIVE)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_paths_on_a_rectangle(boundary):
    mesh = Rectangle(6, boundary, ((0, 1.5), (0, 1)))
    across, up = (abs(np.subtract.outer(own, own)) for own in (mesh.x, mesh.y))
    if boundary == "periodic":
        across, up = np.minimum(across, 1.5 - across), np.minimum(up, 1 - up)
    dense, drift = all_terms(mesh, mesh.volume * np.exp(-3 * np.hypot(across, up)), 1.5)
    assert_steps_as(dense, model(boundary, length=[1.5, 1], u=drift), ADDITIVE)


def test_paths_with_a_nonlocal_noise():
    mesh = reference.Mesh(6, "neumann")
    dense = ByHand(lambda u, t: [mesh.laplace(u[0])], noise=lambda u, kicks, t: (u - u.mean()) * kicks[0])
    assert_steps_as(dense, model("neumann", u="u_xx"), {"g": "u - mean(u)"})


def test_paths_between_walls():
    mesh = reference.Mesh(6, "neumann")

    def carried(u, t):
        inner = (mesh.x * u[0] ** 2)[1:] + (mesh.x * u[0] ** 2)[:-1]
        return np.array([np.diff(np.pad(inner / 2, 1)) / mesh.dx])

    dense = ByHand(lambda u, t: [0.1 * mesh.laplace(u[0])], carried)
    assert_steps_as(dense, model("no_flux", u="diff(0.1*u_x + x*u^2)"), ADDITIVE)


@BOUNDARIES
def test_paths_with_advection_in_the_linear_part(boundary):
    mesh = reference.Mesh(6, boundary)

    def linear(u, t):
        return [0.1 * mesh.laplace(u[0]) - 2 * mesh.applied("diff", mesh.padded(u[0])) - 3 * u[0]]

    field = {"linear": "0.1*u_xx - 2*u_x - 3*u", "reaction": "4*u - u^3"}
    assert_steps_as(ByHand(linear, lambda u, t: 4 * u - u**3), model(boundary, u=field), ADDITIVE)


def last(config, **cell):
    paths = spdesweep.simulate(config | {"name": "mine", "contractivity": False}, **cell)
    return paths.compute()


WELL = {
    "model": {
        "name": "well",
        "domain": [-1, 1],
        "fields": {"u": {"drift": "diff(0.1*u_x + x*u)", "initial": 0.5}},
    },
    "noise": "additive",
    "sigma": 0,
    "scheme": "backward_euler",
    "dt": 0.05,
    "dx": 1 / 64,
    "t_end": 8,
    "paths": 2,
    "observables": {"mass": "integral(u)", "spread": "integral(x^2*u)"},
}


def test_a_closed_box_keeps_its_mass_and_an_open_one_is_warned_of():
    closed, opened = (WELL | {"model": WELL["model"] | {"boundary": own}} for own in ("no_flux", "neumann"))
    paths = last(closed)
    assert abs(paths.mass - 1).max() < 1e-12
    assert paths.spread[0, -1] == pytest.approx(0.0982973, rel=2e-4)
    assert last(opened).mass[0, -1] > 10
    assert "no_flux" in " ".join(warnings_of(load_sweep(opened)))
    assert "no_flux" not in " ".join(warnings_of(load_sweep(closed)))


def test_walls_on_a_rectangle_keep_the_mass():
    field = {"drift": "div(0.1*grad(u) + u*vector(x*y, 1 - u)/4)", "initial": "1 + x*y"}
    box = {"name": "box", "length": [1, 1], "boundary": "no_flux", "fields": {"u": field}}
    paths = last(WELL | {"model": box, "dx": 1 / 8, "t_end": 0.5})
    assert abs(paths.mass - 1.25).max() < 1e-9 < abs(paths.spread[0, -1] - paths.spread[0, 0])


def test_a_held_mass_is_kept_and_the_second_solution_has_the_same(tmp_path):
    field = {"drift": "0.002*u_xx + force - mean(force)", "initial": "0.2 + 0.5*cos(pi*x)"}
    held = named("neumann", u=field) | {"definitions": {"force": "u - u^3"}}
    noise = {"name": "additive", "covariance": "white", "conservative": True}
    keys = {"model": held, "noise": noise, "sigma": 0.001, "dt": 0.05, "max_steps": 50, "paths": 8}
    config = BASE | keys | {"observables": {"mass": "integral(u)"}, "save_paths": 1}
    cell = computed(config, tmp_path).squeeze()
    assert abs(cell.observed - 0.2).max() < 1e-13


def test_one_mode_of_vorticity_loses_its_enstrophy_at_its_own_rate():
    drift = "nu*laplace(w) - dot(vector(diff(psi, y), -diff(psi)), grad(w))"
    flow = named("periodic", "spectral", [1, 1], w={"drift": drift, "initial": "sin(2*pi*x)*sin(2*pi*y)"})
    flow |= {"parameters": {"nu": 0.01}, "definitions": {"psi": "-inverse_laplace(w)"}}
    keys = {"model": flow, "scheme": "exponential_euler", "dx": 1 / 8, "t_end": 1}
    paths = last(WELL | keys | {"observables": {"enstrophy": "mean(w^2)"}})
    assert paths.enstrophy[0, -1] == pytest.approx(np.exp(-2 * 0.01 * 8 * np.pi**2) / 4, rel=1e-10)


def test_an_exact_step_with_advection_has_one_rate_at_every_step():
    linear = "-0.2*u_x + 0.2*u_y + 0.00625*u_xx + 0.0075*u_xy + 0.00625*u_yy - 0.5*u"
    keys = {"noise": "additive", "scheme": "accelerated_exponential", "dx": 1 / 6}
    for dt in (0.1, 1):
        found = rates(model=named("periodic", "spectral", [1, 1], u={"linear": linear}), dt=dt, **keys)
        assert found["linear_rate"] == pytest.approx(-1, abs=1e-9)


def test_a_spectrum_in_wavenumbers_has_no_preferred_direction():
    slab = named("periodic", "spectral", [2, 0.5], u={"drift": 0, "initial": 0})
    keys = {
        "model": slab,
        "scheme": "euler_maruyama",
        "sigma": 1,
        "dt": 1,
        "t_end": 1,
        "dx": 1 / 16,
        "paths": 256,
    }
    keys["observables"] = {"gap": "mean(u_x^2 - u_y^2)"}

    def score(**law):
        gap = last(WELL | keys | {"noise": {"name": "additive", "covariance": "q_wiener"} | law}).gap[:, -1]
        return abs(gap.mean() / gap.std()) * 16

    assert score(spectrum="exp(-wavenumber^2/200)") < 4 < score(decay=4)


def test_errors_against_the_equation_fall_with_the_order_of_the_mesh(tmp_path):
    field = {"drift": "0.1*u_xx + convolve(cos(2*pi*r), tanh(u)) - mean(u)", "initial": "1 + cos(2*pi*x)"}
    keys = {"model": named("periodic", u=field), "noise": scalar("u"), "sigma": 0.3, "dt": 0.25, "steps": 1}
    keys |= {"dx": [1 / 8, 1 / 16], "accuracy": 0.5, "reference": "equation", "contractivity": False}
    cells = computed(BASE | keys | {"paths": 16, "max_steps": 1000}, tmp_path).squeeze()
    assert cells.space_order == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("convolve(u, u)", "distance r"),
        ("fractional_laplace(u, u)", "fractional_laplace"),
        ("u_tt", "add a field"),
        ("-u + eta", "coloured in time"),
        ("grad(u)", "is a vector"),
        ({"linear": "u_xx - u^3"}, "linear"),
    ],
)
def test_what_cannot_be_stated_is_refused_with_a_way_to_write_it(field, words):
    with pytest.raises(ConfigError, match=words):
        load_sweep(BASE | {"model": named(u=field)})
