import numpy as np

from spdesweep.config.loading import load_sweep
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.plan import prepare
from spdesweep.sweep.store import Store
from spdesweep.sweep.tasks import grid_tasks, share_of
from tests.sweeps import MEDIUM


def test_tasks_cover_the_cells_once_and_share_out_evenly(tmp_path):
    sweep, folder = load_sweep(MEDIUM | {"steps": 20_000}), Folder(tmp_path / "sweep")
    pending = prepare(sweep, folder)
    tasks = grid_tasks(sweep, Store(folder.store), pending, 4)
    assert sorted(entry.place for task in tasks for entry in task.entries) == list(np.ndindex(sweep.shape))
    assert len(tasks) < sweep.size / 3
    assert tasks[-1].seconds < 1 < 5 < tasks[0].seconds <= 40
    loads = [sum(task.seconds for task in share_of(tasks, shard, 4)) for shard in range(4)]
    assert max(loads) < 1.05 * min(loads)
