"""Errors against exact ones, and the cell that they recommend."""

import numpy as np
import pytest

from harness.cells import cell_of, one_field
from harness.sweeps import assert_same_numbers, computed
from spdesweep.errors import ConfigError
from spdesweep.execution import worker
from spdesweep.experiments.accuracy import comparison, coupled_run, solutions
from spdesweep.experiments.accuracy.comparison import ComparedCell, Comparison
from spdesweep.report.text.recommendation import recommendations
from spdesweep.schemes import SCHEMES
from spdesweep.sweep.loading import load_sweep
from tests import reference

HEAT = {"model": one_field(0, [0]), "noise": {"name": "additive", "covariance": "white"}, "dx": 1 / 16}
HEAT |= {"t_end": 0.5, "accuracy": 0.2}
GEOMETRIC = {"model": one_field("-u", [1, 0], 0, boundary="periodic"), "noise": "linear", "dx": 1, "theta": 0}
GEOMETRIC |= {"t_end": 1, "accuracy": 0.05}


def heat_errors(scheme, theta, dt, end=0.5):
    """The strong and the weak error, and ‖U*‖, mode by mode."""
    rate = np.linalg.eigvalsh(-reference.Mesh(16).matrix())
    z, ages = rate * dt, np.arange(np.ceil(end / dt - 1e-9))[:, None]
    is_exponential = scheme == "exponential_euler"
    kicks = (
        np.exp(-z * (ages + 1))
        if is_exponential
        else ((1 - (1 - theta) * z) / (1 + theta * z)) ** ages / (1 + theta * z)
    )
    own, exact = dt * np.sum(kicks**2), np.sum(-np.expm1(-2 * z * len(ages)) / (2 * rate))
    shared = np.sum(kicks * np.exp(-z * ages) * -np.expm1(-z) / rate)
    return np.sqrt(own + exact - 2 * shared), own - exact, np.sqrt(exact)


def test_the_formula_gives_the_published_errors():
    found = [
        heat_errors(*row)[:2]
        for row in (("", 1, 0.01), ("", 1, 0.0025), ("", 0.5, 0.01), ("exponential_euler", 1, 0.01))
    ]
    published = [(0.087275, -0.014716), (0.044483, -0.006173), (0.097598, 0), (0.111418, -0.025730)]
    np.testing.assert_allclose(found, published, atol=3e-6)


def test_heat_errors_and_the_recommended_cell(tmp_path):
    # Two of these steps divide neither another nor t_end.
    keys = {
        "scheme": ["theta_imex", "exponential_euler"],
        "theta": [0.5, 1],
        "dt": [0.0011, 0.0025, 0.007, 0.01],
    }
    found = computed(HEAT | keys, tmp_path).squeeze()
    strong, weak, size = np.vectorize(heat_errors)(*np.ix_(*keys.values()))
    assert (abs(found.strong_error - strong) < 4 * found.strong_error_se).all()
    assert (abs(found.weak_error - weak) < 4 * found.weak_error_se).all()
    assert (found.strong_error_se < 0.03 * strong).all() and (
        abs(found.weak_error) > 8 * found.weak_error_se
    ).any()
    np.testing.assert_allclose(found.strong_error, strong, rtol=0.07)
    # Of the exact errors, only θ-IMEX's meet the tolerance at 0.0025, the largest step at which any does.
    passing = np.argwhere(strong <= 0.2 * size)
    assert passing[passing[:, 2] == passing[:, 2].max()].tolist() == [[0, 0, 1], [0, 1, 1]]
    assert strong[0, 0, 1] < strong[0, 1, 1] and np.argwhere(found.recommended.values).tolist() == [[0, 0, 1]]
    sentence, _ = recommendations(found)
    assert "At Δx = 1/16: use θ-IMEX with θ = 0.5 and Δt = 2.5·10⁻³, the cheapest" in sentence


def test_geometric_brownian_motion(tmp_path):
    keys = {
        "scheme": ["theta_maruyama", "theta_milstein"],
        "dt": [2.0**-k for k in range(4, 9)],
        "paths": 20_000,
    }
    found = computed(GEOMETRIC | keys | {"max_steps": 10_000}, tmp_path).squeeze()
    published = [[0.112647, 0.054277], [0.046782, 0.011384]]
    np.testing.assert_allclose(found.strong_error.sel(dt=[1 / 16, 1 / 64]), published, rtol=0.1)
    np.testing.assert_allclose(found.strong_order, [0.5, 1], atol=0.1)
    assert (found.strong_error_se[:, 0] < 0.1 * found.strong_error[:, 0]).all()


@pytest.mark.slow
def test_every_scheme_converges_to_the_stratonovich_equation_with_moving_ends(tmp_path):
    model = one_field("cos(9*t) - u^3", ["1 + 0.1*randn", 0], 0.2)
    model["fields"]["u"]["boundary_value"] = "cos(5*t)"
    noise = {
        "name": "linear",
        "interpretation": "stratonovich",
        "covariance": "exponential",
        "correlation_length": 1,
    }
    keys = {"scheme": ["split_step", "tamed_exponential", "heun"], "dt": [3e-4, 0.0043], "dx": 0.25}
    found = computed(HEAT | keys | {"model": model, "noise": noise, "paths": 64}, tmp_path).squeeze()
    assert (found.strong_order > [0.4, 0.4, 0.85]).all() and (found.strong_error[:, 0] < 0.02).all()


def test_a_study_recomputes_no_window_and_extends(tmp_path, monkeypatch):
    sweep = HEAT | {"theta": [0, 1], "dt": [0.01, 0.02], "paths": 20}
    plain = computed(sweep | {"accuracy": None}, tmp_path)
    assert "strong_error" not in plain
    works, compute = [], worker._compute
    monkeypatch.setattr(worker, "_compute", lambda *given: works.append(given[2]) or compute(*given))
    first = computed(sweep, tmp_path)
    assert {work.experiment.kind for work in works} == {"errors"}
    assert "Extend dt down to about" in recommendations(first)[0] and not first.recommended.any()
    works.clear()
    wider = sweep | {"dt": [0.003, 0.01, 0.02]}
    extended = computed(wider, tmp_path)
    assert {
        member.dt for work in works if work.experiment.kind == "errors" for member in work.experiment.members
    } == {0.003}
    assert_same_numbers(extended, computed(wider, tmp_path / "anew"))


def test_a_reference_that_is_too_dear_gives_a_reason(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "_LEAST_LIMIT", 1)
    keys = {"dt": 0.1, "scheme": "backward_euler", "max_steps": 5, "max_paths": 128}
    cell = computed(HEAT | keys, tmp_path).squeeze()
    assert cell.strong_error.isnull() and "Raise max_steps" in cell.study_note.item()


def test_cells_that_end_at_different_times_are_refused():
    with pytest.raises(ConfigError, match=r'accuracy: .*Give "t_end"'):
        load_sweep(HEAT | {"t_end": None, "steps": 50, "dt": [0.01, 0.02]})


def test_neither_a_pause_nor_the_stretch_in_memory_changes_a_number(monkeypatch):
    cell = cell_of(paths=40)
    comparison = Comparison(
        0.128,
        11,
        range(40),
        (ComparedCell(SCHEMES["theta_imex"], 1, 0.004, 25), ComparedCell(SCHEMES["heun"], 1, 0.001, 100)),
    )

    def sums(pauses):
        run = coupled_run.CoupledPathRun(cell, comparison)
        while not run.is_over:
            run.advance()
            if pauses:
                saved, run = run.checkpoint(), coupled_run.CoupledPathRun(cell, comparison)
                run.restore(saved)
        return np.concatenate(
            [row[name].ravel() for row in run.records() for name in ("terms", "sums")]
        ), run.state["path"].shape[0]

    whole, rows = sums(False)
    monkeypatch.setattr(solutions, "_MOST_INTERVALS", 64)
    np.testing.assert_array_equal(sums(True)[0], sums(False)[0])
    np.testing.assert_allclose(sums(False)[0], whole, rtol=1e-4)
    assert sums(False)[1] == 65 < rows


def test_single_paths_converge_while_the_mean_square_grows(tmp_path):
    keys = {
        "model": one_field("u/2", [1, 0], 0),
        "noise": "linear",
        "sigma": "sqrt(6)",
        "theta": 0,
        "dx": 0.5,
    }
    cell = computed(keys | {"dt": 1e-3, "steps": 4000, "paths": 2000}, tmp_path).squeeze()
    # A path's slope over a time T has the variance (6/5)·4σ²/T.
    error = np.sqrt(1.2 * 24 / 2 / 2000)
    assert abs(cell.pathwise_rate + 5) < 4 * error < abs(cell.pathwise_rate + 6)
    assert cell.verdict == "non_contractive" and "Single paths converge" in cell.advice.item()
