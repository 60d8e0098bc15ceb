"""Invariant measures against closed forms, and against a transfer operator's values."""

import numpy as np
import pytest
from scipy.stats import norm

from harness.calibration.stationary import calibrate
from harness.cells import cell_of, one_field
from harness.sweeps import computed
from spdesweep.experiments.stationary.average import ErgodicAverage
from spdesweep.experiments.stationary.average_run import ErgodicAverageRun
from spdesweep.schemes import SCHEMES
from tests import reference

HEAT = {"model": one_field(0, [0]), "noise": {"name": "additive", "covariance": "white"}, "dx": 1 / 16}
HEAT |= {"stationary": True, "dt": 0.01}
PUBLISHED = [
    ("theta_maruyama", 1, 0.01, 0.068293),
    ("theta_maruyama", 0.5, 0.01, 0.083008),
    ("theta_maruyama", 0.75, 0.002, 0.079962),
    ("theta_maruyama", 0, 0.001, 0.088353),
    ("exponential_euler", 1, 0.01, 0.057278),
    ("split_step", 1, 0.01, 0.218293),
]


@pytest.mark.parametrize(("scheme", "theta", "dt", "exact"), PUBLISHED)
def test_the_heat_equation(scheme, theta, dt, exact, tmp_path):
    cell = computed(HEAT | {"scheme": scheme, "theta": theta, "dt": dt}, tmp_path).squeeze()
    assert abs(cell.stationary_ms - exact) < 4 * cell.stationary_ms_se < 0.02 * exact
    assert cell.stationary_ms / (1 + cell.stationary_bias) == pytest.approx(0.0830078, rel=1e-6)
    rate, modes = np.linalg.eigh(-reference.Mesh(16).matrix())
    variances = {
        "theta_maruyama": 1 / (2 * rate + (2 * theta - 1) * dt * rate**2),
        "exponential_euler": dt / np.expm1(2 * rate * dt),
        "split_step": dt / (1 - (1 + rate * dt) ** -2),
    }
    np.testing.assert_allclose(cell.reference_spectrum, 1 / (2 * rate), rtol=1e-6)
    np.testing.assert_allclose(cell.stationary_spectrum, variances[scheme], rtol=0.04)

    def distance(density, of_modes):
        """In L¹, from the mixture of the nodes' normal laws."""
        values, spread = cell.stationary_value.values, np.sqrt(16 * modes**2 @ of_modes)
        exact = norm.pdf(values[:, None], scale=spread).mean(axis=1)
        return abs(density.values - exact).sum() * (values[1] - values[0])

    assert (
        distance(cell.stationary_density, variances[scheme])
        < 0.015
        < distance(cell.stationary_density, 1.1 * variances[scheme])
    )
    assert distance(cell.reference_density, 1 / (2 * rate)) < 0.001


@pytest.mark.slow
def test_ginzburg_landau_has_a_simulated_reference(tmp_path):
    keys = {"model": "ginzburg_landau", "sigma": [1, 3], "scheme": "backward_euler"}
    found = computed(HEAT | keys, tmp_path).squeeze()
    bias = found.stationary_ms / [0.08699688, 0.68289436] - 1
    assert (abs(found.stationary_bias - bias) < 3 * found.stationary_bias_se).all()
    assert (found.stationary_bias_se < 0.01).all() and (found.stationary_bias < -0.15).all()


def test_conserved_mass_and_multiplicative_noise_have_exact_references(tmp_path):
    flux = {"name": "flux", "g": 1, "covariance": "white", "conservative": True}
    keys = {
        "model": one_field(0, [2], boundary="periodic"),
        "noise": flux,
        "dx": 1 / 32,
        "theta": 0.5,
        "dt": 1e-3,
    }
    cell = computed(HEAT | keys, tmp_path / "ring").squeeze()
    assert cell.stationary_ms / (1 + cell.stationary_bias) == pytest.approx(4 + 15.5)
    assert abs(cell.stationary_bias) < 4 * cell.stationary_bias_se < 0.02
    # dX = (2 − 2X)dt + X dW has mean 1 and E X² = 4/3.
    keys = {"model": one_field("2 - 2*u", [1], 0, boundary="periodic"), "noise": "linear", "dx": 1}
    cell = computed(HEAT | keys, tmp_path / "scalar").squeeze()
    assert cell.stationary_ms / (1 + cell.stationary_bias) == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"model": one_field(0, [0], boundary="neumann"), "max_steps": 5000}, "still growing"),
        ({"model": one_field("20*u")}, "neither contracts nor settles"),
        ({"model": one_field("sin(t)")}, "changes with t"),
        ({"dt": 1e-6, "max_steps": 2e5, "model": one_field(0, [0], 5)}, "raise max_steps"),
    ],
)
def test_no_measure_comes_with_its_reason(keys, note, tmp_path):
    cell = computed(HEAT | {"dx": 1 / 4} | keys, tmp_path).squeeze()
    assert cell.stationary_ms.isnull() and cell.stationary_bias.isnull() and note in cell.study_note.item()


def test_paths_that_die_out_have_a_point_mass(tmp_path):
    cell = computed(HEAT | {"model": "ginzburg_landau", "noise": "linear"}, tmp_path).squeeze()
    assert cell.stationary_ms == cell.stationary_bias == 0


def test_a_pause_changes_no_number():
    cell, average = cell_of(noise="additive"), ErgodicAverage(SCHEMES["theta_imex"], 1, 0.02, 40, 3, 300)
    runs = [ErgodicAverageRun(cell, average) for _ in range(2)]
    while not runs[0].is_over:
        saved, runs[1] = runs[1].checkpoint(), ErgodicAverageRun(cell, average)
        runs[1].restore(saved)
        for run in runs:
            run.advance()
    assert runs[0].measure.ms > 0
    np.testing.assert_equal(runs[0].records()[0], runs[1].records()[0])


@pytest.mark.slow
def test_calibration():
    table = calibrate(10)
    scores = (table.stationary_ms - table.exact) / table.stationary_ms_se
    assert (abs(scores) < 4).all() and 0.3 < scores.std() < 2
