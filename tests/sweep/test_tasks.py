from functools import partial

import numpy as np
import pytest

from harness.sweeps import SMALL, assert_same_numbers, computed
from spdesweep.api import open_sweep
from spdesweep.execution.workers import Workers
from spdesweep.experiments.contractivity.window import WindowBatch
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_sweep
from spdesweep.sweep.shards import Shard
from spdesweep.sweep.tasks import CellRef, Work, cut, seconds_of
from spdesweep.workflow.aggregate import aggregate
from spdesweep.workflow.collect import collect
from spdesweep.workflow.plan import plan
from spdesweep.workflow.simulate import confirm, refine, simulate, study


def test_tasks_cover_the_work_once_and_share_out_evenly():
    seconds = np.random.default_rng(0).lognormal(-2, 1, 5000)
    works = [Work(CellRef((index,)), WindowBatch(0), str(index), cost) for index, cost in enumerate(seconds)]
    tasks = cut(works, 4)
    assert len(tasks) < len(works) / 10
    assert seconds_of(tasks[-1]) < 1 < 5 < seconds_of(tasks[0]) <= 40
    shares = [Shard(number, 4).works(works) for number in range(1, 5)]
    assert sorted(work for share in shares for work in share) == sorted(works)
    assert max(map(seconds_of, shares)) < 1.05 * min(map(seconds_of, shares))


@pytest.mark.slow
def test_the_studies_of_one_problem_are_shared_among_shards_and_leave_nothing_to_do(tmp_path):
    keys = {
        "noise": "additive",
        "theta": [0.5, 1],
        "dt": [0.02, 0.1],
        "dx": 0.25,
        "steps": None,
        "t_end": 0.2,
    }
    sweep = load_sweep(SMALL | keys | {"accuracy": 0.2, "stationary": True, "max_steps": 2000})
    folder, workers, shards = (
        Folder(tmp_path / "small"),
        Workers(least_seconds=np.inf),
        [Shard(1, 2), Shard(2, 2)],
    )
    planned = plan(sweep, folder)
    for rule in (partial(simulate, planned=planned), refine, study, confirm):
        for shard in shards:
            before = set(folder.records.glob("*"))
            rule(sweep, folder, workers, shard=shard)
            assert rule is not study or set(folder.records.glob("*")) > before
    collect(sweep, folder)
    aggregate(sweep, folder, workers)
    assert folder.failures() == []
    assert_same_numbers(open_sweep(folder.path), computed(sweep, tmp_path / "whole"))
