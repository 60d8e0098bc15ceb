"""Errors against the equation's own solution."""

import re

import numpy as np
import pytest

from harness.calibration import space
from harness.calibration.space import exact_errors, sweep_of
from harness.cells import cell_of, fields, one_field
from harness.sweeps import computed
from spdesweep.jit.native import aligned_zeros, shared
from spdesweep.jit.passes import write_passes
from spdesweep.report.text.description import describe
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.report.text.recommendation import recommendations
from spdesweep.solver.ensemble.wiener import increments_on
from spdesweep.solver.step.stepper import stepper_for
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.space.numbering import numbering_of
from spdesweep.sweep.loading import load_sweep
from tests import reference
from tests.rectangle import Rectangle

WHITE = {"name": "additive", "covariance": "white"}
HEAT = {
    "model": one_field(0, ["sin(pi*x)"]),
    "dt": 1 / 1024,
    "t_end": 0.25,
    "accuracy": 0.05,
    "reference": "equation",
}


def smooth(decay):
    return {"name": "additive", "covariance": "q_wiener", "decay": decay}


def of_space(keys, tmp_path):
    """One long step, as only the mesh's error is wanted."""
    sweep = HEAT | {"dt": keys.get("t_end", 0.25), "max_steps": 1000, "paths": 64} | keys
    return computed(sweep, tmp_path).squeeze()


def assert_near(cells, name, expected):
    assert (abs(cells[name] - expected) < 4 * cells[f"{name}_se"]).all()
    assert (cells[f"{name}_se"] < 0.1 * cells[name]).all()


@pytest.mark.parametrize(
    ("noise", "errors", "others", "strong"),
    [
        (WHITE, [0.0420715, 0.0583058, 0.0790635], [0.0542359, 0.0556637], 0.0617148),
        (smooth(2), [0.00106048, 0.00294921, 0.00806631], [0.0019206, 0.0025874], 0.00426611),
        (smooth(5), [0.000178017, 0.000713497, 0.00287208], [0.0000203514, 0.00070915], 0.00165579),
    ],
    ids=["white", "decay 2", "decay 5"],
)
@pytest.mark.slow
def test_the_heat_equation_against_closed_forms(noise, errors, others, strong, tmp_path):
    assert_near(of_space({"noise": noise, "intervals": [8, 16, 32]}, tmp_path), "space_error", errors)
    models = [one_field(0, ["sin(pi*x)"], space=name) | {"name": name} for name in ("spectral", "elements")]
    assert_near(of_space({"model": models, "noise": noise, "dx": 1 / 16}, tmp_path), "space_error", others)
    cell = computed(HEAT | {"noise": noise, "dx": 1 / 16, "paths": 64}, tmp_path).squeeze()
    assert_near(cell, "strong_error", strong)


@pytest.mark.slow
@pytest.mark.parametrize("reaction", ["-u", "u - u^3"])
@pytest.mark.parametrize(
    ("model", "noise", "intervals", "order"),
    [
        ({}, WHITE, [12, 24, 48], 0.5),
        ({"boundary": "neumann"}, smooth(8), [8, 12, 16, 32], 2),
        ({"order": 4}, smooth(12), [8, 16, 32], 4),
        ({"space": "elements"}, smooth(8), [8, 16, 32], 2),
        ({"length": [1, 1]}, smooth(10), [6, 12], 2),
    ],
    ids=["white", "order 2", "order 4", "elements", "square"],
)
def test_orders_in_space(reaction, model, noise, intervals, order, tmp_path):
    start = "cos(pi*x)" if "boundary" in model else "sin(pi*x)" + "*sin(pi*y)" * ("length" in model)
    keys = {
        "model": one_field(reaction, [start], **model),
        "noise": noise,
        "intervals": intervals,
        "t_end": 0.1,
    }
    cells = of_space(keys, tmp_path)
    assert abs(cells.space_order - order) < 0.15 and cells.space_order_se < 0.15


def test_white_noise_times_a_decaying_state_has_errors_at_every_step(tmp_path):
    keys = {
        "model": "ginzburg_landau",
        "noise": {"name": "linear", "covariance": "white"},
        "intervals": [8, 32],
    }
    cells = computed(HEAT | keys | {"dt": [2**-6, 2**-8], "sigma": 0.7}, tmp_path).squeeze()
    assert cells.strong_error.notnull().all()
    assert abs(cells.space_order - 0.5) < 0.15


BOUNDARIES = ["dirichlet", "neumann", "periodic", ["dirichlet", "neumann"], ["neumann", "dirichlet"]]
LAWS = [
    {"covariance": "white"},
    {"covariance": "q_wiener"},
    {"covariance": "exponential", "correlation_length": 0.3},
    {"covariance": "gaussian", "correlation_length": 0.2},
]


def increments_of(cell, finest):
    """The matrix from the modes' increments to the step's, in the system's order."""
    rows, transform = increments_on(cell, finest, 8)
    plans, size = TransformPlans.of([transform], 8), len(stepper_for(cell, range(8), 1).normals) - 3
    matrix, out = [], aligned_zeros(size, 8)
    for unit in np.eye(rows):
        shared(8, write_passes)(plans.table, np.repeat(unit, 8), out, plans.scratch)
        matrix.append(out[:, 0].copy())
    return np.transpose(matrix)


@pytest.mark.parametrize("law", [*LAWS, {"covariance": "white", "conservative": True}], ids=str)
@pytest.mark.parametrize("boundary", BOUNDARIES, ids=str)
def test_the_shared_process_has_each_meshs_own_law_and_draws_together(boundary, law):
    keys = {"model": one_field(boundary=boundary), "noise": {"name": "additive", **law}}
    coarse, fine = (cell_of(**keys, dx=dx) for dx in (1 / 6, 1 / 24))
    own, finer = (increments_of(cell, fine.grid) for cell in (coarse, fine))
    mesh, order = reference.Mesh(6, boundary), numbering_of(coarse.grid).order
    if "conservative" in law:
        closed = [kind == "neumann" for kind in mesh.kinds]
        expected = np.diag(np.r_[not closed[0], np.ones(len(own) - 2), not closed[1]])
        places = [axis.faces[: axis.face_count] for axis in (*coarse.grid.axes, *fine.grid.axes)]
    else:
        expected = mesh.covariance(*list(law.values())[:1], **dict(list(law.items())[1:]))[order][:, order]
        expected = expected * (mesh.dx if law["covariance"] == "white" else 1)
        places = [cell.grid.axes[0].x[numbering_of(cell.grid).order] for cell in (coarse, fine)]
    np.testing.assert_allclose(own @ own.T, expected, atol=1e-10)
    if "correlation_length" in law and boundary != "periodic":
        r = abs(np.subtract.outer(*places)) / law["correlation_length"]
        np.testing.assert_allclose(
            own @ finer.T, np.exp(-r if "exponential" in law.values() else -(r**2) / 2), atol=1e-10
        )
    # Tested against a smooth function, both meshes see nearly the same noise.
    seen = [
        np.sin(np.pi * x) ** 2 * np.exp(x) @ matrix for x, matrix in zip(places, (own, finer), strict=True)
    ]
    seen[0] = np.pad(seen[0], (0, len(seen[1]) - len(seen[0])))
    assert seen[0] @ seen[1] > 0.97 * np.linalg.norm(seen[0]) * np.linalg.norm(seen[1])


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_the_shared_process_on_a_rectangle(law):
    boundary = {"x": "periodic", "bottom": "neumann"}
    keys = {"model": one_field(boundary=boundary, length=[1, 0.75]), "noise": {"name": "additive", **law}}
    cell = cell_of(**keys, dx=1 / 4)
    own, mesh = increments_of(cell, cell.space.grid(1 / 8)), Rectangle(4, boundary, [(0, 1), (0, 0.75)])
    expected = mesh.covariance(*list(law.values())[:1], **dict(list(law.items())[1:]))
    np.testing.assert_allclose(
        own @ own.T, expected * (mesh.volume if len(law) == 1 and "white" in law.values() else 1), atol=1e-9
    )


def test_an_observable_is_that_of_the_equation_itself(tmp_path):
    observables = {"mass": "integral(u)", "square": "integral(u^2)", "rough": "integral(u_x^2)"}
    cell = computed(
        HEAT
        | {"noise": WHITE, "dx": 1 / 8, "dt": 1 / 64, "sigma": 0.3, "paths": 512, "observables": observables},
        tmp_path,
    ).squeeze()
    own = 256 * np.sin(np.arange(1, 8) * np.pi / 16) ** 2
    factor, modes = (1 + own / 64) ** -16.0, np.pi * np.arange(1, 10**5)
    mass = factor[0] / np.tan(np.pi / 16) / 8 - 2 / np.pi * np.exp(-(np.pi**2) / 4)
    square = factor[0] ** 2 / 2 + 0.09 * np.sum((1 - factor**2) / (2 * own + own**2 / 64))
    square -= np.exp(-(np.pi**2) / 2) / 2 + 0.09 * np.sum(-np.expm1(-(modes**2) / 2) / (2 * modes**2))
    found = cell.sel(observable=["mass", "square"])
    assert (abs(found.observed_error - [mass, square]) < 4 * found.observed_error_se).all()
    # At the cell's own nodes, the reference would give other errors.
    assert (4 * found.observed_error_se < [0.1 * mass, 0.09 / 16 / np.pi**2]).all()
    assert (
        cell.observed_error.sel(observable="rough").isnull() and "does not settle" in cell.study_note.item()
    )


@pytest.mark.slow
def test_one_cell_is_recommended_over_all_meshes_and_the_remedy_works(tmp_path):
    sweep = HEAT | {"noise": smooth(5), "scheme": ["euler_maruyama"], "paths": 32, "accuracy": 0.004}
    first = computed(sweep | {"dt": [1 / 256, 1 / 64], "intervals": [4, 6]}, tmp_path)
    answer = recommendations(first)[0]
    assert not first.recommended.any() and "The step makes" in answer
    dx, dt = re.search(r"Refine dx to about (\S+) and dt to about (\S+)\.$", answer).groups()
    cells = computed(sweep | {"dt": [dt, 1 / 256], "dx": [dx, 1 / 6]}, tmp_path)
    assert cells.recommended.values.ravel().tolist() == [True, False, False, False]
    assert f"Δx = {dx}, the cheapest" in recommendations(cells)[0]
    loose = computed(sweep | {"dt": [dt, 1 / 256], "dx": [dx, 1 / 6], "accuracy": 0.1}, tmp_path)
    assert loose.recommended.values.ravel().tolist() == [False, False, False, True]


def test_a_source_between_the_nodes_of_three_meshes_is_found(tmp_path):
    model = one_field("100*exp(-((x - 0.3)/0.002)^2)", [0])
    cell = of_space(
        {"model": model, "noise": "additive", "sigma": 0, "dx": 1 / 4, "t_end": 2, "paths": 2}, tmp_path
    )
    x = np.array([0.25, 0.5, 0.75])
    steady = 0.2 * np.sqrt(np.pi) * np.minimum(0.7 * x, 0.3 * (1 - x))
    assert cell.space_error == pytest.approx(np.linalg.norm(steady) / 2, rel=0.01)


def test_a_front_that_coarse_meshes_pin_is_not_taken_for_converged(tmp_path):
    model = fields("neumann", u=("2500*u*(1 - u)*(u - 0.3)", "x < 0.25", 1e-3))
    keys = {
        "model": model,
        "noise": "additive",
        "sigma": 0,
        "dx": 1 / 4,
        "dt": 1e-3,
        "t_end": 0.5,
        "paths": 2,
    }
    cell = of_space(keys, tmp_path)
    # At the speed 0.447 the front passes one node.
    assert cell.strong_error == pytest.approx(0.5, rel=0.02) and not cell.recommended


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"noise": "linear"}, "covariance: white"),
        ({"model": one_field("-dx*u")}, "holds dx"),
        ({"observables": {"nodes": "integral(1/dx)"}}, "holds dx"),
        ({"model": one_field(length=[1, 1])}, "no hyperdiffusion"),
        ({"model": one_field(diffusion=0)}, "no diffusion"),
        ({"noise": WHITE | {"conservative": True}}, "without conservative"),
        ({"noise": WHITE | {"g": "u", "interpretation": "stratonovich"}}, "interpretation: ito"),
        ({"model": one_field(0, ["randn", 0])}, "fixed profile"),
    ],
)
def test_a_problem_without_a_limit_is_told_so(keys, said, tmp_path):
    sweep = HEAT | {"noise": WHITE, "dx": 0.25, "dt": 0.05, "max_steps": 5, "paths": 8} | keys
    assert said in " ".join(warnings_of(load_sweep(sweep)))
    assert said in " ".join(describe(load_sweep(sweep | {"reference": "mesh"})))
    cells = computed(sweep, tmp_path)
    assert (
        cells.space_error.isnull().all() and not cells.recommended.any() and said in recommendations(cells)[0]
    )


def test_errors_that_do_not_fall_with_the_mesh_are_not_given(tmp_path):
    """The spectrum rises up to modes that no reference has."""
    noise = {"name": "additive", "covariance": "q_wiener", "spectrum": "k^1.5*exp(-k/1e4)"}
    cell = of_space({"noise": noise, "dx": 1 / 4, "t_end": 0.01, "paths": 16}, tmp_path)
    assert cell.space_error.isnull() and "do not fall with Δx" in cell.study_note.item()


def test_a_reference_past_the_limit_is_not_attempted(tmp_path):
    keys = {
        "model": one_field(length=[1, 1]),
        "noise": smooth(6),
        "dx": 1 / 256,
        "paths": 1,
        "max_steps": 1,
        "max_paths": 1,
    }
    cell = of_space(keys, tmp_path)
    assert cell.strong_error.isnull() and "past the limit" in cell.study_note.item()


@pytest.mark.slow
def test_a_sample_of_the_calibration():
    table = space.calibrate(2)
    assert not table.is_too_far.any() and table.covered.mean() > 0.8 and not table.missing.any()


@pytest.mark.parametrize("space", ["differences", "spectral"])
def test_a_damped_advection_has_intervals_of_the_size_of_its_errors(space, tmp_path):
    field = {"diffusion": 0.1, "reaction": "-diff(u^2)/2 - u", "initial": "0.5 + exp(2*cos(x) - 2)"}
    model = {
        "name": "pulse",
        "length": "2*pi",
        "boundary": "periodic",
        "space": space,
        "fields": {"u": field},
    }
    noise = {"name": "additive", "covariance": "gaussian", "correlation_length": 1}
    keys = {"model": model, "noise": noise, "sigma": 0.1, "dt": 1 / 8, "intervals": 8, "t_end": 0.25}
    keys |= {"paths": 16, "accuracy": 1e-4, "reference": "equation", "contractivity": False}
    cell = computed(keys, tmp_path).squeeze()
    assert cell.space_error_se < cell.space_error / 2 and cell.strong_error_se < cell.strong_error / 2


def test_the_spread_reaches_up_to_ends_that_hold_data(tmp_path):
    case = {"boundary": "dirichlet", "space": "spectral", "d": 1, "growth": 1.5, "decay": 5, "sigma": 0.03}
    case |= {"t_end": 0.125, "accuracy": 1e-6}
    keys = {"dt": 1 / 64, "intervals": 6, "contractivity": False}
    cell = computed(sweep_of(case) | keys, tmp_path).squeeze()
    exact = exact_errors(case, 1, 8, 6)[0]
    assert cell.relative_error == pytest.approx(exact, rel=0.005)
