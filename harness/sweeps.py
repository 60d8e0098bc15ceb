"""Whole sweeps: run through the commands or rule by rule, and compared."""

import json
import math
import subprocess
import sys
import zipfile
from pathlib import Path

import xarray as xr

from spdesweep.api import answer, open_sweep
from spdesweep.execution.workers import Workers
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_file, load_sweep
from spdesweep.workflow.in_process import compute
from spdesweep.workflow.plan import plan
from spdesweep.workflow.simulate import simulate

ROOT = Path(__file__).parent.parent
SPDESWEEP = [sys.executable, "-m", "spdesweep"]
SMALL = {
    "name": "small",
    "model": "ginzburg_landau",
    "noise": "linear",
    "theta": [0, 0.5, 1],
    "dt": [1e-3, 1e-2],
    "dx": 1 / 16,
    "steps": 100,
    "paths": 20,
}
# Some seconds of work in many tasks and two chunks, with resampling and with cells that diverge.
MEDIUM = SMALL | {
    "sigma": [1, 12],
    "theta": {"from": 0, "to": 1, "count": 21},
    "dt": {"from": 1e-4, "to": 1e-1, "count": 8, "spacing": "log"},
    "steps": 400,
    "paths": 150,
    "max_steps": 448,
    "max_paths": 150,
}
ON_LOOPBACK = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host", "127.0.0.1"]}


def released(name):
    """The texts of a file in the releases that had it."""
    archives = map(zipfile.ZipFile, sorted(ROOT.glob("tests/fixtures/release-*.zip")))
    return [archive.read(name).decode() for archive in archives if name in archive.namelist()]


def write_config(directory, sweep, **keys):
    directory.mkdir(parents=True, exist_ok=True)
    path = directory / "config.json"
    path.write_text(json.dumps({"sweeps": [sweep], **keys}))
    return path


def command(*arguments, cwd, succeeds=True, **options):
    ran = subprocess.run(
        [str(a) for a in arguments],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert (ran.returncode == 0) == succeeds, ran.stdout
    return ran.stdout


def computed(sweep, results, client=None):
    """Both stores, without figures, and in this process unless there is a client."""
    sweep = load_sweep(sweep) if isinstance(sweep, dict) else sweep
    folder = Folder(results / sweep.name)
    compute(sweep, folder, Workers(client=client, least_seconds=math.inf), Workers())
    return open_sweep(folder.path).load()


def from_file(path, results):
    (sweep,) = load_file(path).sweeps.values()
    return computed(sweep, results)


def said_of(dataset):
    """The printed answer as one line, as its sentences are wrapped."""
    return " ".join(answer(dataset).split())


def assert_same_numbers(a, b):
    xr.testing.assert_equal(*(dataset.drop_vars("cpu_seconds").load() for dataset in (a, b)))


def simulated(sweep, folder, workers):
    """The windows alone."""
    simulate(sweep, folder, workers, plan(sweep, folder))


def in_turn(function, calls, seconds):
    """Stands where the analysis would hand its calls to workers."""
    return [function(*arguments) for arguments in calls]
