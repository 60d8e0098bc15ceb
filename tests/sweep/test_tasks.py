import numpy as np

from spdesweep.sweep.tasks import Spot, Work, cut, seconds_of, share_of


def test_tasks_cover_the_work_once_and_share_out_evenly():
    seconds = np.random.default_rng(0).lognormal(-2, 1, 5000)
    works = [Work("batch", str(index), Spot((index,)), cost) for index, cost in enumerate(seconds)]
    tasks = cut(works, 4)
    assert len(tasks) < len(works) / 10
    assert seconds_of(tasks[-1]) < 1 < 5 < seconds_of(tasks[0]) <= 40
    shares = [[work for task in share_of(tasks, shard, 4) for work in task] for shard in range(4)]
    assert sorted(work for share in shares for work in share) == sorted(works)
    assert max(map(seconds_of, shares)) < 1.05 * min(map(seconds_of, shares))
