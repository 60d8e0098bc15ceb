"""This checkout in turns with a release: whole runs on two cores, and the kernel on one.

It needs the git history.

python -m benchmarks.released [--release COMMIT] [--turns 3] [runs] [kernel]
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import yaml

from benchmarks.overheads import ONE_CELL
from harness.sweeps import ROOT, SPDESWEEP, command, write_config

LAST_RELEASE = "a950f6d"
KERNEL_TURNS = 12
_PATTERNS = ["sin(2*pi*x)*sin(4*pi*y)", "0.5*cos(4*pi*x) + 0.1*randn"]
_STIFF = {"u": {"diffusion": 1, "reaction": "2500*(u - u^3)", "initial": _PATTERNS}}
# Each step needs Newton–Krylov.
ALLEN_CAHN = {"model": {"name": "stiff", "length": [1, 1], "boundary": "periodic", "fields": _STIFF}}
ALLEN_CAHN |= {
    "noise": "additive",
    "scheme": "backward_euler",
    "dt": 2e-4,
    "intervals": 128,
    "steps": 20,
    "paths": 8,
}
_ROWS = "benchmark case", "IMEX", "exponential Euler", "Heun", "Cahn–Hilliard", "DIB", "explicit Euler"
CASES = {row: row for row in _ROWS} | {"stiff Allen–Cahn on 128²": ALLEN_CAHN}
# Both checkouts have a benchmarks.speed with these names.
SERVER = """
import json, sys
from benchmarks import speed
for seed, line in enumerate(sys.stdin):
    if isinstance(given := json.loads(line), str):
        case = speed.CASES[given][0]
        cell = speed.cell_of(case, seed=seed)
    else:
        case = speed.Square(**{key: given[key] for key in ("intervals", "steps", "paths")})
        cell = speed.load_sweep(given | {"seed": seed}).cell((0,) * 7)
    print(speed.seconds(speed.simulate, cell) * speed.unit(case), flush=True)
"""


@contextmanager
def released_checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _timed(server: subprocess.Popen, case: str) -> float:
    print(json.dumps(CASES[case]), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def _clocks() -> np.ndarray:
    times = os.times()
    return np.array([times.elapsed, times.children_user + times.children_system])


def _run_seconds(checkout: Path, sweep: dict, cache: Path | None = None) -> np.ndarray:
    """Return the wall and CPU time of `spdesweep run`. Without a `cache` of kernels it starts with none."""
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        environment = {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(cache or directory / "cache")}
        run, started = [*SPDESWEEP, "run", write_config(directory, sweep), "--cores", 2], _clocks()
        command(*run, cwd=directory, env=os.environ | environment)
        return _clocks() - started


def runs(checkout: Path, turns: int) -> None:
    (default,) = yaml.safe_load((checkout / "config/config.yaml").read_text())["sweeps"]
    for root in (checkout, ROOT):
        compileall.compile_dir(root / "spdesweep", quiet=1)
        _run_seconds(root, ONE_CELL, checkout / "cache")
    for title, sweep, cache in (
        ("one cell, cold", ONE_CELL, None),
        ("one cell, warm", ONE_CELL, checkout / "cache"),
        ("default sweep, cold", default, None),
        (
            "accuracy example, cold",
            yaml.safe_load((checkout / "config/examples/accuracy.yaml").read_text()),
            None,
        ),
    ):
        times = np.array(
            [[_run_seconds(root, sweep, cache) for root in (checkout, ROOT)] for _ in range(turns)]
        )
        for clock, (theirs, ours) in zip(("wall", "CPU"), times.T, strict=True):
            pairs = ", ".join(f"{a:.1f} s against {b:.1f} s" for a, b in zip(ours, theirs, strict=True))
            print(f"{title}, {clock}: {np.median(ours / theirs):.2f} of the release's ({pairs})", flush=True)


def kernel(checkout: Path) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", SERVER], cwd=checkout, **pipes) as old,
        subprocess.Popen([sys.executable, "-c", SERVER], cwd=ROOT, **pipes) as new,
    ):
        for case in CASES:
            before, now = map(
                min, zip(*((_timed(old, case), _timed(new, case)) for _ in range(KERNEL_TURNS)), strict=True)
            )
            print(
                f"{case}: {now:.2f} ns, released {before:.2f} ns; {before / now:.2f} of its speed", flush=True
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["runs", "kernel"])
    parser.add_argument("--release", default=LAST_RELEASE)
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    with released_checkout(arguments.release) as checkout:
        if "runs" in arguments.parts:
            runs(checkout, arguments.turns)
        if "kernel" in arguments.parts:
            kernel(checkout)


if __name__ == "__main__":
    main()
