"""Follow-ups that start where a pilot run has ended, against exact rates and whole follow-ups."""

import numpy as np
import pytest

from harness.cells import cell_of, concluded, followed, one_field
from harness.sweeps import SMALL, assert_same_numbers, computed
from spdesweep.experiments.contractivity import warm_run
from spdesweep.experiments.contractivity.findings import Reason
from spdesweep.experiments.contractivity.follow_up import FollowUp
from spdesweep.experiments.contractivity.warm_start import may_start_warm

WARM = FollowUp(16, 100_000, 16, is_warm=True)
HEAT = {"model": one_field(0), "noise": {"name": "linear", "covariance": "scalar"}, "sigma": 0.3}


def slowest_eigenvalue(intervals):
    return (2 * intervals * np.sin(np.pi / (2 * intervals))) ** 2


@pytest.mark.parametrize(("theta", "dt"), [(0, 1e-4), (0.5, 1e-5), (1, 1e-3)])
def test_the_rate_is_that_of_the_slowest_mode(theta, dt):
    found = followed(cell_of(**HEAT, theta=theta, dt=dt, dx=1 / 16), WARM).finding
    z = dt * slowest_eigenvalue(16)
    exact = np.log(((1 - (1 - theta) * z) ** 2 + 0.09 * dt) / (1 + theta * z) ** 2)
    assert found.reason is Reason.FALLS_AFTER_PILOT
    assert abs(found.rate - exact) < 3 * found.rate_se < -exact / 2


@pytest.mark.parametrize("excess", [0.999, 1.0001, 1.001, 1.01, 1.2])
def test_the_cells_own_step_must_damp_the_fast_modes(excess):
    """The pilot contracts, and the slowest gap has no part in the mode that explicit Euler lets last."""
    largest = 4 * 32**2 - slowest_eigenvalue(32)
    cell = cell_of(**HEAT, theta=0, dt=2 * excess / largest, dx=1 / 32)
    assert may_start_warm(cell)
    expected = Reason.FALLS_AFTER_PILOT if excess < 1 else Reason.NEEDS_WHOLE_RUN
    assert followed(cell, WARM).finding.reason is expected


@pytest.mark.parametrize(
    "model",
    [
        one_field("12*u"),
        one_field("u - u^3", [0.5, -0.5], boundary="neumann"),
        one_field(0, [1, 0], boundary="neumann"),
    ],
    ids=["growth", "two wells", "conserved mass"],
)
def test_a_pilot_hides_no_gap_that_lasts(model):
    keys = {"model": model, "sigma": 0, "dt": 1e-3, "dx": 1 / 8}
    assert may_start_warm(cell_of(**keys))
    assert concluded(**keys)["verdict"] == "non_contractive"


def test_a_result_depends_neither_on_kept_pilots_nor_on_other_cells(tmp_path):
    alone = SMALL | {"theta": 1, "dt": 1e-4}
    among_others = computed(alone | {"theta": [0, 1], "dt": [5e-5, 1e-4]}, tmp_path / "many")
    warm_run._pilots.clear()
    found = computed(alone, tmp_path / "one")
    names = ["verdict", "long_rate", "long_rate_se", "steps_used", "follow_up_gap", "advice", "cpu_seconds"]
    assert "pilot" in found.advice.item()
    assert_same_numbers(found[names], among_others[names].sel(theta=[1], dt=[1e-4]))


def test_a_pilot_resumes_from_any_checkpoint():
    cell = cell_of(dt=1e-4, dx=1 / 8)
    whole = followed(cell, WARM).finding
    warm_run._pilots.clear()
    run, restarts = WARM.start(cell), 0
    while not run.is_over:
        if checkpoint := {name: np.copy(value) for name, value in run.checkpoint().items()}:
            run, restarts = WARM.start(cell), restarts + 1
            run.restore(checkpoint)
        run.advance()
    assert restarts > 1 and run.outcome.finding == whole and whole.reason is Reason.CONTRACTS_AFTER_PILOT
