"""BDF2, the accelerated exponential scheme and the positive splitting, against exact values."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from harness.cells import assert_agrees, cell_of, concluded, drive, fields, measured, one_field, scalar
from harness.sweeps import computed
from spdesweep.errors import ConfigError
from spdesweep.experiments.contractivity.window_run import WindowRun
from tests import reference

PUBLISHED = [
    ("bdf2", "scalar", 3, 0.05, -69.58008, -6.88566),
    ("bdf2", "white", 2, 0.01, -21.52521, -10.47664),
    ("positive_splitting", "scalar", 3, 0.05, -87.45188, -8.67587),
    ("positive_splitting", "white", 2, 0.01, -18.66617, -9.02120),
]


@pytest.mark.parametrize(("scheme", "covariance", "sigma", "dt", "last", "rate"), PUBLISHED)
def test_rates_and_gaps(tmp_path, scheme, covariance, sigma, dt, last, rate):
    keys = {"model": one_field("u"), "noise": {"name": "linear", "covariance": covariance}, "dx": 1 / 16}
    keys |= {"scheme": scheme, "sigma": sigma, "dt": dt, "steps": 200, "paths": 4000}
    found = computed(keys, tmp_path).squeeze()
    assert found.linear_rate == pytest.approx(rate, abs=1e-5)
    assert abs(found.log_ms_gap[-1] - last) < 4 * found.log_ms_gap_se[-1] < 2.5
    # With Y = 0 the state is the gap, and its mean square comes from the recursion.
    assert np.log(found.ms_state[-1]) == pytest.approx(last, abs=1e-5)
    assert (found.verdict, found.moments) == ("contractive", "bounded")
    assert found.alpha.isnull() and found.sharp_factor.isnull()


@pytest.mark.parametrize("space", ["differences", "spectral"])
def test_positive_splitting_path_by_path(space):
    model = fields(
        "neumann",
        u=("u*(1 - u - v) + sin(u)/2", ["1 + x", "0.1"], 0.1),
        v=("tanh(u*v) - v^1.5", ["x", "2 - x"], 1),
    )
    noise = {"g": {"u": "u/(1 + v)", "v": "log(1 + v)"}, "covariance": "q_wiener"}
    assert_agrees(model | {"space": space}, noise, scheme="positive_splitting", dt=0.02, sigma=0.5)


def test_positive_splitting_takes_its_limits_where_the_state_is_zero():
    model = one_field("sin(u) - u^1.5", ["max(x - 0.5, 0)", 0])
    first, last, *_ = drive(cell_of(model=model, scheme="positive_splitting", steps=3, paths=4, dt=0.01))
    assert (first[0] == 0).any() and (last[0] > 0).all() and (last[1] == 0).all()


@pytest.mark.parametrize(
    ("reaction", "g"), [("1 - u", "u"), ("-u", 1), ("-u*log(u)", "u"), ("-u", "sqrt(u)"), ("u_x", "u")]
)
def test_positive_splitting_is_refused_where_a_quotient_is_not_finite(reaction, g):
    with pytest.raises(ConfigError, match=r'takes .\(U\)/U, which is not finite where "u" is 0. These serve'):
        cell_of(
            model=one_field(reaction, [1, 2], boundary="neumann"),
            noise=scalar(g),
            scheme="positive_splitting",
        )


def test_positive_splitting_stays_positive_where_backward_euler_does_not(tmp_path):
    keys = {"model": one_field(0), "noise": {"name": "linear", "covariance": "white"}, "dx": 1 / 64}
    keys |= {
        "scheme": ["positive_splitting", "backward_euler"],
        "sigma": 3,
        "dt": [1 / 1024, 1 / 32],
        "steps": 40,
    }
    keys |= {
        "paths": 10_000,
        "max_steps": 40,
        "max_paths": 10_000,
        "observables": {"lost": "ever(minimum(u) < 0)"},
    }
    lost = computed(keys, tmp_path).observed.max("sample").squeeze()
    assert (lost.sel(scheme="positive_splitting") == 0).all()
    assert (lost.sel(scheme="backward_euler") > 0.1).all()


@pytest.mark.parametrize(
    ("growth", "dt", "verdict"),
    [
        pytest.param(-40, 0.05, "inconclusive", marks=pytest.mark.slow),
        (-40, 0.2, "inconclusive"),
        (-200, 0.05, "contractive"),
        (-100, 0.001, "contractive"),
    ],
)
def test_a_lognormal_factor_whose_tail_is_out_of_reach_is_not_taken_to_contract(growth, dt, verdict):
    # The mean square has the rate 2·growth + σ², and a typical path 2·growth − σ².
    keys = {"model": one_field(f"{growth}*u", diffusion=0), "noise": scalar("u"), "sigma": 10, "dt": dt}
    assert concluded(**keys, scheme="positive_splitting")["verdict"] == verdict


COVARIANCES = [
    {"covariance": "white"},
    {"covariance": "scalar"},
    {"covariance": "gaussian", "correlation_length": 0.2},
]


@pytest.mark.parametrize("law", COVARIANCES, ids=lambda law: law["covariance"])
@pytest.mark.parametrize("g", ["1", "1 + 2*x"])
def test_one_accelerated_step_has_the_covariance_of_the_equation(law, g):
    mesh, paths, dt = reference.Mesh(8), 40_000, 0.05
    keys = {
        "model": one_field(0, [0, 0]),
        "noise": {"name": "mine", "g": g} | law,
        "dx": 1 / 8,
        "paths": paths,
    }
    factor = reference.evaluate(g, {"x": mesh.x}) + 0 * mesh.x
    q = mesh.covariance(law["covariance"], correlation_length=law.get("correlation_length"))
    settled, decay = (
        solve_continuous_lyapunov(mesh.matrix(), -np.outer(factor, factor) * q),
        expm(dt * mesh.matrix()),
    )
    modes = np.linalg.eigh(exact := settled - decay @ settled @ decay.T)
    whitening = (modes.eigenvectors / np.sqrt(abs(modes.eigenvalues)))[
        :, modes.eigenvalues > 1e-9 * exact.max()
    ]

    def misfit(scheme):
        run = WindowRun(cell_of(**keys, scheme=scheme, dt=dt, steps=1), range(paths))
        run.advance_to(1)
        u = run.fields()[0, :, 0] @ whitening
        return abs(u.T @ u / paths - np.eye(u.shape[1])).max() / np.sqrt(2 / paths)

    assert misfit("accelerated_exponential") < 4 < 50 < misfit("exponential_euler")


@pytest.mark.parametrize("covariance", ["white", "scalar"])
def test_the_accelerated_scheme_is_exact_on_the_heat_equation(tmp_path, covariance):
    keys = {"model": one_field(0), "noise": {"name": "additive", "covariance": covariance}, "dx": 1 / 16}
    keys |= {"scheme": ["accelerated_exponential", "exponential_euler"], "dt": [0.025, 0.1], "t_end": 0.5}
    found = computed(keys | {"accuracy": 0.01, "stationary": True, "paths": 64}, tmp_path).squeeze()
    own, other = (found.sel(scheme=name) for name in keys["scheme"])
    assert (own.strong_error < 0.01 * other.strong_error).all()
    assert (own.strong_error <= 3 * own.strong_error_se).all()
    assert (abs(own.stationary_bias) < 4 * own.stationary_bias_se).all() and (
        other.stationary_bias < -0.1
    ).all()
    assert own.recommended.sel(dt=0.1)
    if covariance == "white":
        assert (abs(own.stationary_ms - 0.0830078) < 4 * own.stationary_ms_se).all()


def test_the_accelerated_scheme_needs_additive_noise():
    with pytest.raises(ConfigError, match="needs additive noise"):
        cell_of(scheme="accelerated_exponential")


@pytest.mark.parametrize("reaction", ["-u", "-u - u^3"])
def test_a_parasitic_root_is_found_although_the_start_hardly_excites_it(reaction):
    leapfrog = {"name": "leapfrog", "step": "U_new = U_old + 2*h*f(U) + g(U)*dW + g(U_old)*dW_old"}
    keys = {
        "model": fields(u=(reaction, [0.5, "0.05*randn"])),
        "sigma": 0,
        "dx": 1,
        "dt": 1e-3,
        "steps": 3000,
    }
    assert measured(**keys, scheme=leapfrog)["rate"] < -1.9
    assert concluded(**keys, scheme=leapfrog)["verdict"] != "contractive"
    assert concluded(**keys, scheme="bdf2")["verdict"] == "contractive"


def test_bdf2_has_order_two_and_the_exponent_of_its_root(tmp_path):
    keys = {"model": "ginzburg_landau", "noise": "additive", "sigma": 0, "scheme": "bdf2", "dx": 1 / 8}
    keys |= {"dt": [0.0025, 0.005, 0.01], "t_end": 0.4, "accuracy": 0.01, "lyapunov": True, "paths": 4}
    found = computed(keys, tmp_path).squeeze()
    assert found.strong_order == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(found.lyapunov, found.linear_rate / 2, rtol=1e-3)


@pytest.mark.parametrize("scheme", ["bdf2", "positive_splitting"])
def test_exact_errors_agree_with_sampled_ones(tmp_path, scheme):
    model = one_field("u", diffusion=0.2)
    keys = {"noise": {"name": "linear", "covariance": "white"}, "dx": 1 / 5, "scheme": scheme, "sigma": 0.45}
    keys |= {"dt": 0.125, "t_end": 1, "accuracy": 0.05, "paths": 4000}
    exact = computed(keys | {"model": model}, tmp_path / "exact").squeeze()
    model["fields"]["u"]["reaction"] = "u - 1e-12*u^3"
    sampled = computed(keys | {"model": model}, tmp_path / "sampled").squeeze()
    assert exact.strong_error_se < 1e-3 * sampled.strong_error_se < 1e-4 * exact.strong_error
    assert abs(exact.strong_error - sampled.strong_error) < 4 * sampled.strong_error_se
