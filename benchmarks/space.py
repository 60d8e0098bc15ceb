"""With `reference: equation`: recommended cells against exact errors, and the time of a study.

python -m benchmarks.space [--cells 40] [--seed 0] [--processes 2]
"""

import contextlib
import sys
import tempfile
import time

import spdesweep
from benchmarks.options import options
from harness.calibration.space import calibrate

STUDY = {
    "model": "ginzburg_landau",
    "noise": {"name": "linear", "covariance": "white"},
    "scheme": ["backward_euler", "exponential_euler"],
    "dt": [2.0**-k for k in range(6, 11)],
    "intervals": [8, 16, 32, 64],
    "t_end": 0.25,
    "accuracy": 0.2,
    "reference": "equation",
}


def main() -> None:
    table = calibrate(**options(__doc__, 40))
    print(f"{len(table)} problems, of which {table.is_recommended.sum()} get a cell.")
    print(f"{table.is_exact_pick.mean():.1%} get the answer that the exact errors give.")
    print(f"{table.is_too_far.sum()} cells miss the tolerance.")
    print(f"{table.covered.mean():.1%} of the intervals of relative_error hold the truth.")
    print(f"{table.missing.sum()} errors are NaN.", flush=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        started = time.perf_counter()
        errors = spdesweep.run(STUDY, cores=2).strong_error
        seconds = time.perf_counter() - started
        print(f"4 meshes, 5 steps and 2 schemes: {int(errors.count())} errors in {seconds:.0f} s on 2 cores.")
    sys.exit(bool(table.is_too_far.any() or table.is_exact_pick.mean() < 0.85))


if __name__ == "__main__":
    main()
