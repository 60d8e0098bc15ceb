"""From a config alone to the stores, against answers found elsewhere."""

import re
from functools import partial

import numpy as np
import pytest
import yaml

from harness.cells import one_field
from harness.sweeps import ROOT, computed, from_file, in_turn, released, write_config
from spdesweep.analysis.exact_rates import exact_rates
from spdesweep.execution.workers import Workers
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_file, load_sweep

LINEAR = {"model": one_field("u"), "dx": "1/16", "steps": 200, "paths": 256}
# du = (Δu + u)dt + σu dW, from a separate dense solver: the last log_ms_gap, and the two exact rates.
SECOND_MOMENTS = [
    ("nodal", 1, "theta_maruyama", 1, 0.01, -34.37958, -16.84409, -17.58191),
    ("nodal", 3, "theta_maruyama", 0, 0.001, -4.04365, -16.87538, -16.81464),
    ("nodal", 1, "theta_maruyama", 0, 0.0025, 161.50639, 341.77176, -17.58191),
    ("white", 2, "theta_imex", 0.5, 0.002, -4.79880, -10.63036, -10.71973),
    ("q_wiener", 2, "theta_maruyama", 0.75, 0.005, -12.26533, -11.59183, -11.82629),
    ("scalar", 3, "theta_maruyama", 1, 0.002, -4.13375, -8.60151, -8.67587),
    ("scalar", 5, "theta_maruyama", 1, 0.002, 2.05630, 6.87361, 7.32413),
    ("scalar", 5, "theta_maruyama", 1, 0.2, -49.53162, -1.22096, 7.32413),
]


def through_a_file(sweep, directory):
    return from_file(write_config(directory, sweep), directory).squeeze()


@pytest.mark.parametrize("row", SECOND_MOMENTS, ids=range(1, 9))
def test_exact_second_moments(row, tmp_path):
    covariance, sigma, scheme, theta, dt, last, linear, semidiscrete = row
    keys = {"noise": {"name": "linear", "covariance": covariance}, "sigma": sigma, "scheme": scheme}
    cell = through_a_file(LINEAR | keys | {"theta": theta, "dt": dt}, tmp_path)
    assert abs(cell.log_ms_gap[-1] - last) < 3.5 * cell.log_ms_gap_se[-1] < (5 if sigma == 5 else 1.5)
    np.testing.assert_allclose([cell.linear_rate, cell.semidiscrete_rate], [linear, semidiscrete], atol=2e-5)
    assert cell.verdict == ("contractive" if linear < 0 else "non_contractive")
    assert cell.scheme_effect == (
        "" if linear * semidiscrete > 0 else "destroys" if linear > 0 else "invents"
    )


FURTHER_SCHEMES = [
    ("theta_milstein", "scalar", 3, 1, 0.05, -59.26473, -5.85716),
    ("theta_milstein", "white", 2, 0.5, 0.01, -15.59917, -7.54534),
    ("split_step", "scalar", 3, 1, 0.05, -72.76423, -7.20711),
    ("split_step", "q_wiener", 2, 0.75, 0.02, -44.39985, -10.94151),
    ("split_step", "nodal", 1, 0.25, 0.005, 76.59931, 84.48166),
    ("exponential_euler", "scalar", 3, 1, 0.05, -105.54353, -10.48504),
    ("exponential_euler", "white", 2, 1, 0.01, -23.78695, -11.57330),
    ("heun", "scalar", 2, 1, 0.001, -3.42362, -13.65234),
    ("heun", "scalar stratonovich", 2, 1, 0.001, -2.62524, -9.66044),
]


@pytest.mark.parametrize("row", FURTHER_SCHEMES, ids=lambda row: "-".join(row[:2]))
def test_exact_second_moments_of_further_schemes(row, tmp_path):
    scheme, law, sigma, theta, dt, last, linear = row
    noise = {"name": "linear", **dict(zip(("covariance", "interpretation"), law.split(), strict=False))}
    keys = {
        "noise": noise,
        "sigma": sigma,
        "scheme": scheme,
        "theta": theta,
        "dt": dt,
        "paths": 16_384 if sigma == 3 else 2048,
    }
    cell = through_a_file(LINEAR | keys, tmp_path)
    assert abs(cell.log_ms_gap[-1] - last) < 4 * cell.log_ms_gap_se[-1] < 1.5
    assert cell.linear_rate == pytest.approx(linear, abs=2e-5)
    assert cell.verdict == ("contractive" if linear < 0 else "non_contractive")
    assert cell.alpha.isnull() and cell.gamma.isnull() and "do not cover" in cell.theory_note.item()
    assert not cell.sharp_factor < np.exp(linear * dt) - 1e-6


@pytest.mark.parametrize(("intervals", "exact"), [(16, 0.336087), (32, 0.344244)])
def test_lord_powell_and_shardlow(intervals, exact, tmp_path):
    sweep = {"model": one_field(0, [0], diffusion=0.1), "noise": {"name": "additive", "covariance": "white"}}
    sweep |= {
        "sigma": [1, 1.03],
        "theta": 1,
        "dt": 0.4 / intervals**2,
        "dx": 1 / intervals,
        "t_end": 0.1,
        "paths": 10_000,
    }
    last = through_a_file(sweep, tmp_path).ms_state.dropna("sample").isel(sample=-1)
    # ‖U‖² is a sum of squared Gaussian modes, with these variances.
    rates = 0.2 * (np.pi * np.arange(1, intervals)) ** 2
    error = np.sqrt(2 * np.sum((np.expm1(-0.1 * rates) / rates) ** 2) / 10_000)
    assert abs(last.sel(sigma=1) - exact) < 3.5 * error < abs(last.sel(sigma=1.03) - exact)


def test_highams_first_case(tmp_path):
    sweep = {
        "model": one_field("-3*u", [1, 0], diffusion=0),
        "noise": "linear",
        "sigma": "sqrt(3)",
        "theta": 0,
    }
    found = through_a_file(sweep | {"dt": [0.25, 0.5, 1], "dx": 0.5, "steps": 200, "paths": 1000}, tmp_path)
    exact = np.log([0.8125, 1.75, 7]) / found["dt"].values
    np.testing.assert_allclose(found.linear_rate, exact)
    assert (abs(found.rate - exact) < 3.5 * found.rate_se).all()
    assert found.verdict.values.tolist() == ["contractive", "non_contractive", "non_contractive"]


def test_refinement_finds_the_critical_steps(tmp_path):
    keys = {"model": one_field("u", ["sin(pi*x)", "0.05*randn"]), "noise": "additive", "theta": [0, 0.25]}
    sweep = LINEAR | keys | {"dt": [1e-4, 1e-3, 1e-2, 1e-1], "steps": 500, "refine": 0.01}
    found = through_a_file(sweep, tmp_path)
    for end in (found.dt_safe, found.dt_unsafe):
        np.testing.assert_allclose(end, [0.00197402, 0.00394804], rtol=0.03)
    assert (found.dt_unsafe <= 1.01 * found.dt_safe).all()
    assert found.sizes["dt"] + found.sizes["probe"] < np.log(10) / np.log(1.01) / 5
    records = set(tmp_path.glob("sweep/records/*"))
    assert through_a_file(sweep, tmp_path).dt_safe.equals(found.dt_safe)
    assert set(tmp_path.glob("sweep/records/*")) == records != set()


@pytest.mark.slow
def test_the_sharp_bound_on_the_default_grid(tmp_path):
    spec = load_file(ROOT / "config/config.yaml").sweeps["quickstart"].spec.model_dump(exclude_none=True)
    keys = {"model": "ginzburg_landau", "noise": ["additive", "linear"], "dx": [1 / 8, 1 / 16]}
    found = computed(spec | keys, tmp_path)
    proven, contracts = found.sharp_global & (found.sharp_factor < 1), found.verdict == "contractive"
    assert proven.any() and not (proven & found.verdict.isin(["non_contractive", "diverged"])).any()
    maruyama = {"scheme": "theta_maruyama"}
    assert (
        ((found.sharp_factor < 1) & contracts).sel(maruyama).sum() >= 0.9 * contracts.sel(maruyama).sum() > 0
    )

    # The paper's inequalities are given the right constants.
    cell, a = found.sel(theta=1, dt=0.1, dx=1 / 8).squeeze(), 256 * np.sin(7 * np.pi / 16) ** 2
    added, multiplied = (cell.sel(noise=noise, **maruyama) for noise in ("additive", "linear"))
    imex = cell.sel(noise="linear", scheme="theta_imex")
    np.testing.assert_allclose(added.alpha, 1 / (1 - 0.1 * (a + added.m2)) ** 2)
    np.testing.assert_allclose(multiplied.alpha, 1.1 / (1 - 0.1 * (a + multiplied.m1)) ** 2)
    np.testing.assert_allclose(multiplied.gamma, 1.1 / (1 - 0.2 * (a + 1)))
    np.testing.assert_allclose(imex.alpha, ((1 + 0.1 * imex.m1) ** 2 + 0.1) / (1 - 0.1 * a) ** 2)
    np.testing.assert_allclose(imex.alpha_star, 2 * (a + 1) + 1)
    assert imex.gamma.isnull() and not cell.alpha_valid.any() and found.alpha_valid.sel(dt=1e-5).all()


EXAMPLES = {
    "nagumo": lambda v: (
        (v.sel(theta=1) == "contractive").all() and (v.sel(theta=0, dt=0.1) == "diverged").all()
    ),
    "fitzhugh_nagumo": lambda v: (v.sel(theta=1) == "contractive").all(),
    "cahn_hilliard_neumann": lambda v: (v[0] == "contractive").all() and (v[1] == "non_contractive").all(),
    "dib_turing": lambda v: (v == "inconclusive").all(),
    "stochastic_heat": lambda v: (v.sel(theta=1) == "contractive").all(),
}
EXAMPLES |= {
    "schemes": lambda v: (
        (v.sel(scheme=["backward_euler", "tamed_imex", "tamed_exponential"]) == "contractive").all()
        and (v.sel(scheme=["semi_implicit_euler", "exponential_euler"], dt=0.1) == "diverged").all()
    ),
    "burgers": lambda v: (v.isel(dt=0) == "contractive").all() and (v == "diverged").any(),
    "driven_rod": lambda v: (v.sel(scheme="crank_nicolson") == "contractive").all(),
    "schnakenberg": lambda v: (
        (v.sel(param_d=5).isel(dt=0) == "contractive").all() and (v.sel(param_d=40) != "contractive").all()
    ),
    "dean_kawasaki": lambda v: (v.sel(scheme="crank_nicolson") == "contractive").all(),
    "dib_square": lambda v: (
        (v.sel(param_C=10, dt=4e-3) == "contractive").all()
        and (v.sel(param_C=3) != "contractive").all()
        and (v.sel(param_C=3, dt=0.032) == "diverged").all()
    ),
    "cahn_hilliard_square": lambda v: ((v == "diverged") == (v["dt"] > 1e-3)).all(),
    "complex_ginzburg_landau": lambda v: (
        (v.sel(param_mu=-0.2, dt=0.02) == "contractive").all()
        and (v.sel(param_mu=1) != "contractive").all()
        and (v.sel(scheme="euler_maruyama", dt=0.1) == "diverged").all()
    ),
    "reaction_network": lambda v: (v.sel(scheme="backward_euler") == "contractive").all(),
    "kuramoto_sivashinsky": lambda v: (v == "non_contractive").all(),
    "accuracy": lambda v: (v.sel(scheme="theta_milstein") == "contractive").all(),
}


def falls(values):
    return (np.diff(values) < 0).all()


def the_droplet_shrinks(found):
    area, energy = (found.observed.sel(observable=name).dropna("sample") for name in ("area", "energy"))
    return (abs(area[:, 0] / (np.pi * 0.35**2) - 1) < 0.15).all() and falls(area) and falls(energy)


# These examples are about their studies.
STUDIES = {
    "discretisations": lambda found: falls(
        found.space_error.sel(model=["differences", "elements", "spectral"])
    ),
    "own_scheme": lambda found: falls(found.strong_error.sel(scheme=["crank_nicolson", "derivative-free"])),
    "splitting": lambda found: (abs(found.strong_order.isel(dx=0) - 1) < 0.3).all(),
    # Amari's bump has the height 2·sin(a), where sin(2a) is the threshold.
    "neural_field": lambda found: (abs(found.observed_final.sel(observable="height") - 1.932) < 0.03).all(),
    "vorticity": lambda found: 22**2 < np.divide(*found.observed_final.values[::-1]) < 28**2,
    "droplet": the_droplet_shrinks,
    "axon": lambda found: (
        abs(found.observed_final.sel(observable="arrived") - [0.987, 0.879, 0.650, 0.259]) < 0.04
    ).all(),
}
# A text is run on fewer cells where all of them would take minutes.
SMALLER = {
    "accuracy": {"dt": "1/16"},
    "vorticity": {"t_end": 1},
    "own_scheme": {"dt": "1/16"},
    "splitting": {"intervals": [16, 64], "paths": 32},
    "discretisations": {"dt": "1/8", "intervals": 12},
    "droplet": {"dt": "1/8", "intervals": 8, "t_end": 0.5},
    "kuramoto_sivashinsky": {"dt": 0.1, "lyapunov": "false"},
    "dib_turing": {"dt": 4e-3, "theta": 1},
    "dib_square": {"intervals": 16, "dt": [4e-3, 0.032], "max_steps": 3000},
    "cahn_hilliard_square": {"intervals": 32, "dt": [4e-4, 3.2e-3], "max_steps": 750},
}
NAMES = sorted(path.stem for path in ROOT.glob("config/examples/*"))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_example_as_it_is_and_as_it_was_released(name, tmp_path):
    path = f"config/examples/{name}.yaml"
    texts = [(ROOT / path).read_text(), *released(path)]
    for key, value in SMALLER.get(name, {}).items():
        texts = [re.sub(rf"(?m)^( *{key}): .*", rf"\1: {value}", text) for text in texts]
    for text in {str(yaml.safe_load(text)): text for text in texts}.values():
        (tmp_path / "example.yaml").write_text(text)
        found = from_file(tmp_path / "example.yaml", tmp_path)
        assert STUDIES[name](found.squeeze()) if name in STUDIES else EXAMPLES[name](found.verdict)


def test_exact_rates_do_not_depend_on_how_they_are_shared_out(tmp_path):
    sweep, folder = (
        load_sweep(LINEAR | {"noise": "linear", "theta": [0, 1], "dt": [1e-3, 1e-2, 1e-1]}),
        Folder(tmp_path),
    )
    folder.work.mkdir()
    with Workers(2, least_seconds=0) as workers:
        shared, alone = exact_rates(sweep, partial(workers.map, folder)), exact_rates(sweep, in_turn)
        assert workers.connection.threads() == 2
    assert np.isfinite(alone["linear_rate"]).all()
    np.testing.assert_equal(shared, alone)
