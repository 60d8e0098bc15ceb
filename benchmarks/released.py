"""The kernel beside that of the first release, in turns on one core. Needs the git history.

python -m benchmarks.released
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASE = "e7695d5"
ROOT = Path(__file__).parent.parent
TURNS = 12
CASES = ["benchmark case", "IMEX", "Cahn–Hilliard", "DIB", "tanh reaction", "explicit Euler"]
# Both checkouts have a benchmarks.speed with these names.
SERVER = """
import sys
from benchmarks import speed
for seed, line in enumerate(sys.stdin):
    case = speed.CASES[line.strip()][0]
    print(speed.seconds(speed.simulate, speed.cell_of(case, seed=seed)) * speed.unit(case), flush=True)
"""


@contextmanager
def released_checkout() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _timed(server: subprocess.Popen, case: str) -> float:
    print(case, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        released_checkout() as checkout,
        subprocess.Popen([sys.executable, "-c", SERVER], cwd=checkout, **pipes) as old,
        subprocess.Popen([sys.executable, "-c", SERVER], cwd=ROOT, **pipes) as new,
    ):
        for case in CASES:
            before, now = map(
                min, zip(*((_timed(old, case), _timed(new, case)) for _ in range(TURNS)), strict=True)
            )
            print(
                f"{case}: {now:.2f} ns, released {before:.2f} ns; {before / now:.2f} of its speed", flush=True
            )


if __name__ == "__main__":
    main()
