"""Errors that hide from a study that looks in too few places, and the recommendations that follow."""

import re

import numpy as np
import pytest
from scipy.special import ndtr

from harness.cells import fields, one_field, scalar
from harness.sweeps import computed, said_of
from spdesweep.sweep.loading import load_sweep

pytestmark = pytest.mark.slow

WHITE = {"name": "additive", "covariance": "white"}
QUIET = {"noise": "additive", "sigma": 0}
OF_EQUATION = {"reference": "equation", "accuracy": 0.05}


def run(sweep, tmp_path):
    found = computed({"accuracy": 0.05} | sweep, tmp_path)
    return found.squeeze(), said_of(found)


def gaussian(length):
    return {"name": "additive", "covariance": "gaussian", "correlation_length": length}


def assert_holds(cell, name, truth, doubt=0.0):
    assert abs(cell[name] - truth) <= 2.5 * np.hypot(cell[f"{name}_se"], doubt)


WELLS = {"model": fields("neumann", u=("u - u^3", [0, 0.1], 1)), "noise": WHITE, "sigma": 0.1, "intervals": 4}
WELLS |= {"scheme": "semi_implicit_euler", "dt": 0.04, "t_end": 10}


def test_the_rare_paths_that_end_in_another_well_are_found(tmp_path):
    cell, _ = run(WELLS, tmp_path)
    assert_holds(cell, "strong_error", 0.133, 0.007)
    assert cell.strong_error_se < 0.03 and not cell.recommended


@pytest.mark.parametrize(
    ("reaction", "scheme"),
    [("u - u^3", "semi_implicit_euler"), ("sin(u)", "semi_implicit_euler"), ("3*u - u^5", "backward_euler")],
)
def test_where_more_paths_are_not_allowed_the_interval_holds_those_not_seen(reaction, scheme, tmp_path):
    keys = {"model": fields(u=(reaction, [0, 0.1])), "intervals": 1, "paths": 32, "max_paths": 32}
    keys["scheme"] = scheme
    cell, said = run(WELLS | keys | {"accuracy": 0.3, "max_steps": 250}, tmp_path)
    # Three paths in 32 could end in the other well, twice the norm away.
    assert cell.strong_error + 2 * cell.strong_error_se > 0.9 * 2 * np.sqrt(3 / 32) * cell.reference_norm
    assert not cell.recommended
    paths = int(re.search(r"Raise max_paths to about ([\d,]+)", said)[1].replace(",", ""))
    more = {"accuracy": 0.3, "max_steps": 250, "max_paths": paths}
    assert run(WELLS | keys | more, tmp_path)[0].error_paths > 32


def test_a_forcing_whose_period_divides_the_samples_spacing(tmp_path):
    model = one_field("20*cos(2*pi*t)", [0, "sin(pi*x)"], 0.6)
    sweep = {"model": model, "noise": scalar(1), "sigma": 0.01, "dt": 0.1, "intervals": 8, "t_end": 100}
    cell, _ = run(sweep | {"paths": 16}, tmp_path)
    assert cell.relative_error == pytest.approx(0.255, abs=0.002) and not cell.recommended


@pytest.mark.parametrize(("steps", "sigma"), [(2000, 0), (40_000, 0), (3000, 1)])
def test_an_initial_layer_within_one_step(steps, sigma, tmp_path):
    """With noise, the errors come from the exact recursion."""
    sweep = {"model": fields(u=("-100*u", [1, 0])), "noise": scalar("u"), "sigma": sigma, "dx": 1, "paths": 2}
    cell, _ = run(sweep | {"dt": 0.02, "steps": steps}, tmp_path)
    assert cell.relative_error == pytest.approx(1 / 3 - np.exp(-2), rel=0.02) and not cell.recommended


def test_a_source_between_the_nodes(tmp_path):
    model = fields("neumann", u=("-u + 20*exp(-((x - 0.5)/0.02)^2)", ["cos(pi*x)", 0], 0.001))
    sweep = {"model": model, "noise": gaussian(0.3), "sigma": 0.1, "theta": 0.5, "dt": 0.01, "t_end": 0.5}
    cells, _ = run(sweep | OF_EQUATION | {"intervals": [4, 16, 64], "paths": 16}, tmp_path)
    assert cells.recommended.values.tolist() == [True, False, False] and cells.relative_error[2] > 0.8
    assert cells.strong_error[2] < 0.001


def test_a_bump_between_the_nodes_of_a_square(tmp_path):
    start = "x*y + 3*exp(-((x - 0.375)^2 + (y - 0.625)^2)/0.002)"
    field = {"diffusion": 1e-4, "initial": start, "boundary_value": "x*y"}
    model = {"name": "square", "length": [1, 1], "fields": {"u": field}}
    cell, _ = run(
        {"model": model, **QUIET, **OF_EQUATION, "dt": 0.01, "t_end": 0.02, "dx": 0.25, "paths": 1}, tmp_path
    )
    # Bilinear interpolation with the data on the sides is exact on x·y, so all that is missed is the bump.
    bump, mass = 9 * np.pi * 0.001, 3 * np.pi * 0.002
    spread = 1 / 9 + 2 * mass * 0.375 * 0.625 + bump - (0.25 + mass) ** 2
    assert cell.relative_error == pytest.approx(np.sqrt(bump / spread), rel=0.03) and not cell.recommended


def test_a_jump_in_the_initial_data(tmp_path):
    sweep = {
        "model": fields("neumann", u=("-u", ["x < 0.33", 0], 1)),
        **QUIET,
        **OF_EQUATION,
        "accuracy": 0.1,
    }
    cell, _ = run(
        sweep | {"dt": 0.001, "intervals": 12, "t_end": 0.2, "observables": {"mass": "integral(u)"}}, tmp_path
    )
    assert cell.observed_error == pytest.approx(1.001**-200 / 3 - 0.33 * np.exp(-0.2), rel=1e-3)
    assert cell.space_error == pytest.approx(0.00287, rel=0.01)


def test_jumps_in_a_source_in_the_diffusion_and_in_an_observable(tmp_path):
    sweep = {**QUIET, **OF_EQUATION, "dt": 0.5, "intervals": 12, "t_end": 30, "paths": 1}
    source = fields("neumann", u=("(x > 0.33) - u", 0, 1))
    observables = {"mass": "integral(u)", "part": "integral((x < 0.66) + 0*u)"}
    cell, _ = run(sweep | {"model": source, "observables": observables}, tmp_path)
    np.testing.assert_allclose(cell.observed_error, [2 / 3 - 0.67, 2 / 3 - 0.66], rtol=0.01)
    rod = one_field(0, ["x"], "1 + 9*(x < 0.33)")
    rod["fields"]["u"]["boundary_value"] = "x"
    cell, _ = run(sweep | {"model": rod, "observables": {"middle": "at(u, 0.5)"}}, tmp_path)
    own, exact = ((edge / 10 + 0.5 - edge) / (edge / 10 + 1 - edge) for edge in (1 / 3, 0.33))
    assert cell.observed_error == pytest.approx(own - exact, rel=0.02)


OU = {"model": fields("periodic", u=("-u", [0, 1])), "noise": "additive", "scheme": "crank_nicolson", "dx": 1}
OU |= {"dt": 0.1, "t_end": 2, "seed": 3}


@pytest.mark.parametrize(("text", "factor"), [("{}", 1), ("100*(1 - {}) - 100", -100)])
def test_a_rare_event_on_which_no_path_differs(text, factor, tmp_path):
    cell, _ = run(OU | {"observables": {"hit": text.format("ever(maximum(u) > 1.9)")}}, tmp_path)
    assert_holds(cell, "observed_error", factor * (0.0169 - 0.0341))
    assert not cell.recommended


def test_any_expression_of_an_event_that_no_path_met_has_an_interval(tmp_path):
    texts = ["mean(u) > 2.2", "1 - (mean(u) > 2.2)", "exp(3*(mean(u) > 2.2))", "integral(u > 2.2)"]
    cell, _ = run(
        OU | {"observables": {f"q{k}": text for k, text in enumerate(texts)}, "accuracy": None}, tmp_path
    )
    chance, last = ndtr(-2.2 / np.sqrt((1 - np.exp(-4)) / 2)), cell.isel(sample=20)
    assert (last.observed_sd == 0).all()
    assert (
        abs(last.observed - [chance, 1 - chance, 1 + np.expm1(3) * chance, chance]) < last.observed_se
    ).all()


def test_an_event_that_cannot_happen_does_not_bar_a_cell(tmp_path):
    cell, _ = run(OU | {"observables": {"hit": "ever(maximum(u) > 30)"}}, tmp_path)
    assert cell.recommended and cell.error_paths > 1600


@pytest.mark.parametrize(
    ("reaction", "observable", "recommended"),
    [("1 - u", "mean(u) - 1", [True, False]), ("1 - u", "(mean(u) - 1)^4", [False, False])],
)
def test_an_observable_that_decays_is_judged_at_its_last_size(reaction, observable, recommended, tmp_path):
    sweep = {
        "model": fields("periodic", u=(reaction, [2, 0])),
        **QUIET,
        "dt": [0.01, 0.1],
        "dx": 1,
        "t_end": 5,
    }
    cells, _ = run(sweep | {"observables": {"excess": observable}}, tmp_path)
    assert cells.recommended.values.tolist() == recommended


def test_a_mean_of_zero_is_judged_against_the_spread(tmp_path):
    cell, _ = run(OU | {"observables": {"mean": "mean(u)"}}, tmp_path)
    assert cell.recommended


@pytest.mark.parametrize("tolerance", [0.027, 0.03, 0.033])
def test_a_recommended_cell_holds_at_the_upper_end_on_fresh_paths(tolerance, tmp_path):
    first = run(OU | {"accuracy": 0.001}, tmp_path)[0]
    cell, said = run(OU | {"accuracy": tolerance, "max_paths": 2**14}, tmp_path)
    uppers = [cell.relative_error + 2 * cell.relative_error_se]
    uppers.append((cell.strong_error + 2 * cell.strong_error_se) / cell.reference_norm)
    assert bool(cell.recommended) == (max(uppers) <= tolerance) and "too near" not in said
    assert bool(cell.recommended) == (tolerance > 0.0286)
    assert not cell.recommended or cell.strong_error != first.strong_error


CAHN_HILLIARD = {"u": {"drift": "laplace(u^3 - u - laplace(u))", "initial": "0.5*cos(pi*x/4)"}}
DEAREST = {"name": "ch", "space": "spectral", "length": 32, "boundary": "periodic", "fields": CAHN_HILLIARD}


def test_a_long_implicit_step_pays_for_its_iterations(tmp_path):
    sweep = {"model": DEAREST, "noise": gaussian(2), "sigma": 0.01, "dt": [0.25, 1], "intervals": 64}
    sweep |= {"scheme": ["crank_nicolson", "semi_implicit_euler"], "t_end": 32, "max_steps": 128}
    cells, _ = run(sweep | {"accuracy": 0.02}, tmp_path)
    assert cells.recommended.values.tolist() == [[False, False], [True, False]]


def test_the_cost_grows_with_the_iterations_and_is_the_same_on_every_run(tmp_path):
    model = one_field("-k*u^3", ["2*sin(pi*x)", 0]) | {"parameters": {"k": [1e-6, 300]}}
    sweep = {"model": model, "noise": WHITE, "dt": 0.02, "t_end": 0.04, "intervals": 32, "max_steps": 2}
    costs = [run(sweep, tmp_path / name)[0].path_cost.values for name in "ab"]
    assert costs[0][1] > 1.5 * costs[0][0] and costs[0].tolist() == costs[1].tolist()


@pytest.mark.parametrize(("sigma", "is_recommended"), [(0.3, True), (1.8, False)])
def test_a_step_that_overshoots_counts_only_within_reach(sigma, is_recommended, tmp_path):
    sweep = {
        "model": fields(u=("-u - u^3", [1, 0])),
        "noise": "additive",
        "scheme": "euler_maruyama",
        "dx": 1,
    }
    cell, said = run(
        sweep | {"sigma": sigma, "dt": 0.08, "t_end": 2, "accuracy": 0.4, "max_steps": 400}, tmp_path
    )
    assert cell.rare_blow_up and bool(cell.recommended) == is_recommended
    assert ("overshoots" in said) != is_recommended and "at fault" not in said


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_elements_take_the_projection_of_white_noise(boundary, tmp_path):
    model = one_field(
        "-u" if boundary == "periodic" else 0, ["sin(2*pi*x)"], space="elements", boundary=boundary
    )
    sweep = {"model": model, "noise": WHITE, "sigma": 0.05, "scheme": "crank_nicolson", "dt": 0.002}
    cell, said = run(sweep | OF_EQUATION | {"intervals": 8, "t_end": 0.1, "stationary": True}, tmp_path)
    # The nodes' covariance is that of half the inverse of the stiffness matrix.
    s = np.sin(np.pi * np.arange(8) / 8) ** 2
    own, exact = (np.sum(0.5 / (256 * s + 1 - 2 * s / 3)), 0.25 / np.tanh(0.5))
    own, exact = (63 / 768, 1 / 12) if boundary == "dirichlet" else (own, exact)
    assert_holds(cell, "stationary_ms", 0.05**2 * own)
    assert_holds(cell, "stationary_bias", own / exact - 1)
    assert cell.stationary_bias_se < 0.006 and "this mesh" not in said


def test_a_bias_that_is_only_against_the_mesh_says_so(tmp_path):
    sweep = {
        "model": one_field("-u^3"),
        "noise": scalar(1),
        "sigma": 0.1,
        "dt": 0.005,
        "intervals": 8,
        "t_end": 0.1,
    }
    cell, said = run(sweep | OF_EQUATION | {"stationary": True, "accuracy": 0.2}, tmp_path)
    assert cell.stationary_bias.notnull() and "exact mean square, on this mesh" in said


def ring(drift, start="sin(2*pi*x)", **more):
    return {
        "name": "mine",
        "boundary": "periodic",
        "fields": {"u": {"drift": drift, "initial": start}} | more,
    }


def spectrum(decay, **keys):
    return {"name": "mine", "g": 1, "covariance": "q_wiener", "decay": decay} | keys


FLUX = WHITE | {"conservative": True}


@pytest.mark.parametrize(
    ("model", "noise", "reason"),
    [
        (ring("u_xx + u_x^2/2"), WHITE, "undefined_product"),
        (ring("u_xx + u_x^2/2"), spectrum(1), "undefined_product"),
        (ring("u_xx + u_x^2/2"), spectrum(2), ""),
        (ring("u_xx + abs(u_x)"), WHITE, "undefined_product"),
        (ring("(1 + u^2)*u_xx"), WHITE, "undefined_product"),
        (ring("u_xx - u*u_x"), WHITE, ""),
        (ring("diff((1 + u^2)*u_x)"), WHITE, ""),
        (ring("-u_xx - u_xxxx - u_x^2/2"), WHITE, ""),
        (ring("-u_xx - u_xxxx - u_x^2/2"), FLUX, "undefined_product"),
        (ring("-diff(u^3*u_xxx + u_x/u)", 1), FLUX | {"g": "sqrt(2*u^3)"}, ""),
        (ring("laplace(u^2)", 1), WHITE, ""),
        (ring("-u_xxx - u*u_x"), WHITE, "rough_without_diffusion"),
        (ring("-u_xxx - u*u_x"), spectrum(2), ""),
        (ring("u_xx"), spectrum(1, g="u", interpretation="stratonovich"), "infinite_correction"),
        (ring("u_xx"), spectrum(1.5, g="u", interpretation="stratonovich"), ""),
        (
            ring("u_xx") | {"length": [1, 1]},
            spectrum(2, g="u", interpretation="stratonovich"),
            "infinite_correction",
        ),
        (ring("u_xx") | {"length": [1, 1]}, spectrum(1), "rough_without_diffusion"),
        (ring("u_xx"), WHITE | {"g": "u_x"}, "rough_transport"),
        (ring("v", v={"drift": "u_xx + u_x^2", "initial": 0}), spectrum(2, g={"v": 1}), ""),
    ],
)
def test_limits_by_counting_powers(model, noise, reason):
    sweep = load_sweep({"model": model, "noise": noise, "dt": 0.01, "intervals": 8})
    assert sweep.missing_limit((0,) * len(sweep.shape)).codes == reason


def test_an_equation_without_a_limit_gets_no_cell_and_a_thin_film_gets_errors(tmp_path):
    sweep = {"model": ring("u_xx + u_x^2/2"), "noise": WHITE, "sigma": 0.03, "dt": 0.001, "intervals": 16}
    cell, said = run(sweep | OF_EQUATION | {"t_end": 0.03, "paths": 32, "max_steps": 300}, tmp_path)
    assert cell.relative_error.isnull() and not cell.recommended and "no limit" in said
    sweep = {"model": ring("-diff(u^3*u_xxx + u_x/u)", 1) | {"length": 17.8}, "sigma": 0.0316, "dt": 0.01}
    sweep |= {
        "noise": FLUX | {"g": "sqrt(2*u^3)"},
        "intervals": 16,
        "t_end": 0.5,
        "paths": 16,
        "max_steps": 1200,
    }
    cell, said = run(sweep | OF_EQUATION, tmp_path)
    assert cell.space_error.notnull() and "no limit" not in said


@pytest.mark.parametrize("intervals", [32, [8, 32]])
def test_the_step_that_is_named_after_a_near_miss_passes(intervals, tmp_path):
    sweep = {"model": one_field(), "noise": scalar(1), "sigma": 0.01, "intervals": intervals, "t_end": 0.1}
    sweep |= {"paths": 16, "reference": "equation", "accuracy": 0.01}
    cells, said = run(sweep | {"dt": [0.002, 0.004]}, tmp_path)
    assert not cells.recommended.any()
    dt = float(re.search(r"Refine dt to about (\S+)\. ", said)[1])
    assert run(sweep | {"dt": dt}, tmp_path)[0].recommended.any()


@pytest.mark.parametrize("kernel", ["1/(1 + r^2)", "(1 + r)^-0.5"])
def test_errors_against_the_mesh_need_no_finer_one(kernel, tmp_path):
    sweep = {"model": {"base": "ginzburg_landau", "length": [1, 1]}, "scheme": "theta_imex", "dt": 0.01}
    sweep |= {"noise": {"name": "cauchy", "g": "u", "kernel": kernel}, "intervals": 16, "t_end": 0.05}
    cell, _ = run(sweep | {"paths": 16, "max_steps": 5, "max_paths": 16}, tmp_path)
    assert 0 < cell.relative_error < 0.2
