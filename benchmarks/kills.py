"""Kill runs at seeded random moments, give the plain command again, and compare with an undisturbed run.

python -m benchmarks.kills [--trials 24]
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import xarray as xr

import spdesweep
from spdesweep.config.loading import load_sweep
from spdesweep.sweep.records import load_arrays
from tests.sweeps import MEDIUM, SPDESWEEP, assert_same_numbers, command, write_config

# For each phase: the rule, and the seconds into it within which the kill falls. In a simulation they
# count from when a random share of the cells is recorded, so that a fast machine has not yet finished.
PHASES = {
    "planning": ("plan", 0.3, 1.2),
    "simulation": ("simulate", 0.0, 0.3),
    "extension": ("plan", 0.5, 1.8),
    "follow-ups": ("simulate", 0.0, 0.5),
    "drawing": ("figures", 0.5, 3.0),
    "aggregation": ("aggregate", 1.0, 4.0),
}
TRIALS = [
    *((victim, phase) for victim in ("group", "snakemake") for phase in PHASES),
    *((victim, phase) for victim in ("worker", "ctrl-c") for phase in ("simulation", "follow-ups")),
]
NARROWER = MEDIUM | {"theta": {"from": 0, "to": 1, "count": 11}, "dt": [1e-4, 1e-1]}
CELLS = load_sweep(MEDIUM).size
RUN = [*SPDESWEEP, "run", "config.json", "--cores", "2", "--verbose"]


def undisturbed(sweep: dict, directory: Path) -> xr.Dataset:
    write_config(directory, sweep)
    command(*RUN, cwd=directory)
    return spdesweep.open_sweep(directory / "results" / sweep["name"])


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


def disturbed(directory: Path, victim: str, phase: str, seed: int) -> tuple[xr.Dataset, int]:
    """The result after a kill and a rerun, and how many cells were in the store at the kill."""
    rule, earliest, latest = PHASES[phase]
    write_config(directory, MEDIUM)
    folder, log = directory / "results" / MEDIUM["name"], directory / "killed.log"
    with log.open("w") as output:
        run = subprocess.Popen(RUN, cwd=directory, stdout=output, stderr=output, start_new_session=True)
    while f"rule {rule}:" not in log.read_text():
        assert run.poll() is None, log.read_text()
        time.sleep(0.02)
    generator = random.Random(seed)
    share = generator.uniform(0.01, 0.6) if phase == "simulation" else 0
    while share and run.poll() is None and _share_recorded(folder) < share:
        time.sleep(0.05)
    while phase == "follow-ups" and run.poll() is None and not any(folder.glob("records/follow_up*")):
        time.sleep(0.05)
    time.sleep(generator.uniform(earliest, latest))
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2 * len(TRIALS))
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        expected = undisturbed(MEDIUM, root / "whole")
        undisturbed(NARROWER, root / "narrower")
        for seed in range(parser.parse_args().trials):
            (victim, phase), directory = TRIALS[seed % len(TRIALS)], root / str(seed)
            if phase == "extension":
                shutil.copytree(root / "narrower", directory)
            found, kept = disturbed(directory, victim, phase, seed)
            assert_same_numbers(found, expected)
            print(f"{seed}: {victim} during {phase}, with {kept} cells in the store: identical", flush=True)


if __name__ == "__main__":
    main()
