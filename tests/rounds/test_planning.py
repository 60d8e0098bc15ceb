"""The planners, driven by hand: one piece of work at a time, in any order."""

import numpy as np
import pytest

from harness.cells import one_field
from spdesweep.execution.worker import TaskContext, run_task
from spdesweep.experiments.contractivity.findings import Reason
from spdesweep.model.cell import Failure
from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.rounds.brackets import Bisection, grid_brackets
from spdesweep.store.folder import Folder
from spdesweep.store.results import Results
from spdesweep.sweep.loading import load_sweep
from spdesweep.workflow.plan import plan

# Explicit Euler is stable up to 2/(λ − 1), where λ = 64·sin²(3π/8) is the largest eigenvalue.
LIMIT = 2 / (64 * np.sin(3 * np.pi / 8) ** 2 - 1)
SWEEP = {
    "model": one_field("u", ["sin(pi*x)", "0.05*randn"]),
    "noise": "additive",
    "scheme": "euler_maruyama",
    "dt": [1 / 64, 1 / 32, 1 / 16],
    "dx": 1 / 4,
    "t_end": 0.5,
    "paths": 16,
    "refine": 0.02,
    "accuracy": "30%",
}
PLACES = [(0, 0, 0, 0, 0, step, 0) for step in range(3)]


def planners(path):
    sweep = load_sweep(SWEEP)
    folder = Folder(path)
    plan(sweep, folder)
    return AdaptiveSweep(Results(sweep, folder))


def work_through(adaptive, pick, most=1000):
    """Do the piece of work that `pick` chooses from those asked for, and ask again. Return the keys."""
    context = TaskContext(adaptive.results.sweep.json, adaptive.results.folder)
    done = []
    while adaptive.lacking and len(done) < most:
        work = pick(adaptive.lacking)
        run_task(context, (work,), print)
        done.append(work.key)
        adaptive.read()
    return done


def conclusions(adaptive):
    findings = [adaptive.judge.finding(place) for place in PLACES]
    return repr(findings), adaptive.refinement.bisection((0,) * 6)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    adaptive = planners(tmp_path_factory.mktemp("rounds"))
    return adaptive, work_through(adaptive, lambda works: works[0])


def test_the_planners_end_with_every_stage_done_and_no_work_twice(finished):
    adaptive, done = finished
    assert len(done) == len(set(done)) > len(PLACES)
    assert not any(adaptive.pending().values()) and not adaptive.errors
    bracket = conclusions(adaptive)[1]
    assert bracket.safe < LIMIT < bracket.unsafe <= 1.02 * bracket.safe


def test_every_stage_is_pending_at_first(tmp_path):
    adaptive = planners(tmp_path)
    assert all(adaptive.pending().values())
    assert {adaptive.judge.finding(place).reason for place in PLACES} == {Reason.PENDING}


def test_the_order_of_the_work_changes_no_conclusion(finished, tmp_path):
    adaptive = planners(tmp_path)
    work_through(adaptive, lambda works: works[-1])
    assert conclusions(adaptive) == conclusions(finished[0])


def test_new_planners_go_on_where_the_old_ones_stopped(finished, tmp_path):
    before = work_through(planners(tmp_path), lambda works: works[0], most=len(finished[1]) // 2)
    adaptive = planners(tmp_path)
    after = work_through(adaptive, lambda works: works[0])
    assert sorted(before + after) == sorted(finished[1])
    assert conclusions(adaptive) == conclusions(finished[0])


def test_a_path_that_fails_in_a_study_decides_the_verdict_and_changes_no_other_planner(finished):
    adaptive = planners(finished[0].results.folder.path)
    followed = dict(adaptive.verdicts.findings)
    assert adaptive.judge.finding(PLACES[0]).reason.verdict == "contractive"
    adaptive.accuracy.note_failure(PLACES[0], Failure.BLEW_UP, step=7, paths=16)
    assert adaptive.judge.finding(PLACES[0])[:2] == (Reason.BLEW_UP, 7)
    assert adaptive.verdicts.findings == followed


@pytest.mark.parametrize(
    ("verdicts", "bracket"),
    [
        (["contractive", "inconclusive", "contractive"], (1, 2)),
        (["diverged", "contractive", "contractive"], (np.nan, 1)),
        (["contractive", "contractive", "contractive"], (4, np.nan)),
        (["contractive", "pending", "diverged"], (1, np.nan)),
    ],
)
def test_the_bracket_of_a_line(verdicts, bracket):
    np.testing.assert_equal(grid_brackets(np.array(verdicts), [1, 2, 4]), bracket)


def test_a_bisection_waits_for_each_verdict():
    bisection = Bisection(1.0, 4.0)
    known = {}
    while step := bisection.narrow(0.01, known.get):
        known[step] = "contractive" if step < np.pi else "diverged"
    assert bisection.safe < np.pi < bisection.unsafe <= 1.01 * bisection.safe
    assert bisection.tried == list(known.items()) and len(known) == 8
