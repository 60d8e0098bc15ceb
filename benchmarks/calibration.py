"""Verdicts against the exact long-run rate, and intervals against the window's exact slope, on linear cells.

python -m benchmarks.calibration [--cells 2100] [--seed 0] [--processes 2] [--dimensions 1]
    [--space differences] [--schemes usual|further]
"""

import sys

from benchmarks.options import options
from harness.calibration.linear import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 2100, dimensions=1, space="differences", schemes="usual"))
    rated = table[table.rate.notna()]
    for key in ("kind", "covariance", "scheme"):
        print(rated.groupby(key)[["decided", "covered", "long_covered"]].mean().round(3))
    print(
        f"{len(table)} cells, of which {len(table) - len(rated)} overflowed: {table.wrong.sum()} wrong signs."
    )
    print(
        f"Of the other {len(rated)}: {rated.decided.mean():.1%} decided, {rated.covered.mean():.1%} covered."
    )
    if table.wrong.any():
        print(table[table.wrong].T.to_string())
    sys.exit(bool(table.wrong.any() or rated.decided.mean() < 0.95 or rated.covered.mean() < 0.9))


if __name__ == "__main__":
    main()
