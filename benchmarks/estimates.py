"""What `spdesweep check` states, against the CPU time and the disk of a run from an empty cache of kernels.

python -m benchmarks.estimates [config ...]

Without configs, it takes the examples.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.sweeps import ROOT, SPDESWEEP
from spdesweep.sweep.cost import disk_bytes
from spdesweep.sweep.estimates import estimates_of
from spdesweep.sweep.loading import load_file

TIME_FACTOR = 3
DISK_FACTOR = 2


def stated_over_measured(path: Path) -> tuple[float, float]:
    sweeps = load_file(path).sweeps.values()
    with tempfile.TemporaryDirectory() as folder:
        command = [*SPDESWEEP, "run", str(path), "--cores", "1", "--directory", folder]
        environment = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
        before = os.times()
        subprocess.run(command, env=environment, capture_output=True, check=True)
        seconds = sum(os.times()[2:4]) - sum(before[2:4])
        size = sum(file.stat().st_size for file in Path(folder, "results").rglob("*") if file.is_file())
    time = sum(estimates_of(sweep).likely for sweep in sweeps) / seconds
    disk = sum(map(disk_bytes, sweeps)) / size
    print(
        f"{path.stem}: {seconds:.0f} s and {size / 1e6:.1f} MB; stated {time:.2f} and {disk:.2f} times that"
    )
    return time, disk


def main() -> None:
    paths = list(map(Path, sys.argv[1:])) or sorted(ROOT.glob("config/examples/*.yaml"))
    times, disks = zip(*map(stated_over_measured, paths), strict=True)
    print(f"Time: {min(times):.2f} to {max(times):.2f}. Disk: {min(disks):.2f} to {max(disks):.2f}.")
    sys.exit(max(*times, 1 / min(times)) > TIME_FACTOR or max(*disks, 1 / min(disks)) > DISK_FACTOR)


if __name__ == "__main__":
    main()
