"""Follow-ups: their limits, their reuse and their checkpoints."""

import re

import numpy as np
import pytest

from harness.cells import cell_of, concluded, followed, one_field
from harness.sweeps import SMALL, assert_same_numbers, computed, write_config
from spdesweep.cli import main
from spdesweep.execution import worker
from spdesweep.experiments.contractivity.follow_up import FollowUp
from spdesweep.experiments.contractivity.follow_up_run import FollowUpRun

SLOW = SMALL | {"theta": 1, "dt": [1e-5, 1e-2], "dx": 1 / 4}


@pytest.fixture
def works(monkeypatch):
    done, compute = [], worker._compute
    monkeypatch.setattr(worker, "_compute", lambda *given: (done.append(given[2]), compute(*given))[1])
    return done


def test_limits_equal_to_the_window_allow_no_follow_up(tmp_path, works):
    found = computed(SLOW | {"max_steps": 100, "max_paths": 20}, tmp_path).squeeze()
    assert found.verdict.values.tolist() == ["inconclusive", "contractive"]
    assert {work.experiment.kind for work in works} == {"batch", "equation"}
    assert (found.steps_used == 100).all() and found.follow_up_gap.isnull().all()


def test_the_limit_that_is_advised_decides_and_only_open_cells_run_again(tmp_path, works):
    first = computed(SLOW | {"max_steps": 2000}, tmp_path).squeeze()
    assert first.verdict.values.tolist() == ["inconclusive", "contractive"] and first.steps_used.max() <= 2000
    advised = SLOW | {
        "max_steps": int(re.search(r"about ([\d,]+)", first.advice.values[0])[1].replace(",", ""))
    }
    works.clear()
    second = computed(advised, tmp_path)
    assert (second.verdict == "contractive").all()
    assert [(work.experiment.kind, work.ref.place[5]) for work in works] == [("follow_up", 0)]
    assert_same_numbers(second, computed(advised, tmp_path / "fresh"))
    assert_same_numbers(computed(SLOW | {"max_steps": 2000}, tmp_path).squeeze(), first)


def test_the_curve_of_a_follow_up_is_stored(tmp_path):
    cell = computed(SLOW, tmp_path).isel(dt=0).squeeze()
    pair, seed = (cell.sel(leg=leg).dropna("sample", subset=["follow_up_gap"]) for leg in ("pair", "seed"))
    assert abs(pair.follow_up_gap[0] - cell.log_ms_gap[0]) < 0.02
    assert pair.follow_up_time[-1] == seed.follow_up_time[0]
    assert float(seed.follow_up_time[-1]) == pytest.approx(int(cell.steps_used) * 1e-5)


def test_paths_are_few_where_they_hardly_differ_and_many_where_they_do():
    keys = {"model": one_field("-2.5*u", [1, 0], diffusion=0), "dx": 0.5, "dt": 0.01, "steps": 5, "paths": 32}
    quiet, loud = (concluded(**keys, sigma=sigma) for sigma in (0.1, 2.15))
    assert quiet["verdict"] == loud["verdict"] == "contractive"
    assert quiet["paths_used"] == 16 < 256 <= loud["paths_used"]


def test_a_hopeless_cell_stops_early():
    assert concluded(dt=1e-9, dx=0.5)["steps_used"] < 30_000


def test_a_follow_up_resumes_from_any_checkpoint():
    cell, follow_up = cell_of(dt=2e-4, sigma=3), FollowUp(64, 100_000, 64)
    trial, legs = FollowUpRun(cell, follow_up), set()
    while not trial.is_over:
        checkpoint = {name: np.copy(value) for name, value in trial.checkpoint().items()}
        trial = FollowUpRun(cell, follow_up)
        trial.restore(checkpoint)
        trial.advance()
        legs.add(trial.leg)
    whole = followed(cell, follow_up)
    assert len(legs) == 2 and trial.outcome.finding == whole.finding
    np.testing.assert_array_equal(trial.outcome.curves, whole.curves)


def test_check_gives_the_likely_and_the_most_that_follow_ups_add(tmp_path, capsys):
    none = {"max_steps": 100, "max_paths": 20}
    # A nonlinear equation has references all the same.
    for keys, are_counted in (({}, True), (none, True), (none | {"model": one_field("u")}, False)):
        assert main(["check", str(write_config(tmp_path, SMALL | keys))]) == 0
        assert bool(re.search("Follow-ups: about .*, and at most", capsys.readouterr().out)) == are_counted
    assert main(["check", str(write_config(tmp_path, SMALL | {"max_steps": 99}))]) == 2
    assert "max_steps: 99 is less than steps. Give at least 100" in capsys.readouterr().err
