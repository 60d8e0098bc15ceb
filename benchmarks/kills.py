"""Kill runs at seeded random moments, give the plain command again, and compare with an undisturbed run.

python -m benchmarks.kills [--trials 100] [--first 0]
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

# For each phase: the file under the results that shows its start, and the seconds from then within which
# the kill falls. A simulation's count from when a random share of the cells is recorded.
PHASES = {
    "planning": ("logs/simulate*", 0.1),
    "simulation": ("records/batch*", 0.2),
    "extension": ("logs/simulate*", 0.4),
    "follow-ups": ("records/follow_up*", 0.3),
    "aggregation": (".work/ready/aggregated", 0.4),
    "drawing": (".work/ready/drawn", 0.6),
    "delivery": ("logs/aggregate.log", 0.3),
    "two shards": (".work/markers/*/plan.npz", 6.0),
}
TRIALS = [
    *((victim, phase) for victim in ("group", "snakemake") for phase in PHASES),
    *((victim, phase) for victim in ("worker", "ctrl-c") for phase in ("simulation", "follow-ups")),
    ("ctrl-c", "drawing"),
]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        expected = undisturbed(MEDIUM, root / "whole")
        outputs = published(root / "whole" / "results" / MEDIUM["name"])
        undisturbed(NARROWER, root / "narrower")
        for seed in range(arguments.first, arguments.first + arguments.trials):
            (victim, phase), directory = TRIALS[seed % len(TRIALS)], root / str(seed)
            if phase == "extension":
                shutil.copytree(root / "narrower", directory)
            found, kept = disturbed(directory, victim, phase, seed)
            assert_same_numbers(found, expected)
            assert published(directory / "results" / MEDIUM["name"]) == outputs
            print(f"{seed}: {victim} during {phase}, with {kept} cells in the store: identical", flush=True)


if __name__ == "__main__":
    main()
