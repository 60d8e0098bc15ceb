"""Runs that are killed at a seeded moment and started again, and files that are harmed."""

import contextlib
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import psutil
import xarray as xr

import spdesweep
from spdesweep.store.records import load_arrays
from spdesweep.sweep.loading import load_sweep
from tests.sweeps import MEDIUM, SPDESWEEP, command, write_config

HARMS = {
    "delete": Path.unlink,
    "empty": lambda path: os.truncate(path, 0),
    "truncate": lambda path: os.truncate(path, path.stat().st_size // 2),
}

# For each phase: the file under the results that shows its start, and the seconds from then within which
# the kill falls. A simulation's count from when a random share of the cells is recorded.
PHASES = {
    "planning": ("logs/plan*", 0.1),
    "simulation": ("records/batch*", 0.2),
    "extension": ("logs/plan*", 0.4),
    "follow-ups": ("records/follow_up*", 0.3),
    "collection": ("logs/collect.log", 0.2),
    "aggregation": ("logs/aggregate.log", 1.5),
    "drawing": ("logs/figures.log", 2.0),
    "two shards": (".work/markers/*/plan.npz", 6.0),
}

NARROWER = MEDIUM | {"theta": {"from": 0, "to": 1, "count": 11}, "dt": [1e-4, 1e-1]}

CELLS = load_sweep(MEDIUM).size

RUN = [*SPDESWEEP, "run", "config.json", "--cores", "2", "--verbose"]


def undisturbed(sweep: dict, directory: Path) -> xr.Dataset:
    write_config(directory, sweep)
    command(*RUN, cwd=directory)
    return spdesweep.open_sweep(directory / "results" / sweep["name"])


def published(folder: Path) -> dict[Path, bytes]:
    files = [*folder.glob("*.csv"), folder / "report.html", *folder.glob("figures/*")]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def _share_recorded(folder: Path) -> float:
    keys = [load_arrays(path, ["key"]) for path in folder.glob("records/batch*")]
    return sum(len(found["key"]) for found in keys if found) / CELLS


def _kill(run: subprocess.Popen, victim: str) -> None:
    if victim == "snakemake":
        run.kill()
    elif victim != "worker":
        os.killpg(run.pid, signal.SIGKILL if victim == "group" else signal.SIGINT)
    while victim == "worker" and run.poll() is None:
        for child in psutil.Process(run.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                if "spawn_main" in " ".join(child.cmdline()):
                    return child.kill()
        time.sleep(0.1)
    assert victim != "worker", "the run ended before the kill"


def disturbed(directory: Path, victim: str, phase: str, seed: int) -> tuple[xr.Dataset, int]:
    """The result after a kill and a rerun, and how many cells were in the store at the kill."""
    sign, seconds = PHASES[phase]
    write_config(directory, MEDIUM)
    folder, log = directory / "results" / MEDIUM["name"], directory / "killed.log"
    earlier, options = set(folder.glob(sign)), ["--set-scatter", "shards=2"] * (phase == "two shards")
    with log.open("w") as sink:
        run = subprocess.Popen(RUN + options, cwd=directory, stdout=sink, stderr=sink, start_new_session=True)
    generator = random.Random(seed)
    share = generator.uniform(0.01, 0.6) if phase == "simulation" else 0
    while set(folder.glob(sign)) <= earlier or (share and _share_recorded(folder) < share):
        assert run.poll() is None, log.read_text()
        time.sleep(0.01)
    time.sleep(generator.uniform(0, seconds))
    assert run.poll() is None, "the run ended before the kill"
    _kill(run, victim)
    run.wait()
    before = None
    with contextlib.suppress(spdesweep.SweepError, OSError):
        stored = spdesweep.open_sweep(folder)
        before = stored.cpu_seconds.where(stored.status.load() > 0).load()
    command(*RUN, cwd=directory)
    after = spdesweep.open_sweep(folder)
    if before is None:
        return after, 0
    assert (before.isnull() | (after.cpu_seconds == before)).all(), "a finished cell was computed again"
    return after, int(before.count())
