"""Top Lyapunov exponents against known ones."""

import numpy as np
import pytest

from harness.cells import cell_of, fields, finished, one_field, scalar
from harness.sweeps import computed
from spdesweep.experiments.lyapunov.exponent import LyapunovAverage
from spdesweep.schemes import SCHEMES

POINT = {"noise": "additive", "dx": 1, "dt": 0.01, "steps": 100, "lyapunov": True}


def assert_reference(cell, exact, precision):
    assert (abs(cell.reference_lyapunov - exact) < 4 * cell.reference_lyapunov_se).all()
    assert (cell.reference_lyapunov_se < precision).all()


def test_a_double_well(tmp_path):
    cells = computed(
        POINT | {"model": fields(u=("u - u^3", 1)), "sigma": [0.7, 1], "dt": [0.01, 0.5]}, tmp_path
    ).squeeze()
    exact = np.array([-1.49670, -1.68039])
    assert_reference(cells, exact, 0.04)
    assert (cells.lyapunov_se <= 0.01 * abs(cells.lyapunov)).all()
    assert (abs(cells.lyapunov[:, 0] / exact - 1) < 0.05).all() and (
        abs(cells.lyapunov[:, 1] / exact - 1) > 0.2
    ).all()


@pytest.mark.parametrize(("a", "sigma"), [(-1, 1), (0.25, 1), (3, 0.5)])
def test_geometric_brownian_motion(a, sigma, tmp_path):
    """The mean square of the second grows, and the third overflows long before its exponent is known."""
    keys = {"model": fields(u=(f"{a}*u", [1, 0])), "noise": scalar("u"), "sigma": sigma}
    assert_reference(computed(POINT | keys, tmp_path), a - sigma**2 / 2, 0.04 * abs(a - sigma**2 / 2))


def test_a_limit_cycle_is_neutral_and_a_long_implicit_step_is_not(tmp_path):
    model = fields(u=("u - 3*v - u*(u^2 + v^2)", 0.5), v=("v + 3*u - v*(u^2 + v^2)", 0))
    keys = {"model": model, "sigma": 0, "dt": [0.01, 0.5], "max_steps": 20_000}
    cells = computed(POINT | keys, tmp_path).squeeze()
    assert_reference(cells, 0, 0.01)
    np.testing.assert_allclose(cells.lyapunov, [0, -np.log(abs(1 - 0.5 * (1 + 3j))) / 0.5], atol=0.01)


@pytest.mark.parametrize("length", [1, [1, 0.5]], ids=["interval", "rectangle"])
def test_a_conserved_sum_is_left_out_and_stiff_modes_do_not_count(length, tmp_path):
    keys = {
        "model": one_field(0, ["cos(pi*x)"], boundary="neumann", length=length),
        "dx": 1 / 16,
        "theta": [0, 1],
    }
    cells, rate = computed(POINT | keys, tmp_path).squeeze(), (32 * np.sin(np.pi / 32)) ** 2
    assert_reference(cells, -rate, 0.1)
    assert abs(cells.lyapunov[1] + np.log1p(0.01 * rate) / 0.01) < 4 * cells.lyapunov_se[1] < 0.4
    unstable = np.log(0.01 * float(cells.norm_a[0, ...]) - 1) / 0.01
    assert cells.lyapunov[0] == pytest.approx(unstable, rel=0.02)


def test_a_cell_that_fails_has_no_exponent(tmp_path):
    cell = computed(POINT | {"model": fields(u=("u - u^3", 5)), "theta": 0, "dt": 1}, tmp_path).squeeze()
    assert cell.lyapunov.isnull() and "has failed" in cell.study_note.item()


def test_a_start_near_an_unstable_state_does_not_pass_for_the_long_run(tmp_path):
    keys = {"model": fields(u=("u - u^3", 1e-14)), "sigma": 0, "steps": 10}
    assert_reference(computed(POINT | keys, tmp_path), -2, 0.05)


@pytest.mark.parametrize(
    ("reaction", "note"), [("0", "every gap is a conserved sum"), ("-u - sign(u)", "jumps")]
)
def test_what_has_no_exponent_says_why(reaction, note, tmp_path):
    keys = {"model": fields(u=(reaction, 1)), "scheme": "theta_imex", "max_steps": 2000}
    cell = computed(POINT | keys, tmp_path)
    assert cell.reference_lyapunov.isnull() and note in cell.study_note.item()


def test_a_pause_changes_no_number():
    cell, average = cell_of(dx=0.25), LyapunovAverage(SCHEMES["theta_imex"], 1, 0.05, 10, 300)
    run = average.start(cell)
    while not run.is_over:
        saved, run = run.checkpoint(), average.start(cell)
        run.restore(saved)
        run.advance()
    assert run.records() == finished(average.start(cell))
