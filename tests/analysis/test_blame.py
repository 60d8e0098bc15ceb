"""Whether the equation, the mesh or the scheme is blamed, and whether the remedy that is named works."""

import re

import numpy as np
import pytest

from harness.cells import BASE, concluded, fields, one_field, scalar
from harness.sweeps import computed, said_of
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.sweep.loading import load_sweep


@pytest.mark.parametrize(("reaction", "dt"), [("-u - u^3", 0.1), ("-u - u^5/8", 0.06)])
def test_a_path_that_fails_in_a_study_counts_against_its_cell(reaction, dt, tmp_path):
    keys = {
        "model": fields("neumann", u=(reaction, [1, -1], 1)),
        "noise": scalar(1),
        "sigma": 2.5,
        "intervals": 4,
    }
    keys |= {"scheme": ["theta_imex", "backward_euler"], "dt": dt, "t_end": 0.6, "paths": 16}
    found = computed(keys | {"accuracy": 0.6, "stationary": True, "max_steps": 20_000}, tmp_path).squeeze()
    assert "a path failed" in found.study_note[0].item()
    assert found.verdict.values.tolist() == ["diverged", "contractive"] and np.isnan(found.dt_safe[0])
    assert found.moments.values.tolist() == ["unbounded", "bounded"]
    assert found.recommended.values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("reaction", "g", "scheme", "words"),
    [("-3*u", "u", "tamed_imex", "far out"), ("-u - u^3", 1, "theta_imex", "passes about 14")],
)
def test_a_contractive_cell_with_unbounded_moments_says_why(reaction, g, scheme, words, tmp_path):
    keys = {
        "model": fields("neumann", u=(reaction, [1, 0], 1)),
        "noise": scalar(g),
        "dt": 0.01,
        "intervals": 4,
    }
    found = computed(keys | {"scheme": scheme}, tmp_path)
    assert (found.verdict.item(), found.moments.item()) == ("contractive", "unbounded")
    assert found.equation_verdict.item() == "contractive" and words in found.advice.item()
    assert "unbounded" in said_of(found) and found.rare_blow_up.item()


@pytest.mark.parametrize("cubic", ["0", "(u^2 + v^2)"])
def test_an_invented_contraction_is_named_and_not_recommended(cubic, tmp_path):
    model = fields(u=(f"(0.02 - {cubic})*u - 5*v", [0.1, -0.1]), v=(f"(0.02 - {cubic})*v + 5*u", [0, 0]))
    keys = {
        "model": model,
        "noise": "additive",
        "sigma": 0,
        "dx": 1,
        "dt": 0.01,
        "t_end": 0.1,
        "accuracy": 0.5,
    }
    found = computed(keys | {"paths": 4}, tmp_path)
    assert (found.verdict.item(), found.equation_verdict.item()) == ("contractive", "non_contractive")
    assert "invents" in found.advice.item() and "invents" in said_of(found) and not found.recommended.item()


@pytest.mark.parametrize(
    ("intervals", "words"), [([16, 64], "The mesh is at fault"), ([16], "The mesh may be at fault")]
)
def test_a_coarse_mesh_is_not_taken_for_the_equation(intervals, words, tmp_path):
    model = one_field("-u_x - 0.05*u", diffusion=0.001, boundary=["neumann", "dirichlet"])
    found = computed({"model": model, "noise": "additive", "dt": 0.01, "intervals": intervals}, tmp_path)
    coarse = found.sel(dx=1 / 16)
    assert coarse.equation_verdict.item() == "non_contractive"
    assert words in coarse.advice.item() and "equation itself" not in coarse.advice.item()


@pytest.mark.parametrize(
    ("model", "noise", "time"),
    [
        (
            {
                "name": "fisher",
                "domain": [-1, 1],
                "fields": one_field("u*(1 - u)", ["1/cosh(5*x)^2"], 0.1)["fields"],
            },
            {"name": "additive", "covariance": "white"},
            0.76,
        ),
        (fields("neumann", u=("u^3", 1, 1)), scalar(0), 0.5),
    ],
)
def test_an_equation_that_blows_up_is_blamed(model, noise, time, tmp_path):
    keys = {"model": model, "noise": noise, "dt": [0.001, 0.01], "dx": 1 / 8, "t_end": 4, "paths": 16}
    found = computed(keys | {"scheme": ["backward_euler", "theta_imex"]}, tmp_path)
    assert found.equation_verdict.item() == "diverged"
    for advice in found.advice.values.flat:
        assert "smaller dt" not in advice
        assert float(re.search(r"equation itself blows up, near t = (.*?),", advice)[1]) == pytest.approx(
            time, rel=0.4
        )


@pytest.mark.parametrize("reaction", ["-u - u^3", "-u - tanh(u)"])
@pytest.mark.slow
def test_an_accurate_cell_that_is_undecided_is_given_the_limit_that_decides_it(reaction, tmp_path):
    keys = {"model": one_field(reaction, diffusion=0.01), "noise": "additive", "sigma": 0.1, "intervals": 8}
    keys |= {
        "scheme": "semi_implicit_euler",
        "dt": [1 / 256, 1 / 16],
        "t_end": 1,
        "paths": 16,
        "accuracy": 0.01,
    }
    said = said_of(computed(keys | {"max_steps": 256}, tmp_path))
    assert "1/256 is within 1%" in said and "Extend dt" not in said
    steps = int(re.search(r"max_steps to about ([\d,]+)", said)[1].replace(",", ""))
    assert computed(keys | {"max_steps": steps}, tmp_path).recommended.values.ravel().tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("reaction", ["-u - sign(u)", "2*(u < 0.3) - 1 - u"])
def test_a_jump_is_named_where_an_implicit_step_has_no_root(reaction, tmp_path):
    keys = {"model": fields(u=(reaction, [1, -1])), "noise": "additive", "dx": 1, "dt": 0.01, "steps": 200}
    found = computed(keys, tmp_path)
    assert found.verdict.item() == "solver_failed"
    assert "R jumps" in found.advice.item() and "Use theta_imex" in found.advice.item()
    assert concluded(**keys, scheme="theta_imex")["verdict"] not in ("solver_failed", "diverged")


@pytest.mark.parametrize(("g", "rate"), [({"u": "v", "v": "u"}, -3), ({"u": "sin(v)", "v": "u/2"}, -3.5)])
def test_heun_has_a_linear_rate_under_crossed_noise(g, rate, tmp_path):
    keys = {"model": fields(u=("-2*u", [1, 0]), v=("-2*v", [1, 0])), "noise": {"name": "crossed", "g": g}}
    found = computed(keys | {"scheme": "heun", "dt": 0.01, "dx": 1, "steps": 20, "max_steps": 20}, tmp_path)
    assert found.linear_rate.item() == pytest.approx(rate, abs=0.05)


def with_fields(boundary="dirichlet", **by_name):
    typed = {name: {"initial": "x"} | keys for name, keys in by_name.items()}
    return {"model": {"name": "mine", "boundary": boundary, "fields": typed}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (with_fields(u={"hyperdiffusion": 1, "boundary_value": 0, "boundary_slope": 0}), "hinged"),
        (with_fields(["dirichlet", "neumann"], u={"hyperdiffusion": 1, "boundary_slope": 0}), "hinged"),
        (
            with_fields(
                "neumann",
                u={"hyperdiffusion": 1, "reaction": "laplace(u^3 - u)", "boundary_slope": {"left": -0.2}},
            ),
            "mass flow",
        ),
        (with_fields("neumann", u={"hyperdiffusion": 1, "diffusion": -1, "boundary_slope": 1}), "mass flow"),
        (with_fields("periodic", u={"reaction": "v_xx"}, v={"reaction": "-u_xx"}), "θ-Maruyama"),
        (with_fields(u={"diffusion": 1, "reaction": "laplace(v^2)"}, v={"diffusion": 1}), "θ-Maruyama"),
        (with_fields(u={"boundary_value": 0}, v={"diffusion": 1, "boundary_slope": 0}), "v = 0 is held"),
        (with_fields("neumann", u={"diffusion": 1, "boundary_value": 0}), "is not held"),
        (with_fields(u={"initial": "sqrt(0.1 + 0.05*randn)"}), "not finite"),
        ({"noise": scalar("sigma*u")}, "σ²"),
        ({"noise": scalar("σ")}, "σ²"),
        ({"steps": None, "t_end": 0.05, "dt": [0.01, 1]}, "dt = 1 overshoots t_end"),
        ({"steps": None, "t_end": 1, "dt": 0.3}, "ends at 1.2"),
    ],
)
def test_a_config_that_solves_another_problem_is_warned_of(keys, words):
    assert words in " ".join(warnings_of(load_sweep(BASE | {"scheme": "theta_imex"} | keys)))


@pytest.mark.parametrize(
    "keys",
    [
        {
            "model": [
                "ginzburg_landau",
                "cahn_hilliard",
                "dib",
                {"base": "dib", "name": "n", "boundary": "neumann"},
            ]
        },
        with_fields(["dirichlet", "neumann"], u={"diffusion": 1, "boundary_value": 0, "boundary_slope": 0}),
        {"steps": None, "t_end": 1, "dt": 0.03},
    ],
)
def test_a_plain_config_is_not(keys):
    assert warnings_of(load_sweep(BASE | {"scheme": "theta_imex"} | keys)) == []
