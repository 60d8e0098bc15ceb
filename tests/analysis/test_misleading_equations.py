"""The equation's own behaviour, which no reference may decide by itself, and advice that works."""

import re

import numpy as np
import pytest

import spdesweep
from harness.cells import BASE, fields, one_field, scalar
from harness.sweeps import SMALL, computed, said_of
from spdesweep.report.text import answer
from spdesweep.report.text.advice import TAMED_STEP
from spdesweep.sweep.loading import load_sweep

pytestmark = pytest.mark.slow

QUIET = {"noise": "additive", "sigma": 0}


def run(sweep, tmp_path):
    found = computed(sweep, tmp_path)
    return found.squeeze(), said_of(found)


def drifting(drift, initial, boundary="periodic", **keys):
    field = {"drift": drift, "initial": initial, "complex": bool(re.search(r"\bi\*", drift))}
    return {"name": "mine", "boundary": boundary, "fields": {"u": field}, **keys}


@pytest.mark.parametrize("intervals", [[4, 16, 32], [4]])
def test_an_instability_that_only_finer_meshes_have(intervals, tmp_path):
    model = fields("neumann", u=("u - v", ["cos(pi*x)", 0], 0.0005), v=("3*u - 2*v", [0, 0], 0.01))
    noise = {"name": "additive", "covariance": "gaussian", "correlation_length": 0.5}
    sweep = {"model": model, "noise": noise, "sigma": 0.01, "theta": 0.5, "dt": 0.05, "t_end": 1}
    found = computed(sweep | {"intervals": intervals, "accuracy": 0.1, "reference": "equation"}, tmp_path)
    coarse = found.sel(dx=0.25)
    assert (found.equation_verdict == "non_contractive").all() and coarse.relative_error < 0.1
    assert (
        coarse.verdict == "contractive" and not coarse.recommended and "mesh invents" in coarse.advice.item()
    )


@pytest.mark.parametrize("reaction", ["9.86*u", "9.5*u - u^3"])
def test_an_instability_that_only_coarse_meshes_have(reaction, tmp_path):
    sweep = {"model": one_field(reaction, ["sin(pi*x)", "-sin(pi*x)"]), **QUIET, "dt": 0.01, "intervals": 4}
    cell, _ = run(sweep | {"reference": "equation", "paths": 4}, tmp_path)
    assert (cell.verdict, cell.equation_verdict) == ("non_contractive", "contractive")
    assert "The mesh is at fault" in cell.advice.item()


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        ("i*u_xx", {"g": "i*u", "covariance": "q_wiener"}),
        ("i*u_xx + i*cos(x)*u", {"g": "i*u", "covariance": "gaussian", "correlation_length": 1}),
    ],
)
def test_a_norm_that_every_path_keeps(drift, noise, tmp_path):
    sweep = {"model": drifting(drift, "1 + 0.5*cos(x)", length="2*pi"), "sigma": 0.2, "dt": 0.01, "t_end": 1}
    sweep |= {"noise": {"name": "potential", "interpretation": "stratonovich", **noise}, "intervals": 8}
    cells, said = run(sweep | {"scheme": ["crank_nicolson", "backward_euler"], "accuracy": 0.05}, tmp_path)
    assert cells.equation_verdict == "non_contractive" and cells.recommended.values.tolist() == [True, False]
    assert cells.verdict.values.tolist() == ["non_contractive", "contractive"]
    assert "scheme invents" in said and "max_steps" not in said and "grows" not in said


def test_a_norm_that_is_kept_beside_a_conserved_sum(tmp_path):
    noise = {"name": "transport", "g": "u_x", "covariance": "scalar", "interpretation": "stratonovich"}
    sweep = {
        "model": drifting("0", "sin(2*pi*x)", space="spectral"),
        "noise": noise,
        "sigma": 0.1,
        "dt": 0.01,
    }
    cell, _ = run(sweep | {"intervals": 7, "scheme": "crank_nicolson", "max_steps": 4000}, tmp_path)
    assert (cell.verdict, cell.equation_verdict) == ("non_contractive", "non_contractive")


def test_no_reference_damps_the_short_waves_of_a_potential_that_changes(tmp_path):
    model = drifting("i*u_xx + i*30*cos(2*pi*x)*cos(40*t)*u", ["1", "cos(2*pi*x)"])
    cell, _ = run({"model": model, **QUIET, "dt": 0.01, "intervals": 8, "paths": 1}, tmp_path)
    assert cell.equation_verdict == "non_contractive" and "grows" not in cell.advice.item()


@pytest.mark.parametrize(
    "model", [drifting("i*u_xx", ["sin(pi*x)", 0], "dirichlet"), fields(u=("v", [1, 0]), v=("-u", [0, 0]))]
)
def test_a_conserved_gap_is_not_said_to_grow(model, tmp_path):
    scheme = "exponential_euler" if len(model["fields"]) == 1 else "crank_nicolson"
    cell, said = run({"model": model, **QUIET, "scheme": scheme, "dt": 0.01, "intervals": 8}, tmp_path)
    assert (cell.verdict, cell.equation_verdict) == ("non_contractive", "non_contractive")
    assert "keeps the two states apart" in said and "grows" not in said


@pytest.mark.parametrize(("drift", "g"), [("u_xx - 0.1*u", "u^2"), ("u_xx + 0.2*u^3 - u", "2*u^2")])
def test_a_step_that_overflows_says_nothing_of_the_equation(drift, g, tmp_path):
    """By Feller's test neither explodes: the second's noise holds its drift back."""
    sweep = {
        "model": drifting(drift, 1, "neumann"),
        "noise": scalar(g),
        "dt": 0.001,
        "intervals": 4,
        "t_end": 2,
    }
    cell, said = run(sweep, tmp_path)
    assert cell.verdict in ("diverged", "solver_failed") and cell.equation_verdict != "diverged"
    assert "itself blows up" not in said + cell.advice.item() and TAMED_STEP in cell.advice.item()
    tamed, _ = run(sweep | {"scheme": {"name": "tamed", "step": TAMED_STEP}, "max_steps": 5000}, tmp_path)
    assert tamed.verdict not in ("diverged", "solver_failed")


@pytest.mark.parametrize(("reaction", "time"), [("u^2 - 1e-5*u^3", None), ("u^2", 1), ("exp(u)", np.exp(-1))])
def test_an_explosion_is_told_from_an_ignition(reaction, time, tmp_path):
    sweep = {
        "model": fields(u=(reaction, [1, 0.9])),
        **QUIET,
        "scheme": "euler_maruyama",
        "dt": 0.01,
        "dx": 1,
    }
    cell, _ = run(sweep | {"paths": 1, "max_steps": 5000}, tmp_path)
    assert (cell.equation_verdict == "diverged") == bool(time)
    if time:
        assert float(re.search(r"near t = (.*?),", cell.advice.item())[1]) == pytest.approx(time, rel=0.05)


SLOW = {
    "noise": scalar(1),
    "sigma": 0.1,
    "theta": 0.5,
    "dt": 0.02,
    "intervals": 4,
    "t_end": 1,
    "lyapunov": True,
}


@pytest.mark.parametrize("coefficient", ["3 + 2*cos(0.02*t)", "3 + 8*sin(0.031*t)", "3 + 5*exp(-t/30)"])
def test_an_exponent_waits_for_the_forcing(coefficient, tmp_path):
    model = fields("neumann", u=(f"-({coefficient})*u", [1, 0], 1))
    cell, said = run(SLOW | {"model": model, "accuracy": 0.05}, tmp_path)
    np.testing.assert_allclose([cell.lyapunov, cell.reference_lyapunov], -3, rtol=0.01)
    assert "Try a smaller" not in said


@pytest.mark.parametrize(
    ("model", "code"),
    [
        (fields("neumann", u=("-(3 + 2*cos(1e-4*t))*u", [1, 0], 1)), "period_too_long"),
        (fields("neumann", u=("-(3 + 2*(t > 1e5))*u", [1, 0], 1)), "forcing_not_recurred"),
        (fields("neumann", u=("-3*u + v*u", 1, 1), v=("1e-4", 0, 1)), "states_drift"),
    ],
)
def test_there_is_no_exponent_of_a_transient(model, code, tmp_path):
    cell, _ = run(SLOW | {"model": model, "sigma": 0, "max_steps": 8000}, tmp_path)
    assert cell.lyapunov.isnull() and cell.reference_lyapunov.isnull() and code in cell.study_reason.item()


@pytest.mark.parametrize(
    ("drift", "g", "start", "clipped"),
    [
        ("0.6*{u} - {u}^2 + 0.04*laplace(u)", "sqrt(max(u, 0))", "10*rand", "max(u, 0)"),
        ("-3*{u}*(1 - {u}) + 0.04*laplace(u)", "sqrt(abs({u}*(1 - {u})))", 0.9, "min(u, 1)"),
    ],
)
def test_the_remedy_for_a_density_that_passes_its_edge_works(drift, g, start, clipped, tmp_path):
    def cell_with(u):
        model = drifting(drift.format(u=u), start, "neumann", length=[15, 15])
        sweep = {
            "model": model,
            "noise": {"name": "root", "g": g.format(u=u), "covariance": "white"},
            "dx": 1,
        }
        sweep |= {"scheme": "semi_implicit_euler", "dt": 0.1, "t_end": 30, "paths": 4}
        return run(sweep | {"max_steps": 3000, "max_paths": 4}, tmp_path)[0]

    failed = cell_with("u")
    assert failed.verdict == "diverged" and f"Write {clipped} for u" in failed.advice.item()
    assert failed.equation_verdict != "diverged" and cell_with(clipped).verdict != "diverged"


@pytest.mark.parametrize(
    "model",
    [
        drifting(
            "-diff(u^2/2) + 2*pi*sin(pi*x)*(x > 4.5)*(x < 5.5)*u", 0, ["dirichlet", "neumann"], length=10
        ),
        drifting("-u*u_x", "2*(x < 5)", "dirichlet", length=10),
        drifting("-u*u_x + 0*i*u", "2*(x < 5)", "dirichlet", length=10),
    ],
)
def test_the_remedy_for_a_shock_without_viscosity_works(model, tmp_path):
    def cell_with(term):
        field = model["fields"]["u"] | {"boundary_value": "2*(x < 5)"}
        typed = model | {"fields": {"u": field | {"drift": field["drift"] + term}}}
        sweep = {"model": typed, **QUIET, "scheme": "euler_maruyama", "dt": 0.003125, "dx": 0.1, "t_end": 10}
        return run(sweep | {"paths": 2, "max_steps": 3200, "max_paths": 2}, tmp_path)[0]

    failed = cell_with("")
    assert failed.verdict == "diverged" and "Péclet" not in failed.advice.item()
    assert cell_with(" + " + re.search(r"such as (\S+)\.$", failed.advice.item())[1]).verdict != "diverged"


SQUARE = {"name": "square", "length": [1, 1]}


@pytest.mark.parametrize(
    ("keys", "true", "false"),
    [
        ({"model": drifting("i*u_xx + im*u", 1)}, "Write i for the imaginary unit", "complex: true"),
        ({"model": drifting("i*u_xx + re(u)", 1)}, "real(u)", "complex: true"),
        ({"model": SQUARE | {"fields": {"y": {"initial": "sin(pi*y)"}}}}, "hides the position", "only on a"),
        ({"model": SQUARE | {"fields": {"u": {"initial": "u_y"}}}}, "cannot stand here", "only on a"),
        (
            {"model": SQUARE | {"parameters": {"a": "y"}, "fields": {"u": {"initial": "a"}}}},
            "position y",
            "only on a",
        ),
        (
            {
                "model": drifting("i*u_xx", 1),
                "noise": {"name": "linear", "complex": True},
                "scheme": "theta_milstein",
            },
            "complex increments",
            "several terms",
        ),
    ],
)
def test_a_hint_is_true_of_the_config(keys, true, false):
    with pytest.raises(spdesweep.ConfigError) as refused:
        load_sweep(BASE | keys)
    assert true in str(refused.value) and false not in str(refused.value)


def test_a_fault_in_one_sentence_or_figure_costs_nothing_else(tmp_path, monkeypatch, capsys):
    def broken(*_, **__):
        raise TypeError("planted")

    monkeypatch.setattr(answer, "findings", broken)
    monkeypatch.setattr(spdesweep.plot, "decay", broken)
    spdesweep.run(SMALL, tmp_path, cores=1)
    figures = {path.name.partition("-")[0] for path in (tmp_path / "small/figures").iterdir()}
    assert figures and not any("decay" in name for name in figures)
    assert "Contractive up to this Δt" in (tmp_path / "small/report.html").read_text()
    assert capsys.readouterr().err.count("TypeError: planted") >= 2
