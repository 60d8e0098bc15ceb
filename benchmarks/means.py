"""Means to a tolerance and their cells, on problems whose means are known exactly.

python -m benchmarks.means [--cells 128] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.means import CASES, calibrate
from spdesweep.experiments.accuracy.intervals import INTERVAL


def main() -> None:
    table = calibrate(**options(__doc__, 2 * len(CASES)))
    print(table.round(2).to_string())
    covered = (abs(table.off_by) <= INTERVAL).mean()
    within = (table.cell_error <= 1).mean()
    print(
        f"{covered:.1%} of {len(table)} intervals hold the truth, and "
        f"{(table.mean_error <= 1).mean():.1%} of the means are within their tolerance."
    )
    print(
        f"{table.cell_error.count()} problems get a cell. {within:.1%} of all have one that is truly "
        "within it."
    )
    print(f"The largest true error of a cell is {table.cell_error.max():.2f} times its tolerance.")
    sys.exit(bool(covered < 0.9 or within < 0.9 or table.cell_error.max() >= 2))


if __name__ == "__main__":
    main()
