"""Runs that are killed at a seeded moment and started again, and files that are harmed."""

import contextlib
import os
import random
import signal
import subprocess
import time
import warnings
from pathlib import Path

import psutil
import xarray as xr

import spdesweep
from harness.sweeps import MEDIUM, SPDESWEEP, command, write_config
from spdesweep.store.records import load_arrays
from spdesweep.sweep.loading import load_sweep

HARMS = {
    "delete": Path.unlink,
    "empty": lambda path: os.truncate(path, 0),
    "truncate": lambda path: os.truncate(path, path.stat().st_size // 2),
}


def flip(path: Path, bit: int) -> None:
    """Change one bit, as a faulty disk would: the file keeps its time."""
    content, before = bytearray(path.read_bytes()), path.stat()
    content[bit // 8] ^= 1 << bit % 8
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def flip_at_random(folder: Path, seed: int) -> Path:
    """Flip a seeded bit in a results folder: in the roots' metadata, other metadata, or any kind of file."""
    generator = random.Random(seed)
    kinds = ["*.zarr/zarr.json"] * 6 + ["*.zarr/*/**/zarr.json"] * 3 + ["*.zarr/**/c.*"] * 3
    kinds += [
        "*.zarr/internal/zarr.json",
        "sweep.zarr/[td][ht]*/c.*",
        "records/*",
        "records/*",
        ".work/**/*",
        "*.*",
        "*/*",
    ]
    files = [path for path in folder.glob(generator.choice(kinds)) if path.is_file() and path.stat().st_size]
    victim = generator.choice(sorted(files))
    size = victim.stat().st_size
    # The attributes are the start of a root's metadata, and a zip's directory is its end.
    parts = [(0, size), (0, min(size, 1500)) if victim.suffix == ".json" else (max(0, size - 600), size)]
    flip(victim, generator.randrange(*(8 * end for end in generator.choice(parts))))
    return victim


def outcome_of_opening(folder: Path, expected: xr.Dataset) -> str:
    """Open a damaged folder. Any exception but SweepError, and a wrong value in silence, fail the test."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = spdesweep.open_sweep(folder).load()
        except spdesweep.SweepError:
            return "error"
    if any("damaged" in str(warning.message) for warning in caught):
        return "warning"
    xr.testing.assert_identical(found, expected)
    return "true values"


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

# These go to the top process alone.
SIGNALS = {"kill": signal.SIGKILL, "term": signal.SIGTERM, "hup": signal.SIGHUP}
MOST_SECONDS_TO_STOP = 15
CELLS = load_sweep(MEDIUM).size

RUN = [*SPDESWEEP, "run", "config.json", "--cores", "2", "--verbose"]


def undisturbed(sweep: dict, directory: Path) -> xr.Dataset:
    write_config(directory, sweep)
    command(*RUN, cwd=directory)
    return spdesweep.open_sweep(directory / "results" / sweep["name"])


def published(folder: Path) -> dict[Path, bytes]:
    """Read the tables, the report and the figures. Snakemake's empty .snakemake_timestamp is none of them."""
    files = [
        *folder.glob("*.csv"),
        folder / "config.yaml",
        folder / "report.html",
        *folder.glob("figures/[!.]*"),
    ]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def _share_recorded(folder: Path) -> float:
    keys = [load_arrays(path, ["key"]) for path in folder.glob("records/batch*")]
    return sum(len(found["key"]) for found in keys if found) / CELLS


def _kill(run: subprocess.Popen, victim: str) -> None:
    if victim in SIGNALS:
        os.kill(run.pid, SIGNALS[victim])
    elif victim != "worker":
        os.killpg(run.pid, signal.SIGKILL if victim == "group" else signal.SIGINT)
    while victim == "worker" and run.poll() is None:
        for child in psutil.Process(run.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                if "spawn_main" in " ".join(child.cmdline()):
                    return child.kill()
        time.sleep(0.1)
    assert victim != "worker", "the run ended before the kill"


def _processes_of(run: subprocess.Popen) -> list[psutil.Process]:
    """All that live in the run's session, orphans included."""
    run.poll()
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
            if os.getsid(process.pid) == run.pid and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def _await_the_end(run: subprocess.Popen, log: Path) -> None:
    deadline = time.monotonic() + MOST_SECONDS_TO_STOP
    while _processes_of(run) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert [process.cmdline() for process in _processes_of(run)] == []
    assert run.wait() != 0 and "The report:" not in log.read_text()


def disturbed(directory: Path, victim: str, phase: str, seed: int) -> tuple[xr.Dataset, int]:
    """The result after a kill and a rerun, and how many cells were in the store at the kill."""
    sign, seconds = PHASES[phase]
    write_config(directory, MEDIUM)
    folder, log = directory / "results" / MEDIUM["name"], directory / "killed.log"
    earlier, options = set(folder.glob(sign)), ["--set-scatter", "shards=2"] * (phase == "two shards")
    # Under nohup, or in the background of a script, the run would inherit that signals are ignored.
    words = ["env", "--default-signal", *RUN, *options]
    with log.open("w") as sink:
        run = subprocess.Popen(words, cwd=directory, stdout=sink, stderr=sink, start_new_session=True)
    generator = random.Random(seed)
    share = generator.uniform(0.01, 0.6) if phase == "simulation" else 0
    while set(folder.glob(sign)) <= earlier or (share and _share_recorded(folder) < share):
        assert run.poll() is None, log.read_text()
        time.sleep(0.01)
    time.sleep(generator.uniform(0, seconds))
    assert run.poll() is None, "the run ended before the kill"
    _kill(run, victim)
    if victim == "worker":
        run.wait()
    else:
        _await_the_end(run, log)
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
