"""The intervals of `stationary_ms` against the exact invariant measure of the scheme, on linear cells.

python -m benchmarks.stationary [--cells 300] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.stationary import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 300))
    worst = abs(table.stationary_ms / table.exact - 1).max()
    print(f"{len(table)} cells, {table.stationary_ms.count()} measured: {table.covered.mean():.1%} covered.")
    print(f"The worst is off by {worst:.1%}.")
    sys.exit(bool(table.covered.mean() < 0.9))


if __name__ == "__main__":
    main()
