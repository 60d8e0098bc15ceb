import itertools

import numpy as np
import pytest

from harness.cells import FOR_ANY_PROBLEM, assert_agrees, cell_of, drive, measured, one_field
from spdesweep.model.builtin import MODELS
from spdesweep.model.cell import Status
from tests.rectangle import SIDES, DenseRectangle, Rectangle

ENDS = {"D": ("dirichlet",) * 2, "N": ("neumann",) * 2, "P": ("periodic",) * 2}
ENDS |= {"DN": ("dirichlet", "neumann"), "ND": ("neumann", "dirichlet")}
START = ["cos(2*x + y)/2 + 0.1*randn", "x*y/3 + 0.1*randn"]
LINEAR = {"g": "u"}


def sides(across, up):
    return dict(zip(SIDES, ENDS[across] + ENDS[up], strict=True))


def model_of(across, up, **fields):
    fields = {name: {"initial": START} | field for name, field in fields.items()}
    return {"domain": [[-0.5, 1.5], [1, 2.5]], "boundary": sides(across, up), "fields": fields}


@pytest.mark.parametrize(("across", "up"), list(itertools.product(ENDS, repeat=2)))
def test_every_scheme_under_every_pair_of_boundaries(across, up):
    model = model_of(across, up, u={"diffusion": 0.7, "reaction": "u - u^3 + x*y"})
    for scheme in FOR_ANY_PROBLEM:
        noise = {"g": "u", "covariance": "scalar" if scheme == "heun" else "white"}
        assert_agrees(model, noise, 4, scheme=scheme, dt=0.02, sigma=0.5, steps=3, paths=1)


@pytest.mark.parametrize("scheme", FOR_ANY_PROBLEM)
def test_fields_with_data_on_every_side(scheme):
    data = {
        "boundary_value": {"left": "sin(y + t)", "top": "x^2"},
        "boundary_slope": {"right": "y", "bottom": "x*t - 1"},
    }
    model = model_of(
        "DN",
        "ND",
        u={"diffusion": -0.1, "hyperdiffusion": 0.02, "reaction": "laplace(u^3 + x*v)/20 - v*u_y", **data},
        v={
            "diffusion": 0.3,
            "reaction": "u_xx/9 - v_yy*w/20 + diff(u*v, y) - diff(v^2*y)",
            "boundary_value": "y/3",
        },
        w={"reaction": "u - w*t"},
    )
    assert_agrees(
        model, {"g": "sin(u) + y", "shared": True}, 4, scheme=scheme, dt=5e-3, sigma=0.3, steps=2, paths=1
    )


@pytest.mark.parametrize("length", [[2, 1], [1, 1.5]], ids=str)
@pytest.mark.parametrize(("across", "up"), [("D", "N"), ("P", "P"), ("P", "DN"), ("N", "P")])
def test_hyperdiffusion_where_the_stencil_wraps_round_a_side(across, up, length):
    model = MODELS["cahn_hilliard"]["fields"]["u"] | {"hyperdiffusion": 0.1, "initial": START}
    model = {"length": length, "boundary": sides(across, up), "fields": {"u": model}}
    for scheme in ("theta_maruyama", "theta_imex", "exponential_euler"):
        assert_agrees(model, LINEAR, 2 * length[0], scheme=scheme, dt=5e-3, steps=2, paths=1)


@pytest.mark.parametrize(("across", "up"), [("D", "P"), ("N", "ND"), ("P", "D")])
@pytest.mark.parametrize("interpretation", ["ito", "stratonovich"])
def test_conservative_noise(across, up, interpretation):
    model = model_of(across, up, u={"diffusion": 1, "boundary_value": "x + y"})
    noise = {
        "g": "sqrt(2 + u^2) + x*y",
        "covariance": "white",
        "conservative": True,
        "interpretation": interpretation,
    }
    assert_agrees(model, noise, 4, scheme="theta_imex", dt=2e-3, sigma=0.2, steps=2, paths=1)


@pytest.mark.parametrize("intervals", [(64, 45), (37, 96), (211, 3), (2, 50)], ids=str)
@pytest.mark.parametrize(("across", "up"), [("D", "D"), ("N", "P"), ("P", "P"), ("DN", "N"), ("P", "ND")])
def test_solves_and_exponentials_are_exact_at_any_size(across, up, intervals):
    model = one_field(initial=["randn", 0], length=[n / 50 for n in intervals], boundary=sides(across, up))
    mesh, dt = Rectangle(intervals[0], model["boundary"], [(0, length) for length in model["length"]]), 0.003
    (a, along_x), (b, along_y) = (np.linalg.eigh(-axis.matrix()) for axis in mesh.axes)
    z = dt * np.add.outer(b, a)
    for scheme, gain in (("semi_implicit_euler", 1 / (1 + z)), ("exponential_euler", np.exp(-z))):
        first, last, *_ = drive(
            cell_of(model=model, scheme=scheme, sigma=0, dx=0.02, dt=dt, steps=1, paths=1)
        )
        expected = along_y @ (gain * (along_y.T @ first[0].reshape(mesh.shape) @ along_x)) @ along_x.T
        np.testing.assert_allclose(last[0].ravel(), expected.ravel(), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("field", "dt"),
    [
        ({"diffusion": 0.01, "reaction": "-u^3", "initial": ["30*sin(5*x*y)", "5*randn"]}, 0.1),
        ({"diffusion": 0.02, "reaction": "u - u^3", "initial": ["1 + randn/9", "x*y - 3"]}, 5),
        ({"reaction": "laplace(u^3)", "initial": ["2 + x*y", "1 + rand"]}, 0.5),
        ({"diffusion": 0.1, "reaction": "-20*u_x + 9*y*u_y", "initial": START}, 0.2),
        ({"diffusion": 0.1, "reaction": "30*x*u", "initial": START}, 0.3),
        ({"diffusion": 0.1, "reaction": "-9*sqrt(u)", "initial": ["1 + x", "0.2 + rand"]}, 0.3),
    ],
    ids=["stiff", "long step", "porous", "advective", "indefinite", "edge of the domain"],
)
def test_hard_steps_are_solved_to_the_tolerance(field, dt):
    model = {"name": "hard", "length": [1.5, 1], "boundary": sides("N", "P"), "fields": {"u": field}}
    first, last, _, batch = drive(cell_of(model=model, sigma=0, dt=dt, dx=1 / 12, steps=1, paths=3))
    assert batch.failure.status == Status.DONE
    dense = DenseRectangle(model, LINEAR, 18)
    for old, new in zip(*(part.reshape(6, 1, -1) for part in (first, last)), strict=True):
        residual = new - dt * (dense.linear_part(new) + dense.reaction(new)) - old
        assert np.linalg.norm(residual) < 1e-9 * np.linalg.norm([old, new])


@pytest.mark.parametrize(
    ("reaction", "theta", "status"),
    [
        ("u^2 + 50", 1, Status.SOLVER_FAILED),
        ("u - u^3", 0.25, Status.DIVERGED),
        ("log(u)", 0.5, Status.DIVERGED),
    ],
)
def test_failures_are_those_of_an_interval(reaction, theta, status):
    for length in (1, [1, 0.5]):
        model = one_field(reaction, ["0.01 + x/99", "0.01 + rand/99"], length=length, boundary="neumann")
        assert (
            measured(model=model, theta=theta, dt=0.5, dx=1 / 8, steps=200, paths=2, sigma=0)["status"]
            == status
        )


LAWS = [
    {"covariance": "q_wiener", "decay": 1.5},
    {"covariance": "q_wiener", "spectrum": "(k < 3)/k^2"},
    *(
        {"covariance": kind, "correlation_length": size}
        for kind in ("gaussian", "exponential")
        for size in (0.1, 2)
    ),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: " ".join(map(str, law.values())))
@pytest.mark.parametrize(("across", "up"), [("D", "DN"), ("N", "N"), ("P", "P"), ("D", "P")])
def test_correlated_increments_have_their_covariance(across, up, law):
    model = model_of(across, up, u={"diffusion": 1}, v={"diffusion": 1}) | {"name": "mine"}
    cell = cell_of(model=model, noise={"name": "additive"} | law, scheme="heun", dx=0.5, paths=100, steps=80)
    expected = DenseRectangle(model, law | LINEAR, 4).covariance
    np.testing.assert_allclose(
        cell.problem.noise.terms[0].law.variances(cell.grid), expected.diagonal(), atol=1e-12
    )
    root = cell.problem.noise.terms[0].law.expansion(cell.grid).root(cell.grid)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-11)
    drawn, both = drive(cell)[2].reshape(8000, -1), np.kron(np.eye(2), expected)
    errors = (drawn.T @ drawn / 8000 - both) / np.sqrt(
        (np.outer(both.diagonal(), both.diagonal()) + both**2) / 8000
    )
    assert abs(errors).max() < 4.5
    assert abs(drawn.T @ drawn / 8000 - 1.2 * both).max() > 4.5 * np.sqrt(2 / 8000) * both.max()
