"""What the workflow adds to the kernels: with 1 and 2 workers, for one cell, and for each task.

python -m benchmarks.overheads [--steps 500]
"""

import argparse
import compileall
import os
import resource
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil

import spdesweep
from harness.sweeps import MEDIUM, SPDESWEEP, command, computed, write_config
from spdesweep.config.schema import DaskSpec
from spdesweep.execution.cluster import connect
from spdesweep.execution.dispatch import run_tasks
from spdesweep.execution.progress import Progress
from spdesweep.execution.worker import TaskContext
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.store.folder import Folder
from spdesweep.store.results import Results
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.loading import load_sweep
from spdesweep.sweep.tasks import Task
from spdesweep.workflow.plan import plan

ONE_CELL = {
    "model": "ginzburg_landau",
    "noise": "linear",
    "theta": 1,
    "dt": 1e-3,
    "dx": 1 / 128,
    "steps": 500,
}
LONG = ONE_CELL | {
    "theta": {"from": 0.5, "to": 1, "count": 11},
    "dt": {"from": 1e-4, "to": 1e-1, "count": 10, "spacing": "log"},
    "paths": 4096,
}


def through_snakemake(sweep: dict, directory: Path, cores: int) -> tuple[float, float]:
    """Wall time, and the CPU time of all processes."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command(*SPDESWEEP, "run", write_config(directory, sweep), "--cores", cores, cwd=directory)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - started, sum(after[:2]) - sum(before[:2])


def task_costs(directory: Path) -> None:
    """Cells of one step leave only the cost of sending a task and of writing its result."""
    sweep = load_sweep(ONE_CELL | {"steps": 1, "paths": 1, "sigma": {"from": 0, "to": 1, "count": 300}})
    folder = Folder(directory / "tasks")
    planned = plan(sweep, folder)
    tasks = [(work,) for work in WindowPlanner(Results(sweep, folder), Costs(sweep), planned).all_works()]

    def run(tasks: list[Task]) -> None:
        progress = Progress(SimpleNamespace(label="tasks", done=0, total=1, take=lambda *_: None), tasks)
        run_tasks(TaskContext(sweep.json, folder), tasks, progress, connection, 1)

    with connect(DaskSpec.model_validate({}), 1, folder.work) as connection:
        run(tasks[:50])
        before, started = sum(psutil.Process().cpu_times()[:2]), time.perf_counter()
        run(tasks[50:])
        wall, cpu = time.perf_counter() - started, sum(psutil.Process().cpu_times()[:2]) - before
    print(f"a task: {wall / 0.25:.0f} ms on its worker, {cpu / 0.25:.1f} ms of CPU in scheduler and client")


def sync_cost(directory: Path) -> None:
    """The time that one process spends in fsync, beside the time of its whole run."""
    waits, fsync = [], os.fsync

    def timed(descriptor: int) -> None:
        started = time.perf_counter()
        fsync(descriptor)
        waits.append(time.perf_counter() - started)

    started = time.perf_counter()
    with mock.patch("os.fsync", timed):
        computed(MEDIUM, directory)
    print(f"syncing: {len(waits)} calls, {sum(waits) / (time.perf_counter() - started):.1%} of a run")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=LONG["steps"], help="of the sweep on 1 and 2 workers")
    long = LONG | vars(parser.parse_args())
    # As any install but an editable one does.
    compileall.compile_dir(Path(spdesweep.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        spdesweep.run(ONE_CELL | {"seed": 1}, root / "warm")
        started = time.perf_counter()
        spdesweep.run(ONE_CELL, root / "python")
        from_python = time.perf_counter() - started
        wall, _ = through_snakemake(ONE_CELL, root / "one", 2)
        print(
            f"one cell: {wall:.1f} s through Snakemake, {from_python:.1f} s through spdesweep.run", flush=True
        )
        task_costs(root)
        sync_cost(root / "synced")
        walls = []
        for cores in (1, 2):
            wall, cpu = through_snakemake(long, root / f"long{cores}", cores)
            kernels = float(spdesweep.open_sweep(root / f"long{cores}/results/sweep").cpu_seconds.sum())
            print(
                f"{cores} workers: {wall:.0f} s, {kernels:.0f} CPU s in kernels, {kernels / cpu:.0%} of all"
            )
            walls.append(wall)
        print(f"2 workers are {walls[0] / walls[1]:.2f} times as fast as 1")


if __name__ == "__main__":
    main()
