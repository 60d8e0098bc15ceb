"""The estimates of `spdesweep check` against the CPU time of each example, from an empty cache of kernels.

python -m benchmarks.estimates [--directory KEPT] [--processes 1] [example ...]
"""

import argparse
import math
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

from harness.sweeps import ROOT
from spdesweep.execution.workers import Workers
from spdesweep.store.folder import Folder
from spdesweep.sweep.estimates import estimates_of
from spdesweep.sweep.loading import load_file
from spdesweep.workflow.aggregate import aggregate
from spdesweep.workflow.collect import collect
from spdesweep.workflow.plan import plan
from spdesweep.workflow.simulate import refine, simulate, study

FACTOR = 2.5


def measure(results: Path, path: Path) -> dict[str, float]:
    (sweep,) = load_file(path).sweeps.values()
    folder, workers, found = Folder(results / sweep.name), Workers(least_seconds=math.inf), {}
    rules = {"windows": partial(simulate, planned=plan(sweep, folder)), "follow-ups": refine}
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        for name, rule in (rules | {"studies": study} if estimates_of(sweep).studies else rules).items():
            started = time.process_time()
            rule(sweep, folder, workers)
            found[name] = time.process_time() - started
    study(sweep, folder, workers)
    collect(sweep, folder)
    aggregate(sweep, folder, workers)
    stated = estimates_of(sweep)
    found |= {"windows, stated": stated.windows, "follow-ups, at most": stated.follow_ups.most}
    if stated.studies:
        found["studies, stated"] = sum(own.likely for own in stated.studies.values())
    print(f"{path.stem}: {', '.join(f'{name} {seconds:.1f}' for name, seconds in found.items())}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*")
    parser.add_argument("--directory", type=Path, help="an empty folder that keeps the results")
    parser.add_argument("--processes", type=int, default=1)
    given, examples = parser.parse_args(), ROOT / "config/examples"
    paths = [examples / f"{name}.yaml" for name in given.examples] or sorted(examples.glob("*.yaml"))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(given.processes, max_tasks_per_child=1) as pool,
    ):
        rows = pool.map(partial(measure, given.directory or Path(scratch)), paths)
        table = pd.DataFrame(list(rows), [path.stem for path in paths])
    ratios = pd.DataFrame(
        {name: table[f"{name}, stated"] / table[name] for name in table if f"{name}, stated" in table}
    )
    share = table["follow-ups"] / table["follow-ups, at most"]
    print(f"Stated over measured:\n{ratios.agg(['min', 'max']).round(2)}")
    print(f"Follow-ups take up to {share.max():.0%} of their stated most.")
    sys.exit(bool(ratios.max(axis=None) > FACTOR or ratios.min(axis=None) < 1 / FACTOR or share.max() > 1))


if __name__ == "__main__":
    main()
