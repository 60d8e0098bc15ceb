"""Verdicts on nonlinear cells whose long run is known from the equation.

python -m benchmarks.nonlinear [--cells 600] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from tests.calibration.nonlinear import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 600))
    print(table.groupby("family")[["decided", "wrong"]].mean().round(3))
    print(f"{len(table)} cells: {table.wrong.sum()} wrong, {table.decided.mean():.1%} decided.")
    sys.exit(bool(table.wrong.any() or table.decided.mean() < 0.85))


if __name__ == "__main__":
    main()
