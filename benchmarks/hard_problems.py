"""Recommendations on wells, fronts, layers, forcing, narrow sources, jumps and awkward observables.

python -m benchmarks.hard_problems [--cells 198] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.hard_problems import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 198))
    table["is_outside"] = table.true_error > 1
    table["is_served"] = table.has_good_cell & table.is_recommended
    counts = ["has_good_cell", "is_served", "is_recommended", "is_outside", "intervals", "covered", "missing"]
    print(table.groupby("family")[counts].sum().to_string())
    total = table[counts].sum()
    served, covered = total.is_served / total.has_good_cell, total.covered / total.intervals
    print(
        f"{total.is_recommended} of {len(table)} problems get a cell, and {total.is_outside} of those "
        "are outside."
    )
    print(f"The largest true error is {table.true_error.max():.2f} times its tolerance.")
    print(
        f"{served:.1%} of the problems with a good cell get one. {covered:.1%} of the intervals hold "
        "the truth."
    )
    sys.exit(bool(total.is_outside > 3 or table.true_error.max() >= 1.5 or served < 0.8 or covered < 0.9))


if __name__ == "__main__":
    main()
