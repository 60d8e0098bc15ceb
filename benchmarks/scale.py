"""Time, memory and files at 10,000 and 100,000 cheap cells, without follow-ups.

python -m benchmarks.scale
"""

import resource
import tempfile
import time
from pathlib import Path

import spdesweep
from harness.sweeps import SPDESWEEP, command, write_config

CHEAP = {
    "model": "ginzburg_landau",
    "noise": ["additive", "linear"],
    "scheme": ["theta_maruyama", "theta_imex"],
    "theta": {"from": 0, "to": 1, "count": 50},
    "dt": {"from": 1e-4, "to": 1e-1, "count": 50, "spacing": "log"},
    "dx": 1 / 8,
    "steps": 100,
    "paths": 16,
    "max_steps": 100,
    "max_paths": 16,
}


def measure(sigmas: int, directory: Path) -> float:
    config = write_config(directory, CHEAP | {"sigma": [k / sigmas for k in range(1, sigmas + 1)]})
    run, folder = [*SPDESWEEP, "run", config, "--cores", 2], directory / "results/sweep"
    times = [time.perf_counter()]
    for options in (["--dry-run"], [], ["--dry-run"]):
        command(*run, *options, cwd=directory)
        times.append(time.perf_counter())
    dataset = spdesweep.open_sweep(folder)
    dataset.log_ms_gap.sel(noise="linear", sigma=1, scheme="theta_imex", theta=1, dt=0.1).load()
    opening, wall = time.perf_counter() - times[3], times[2] - times[1]
    files = sum(path.is_file() for path in folder.glob("*.zarr/**/*"))
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(
        f"{dataset.status.size:,} cells: {wall:.0f} s, largest process {megabytes:.0f} MB, {files:,} files, "
        f"dry run {max(times[1] - times[0], times[3] - times[2]):.1f} s, open and select {opening:.2f} s",
        flush=True,
    )
    return wall


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        spdesweep.run(CHEAP | {"theta": 1, "dt": 0.1}, Path(scratch, "warm"))
        small, large = (measure(sigmas, Path(scratch, str(sigmas))) for sigmas in (1, 10))
    print(f"ten times the cells take {large / small:.1f} times as long")


if __name__ == "__main__":
    main()
