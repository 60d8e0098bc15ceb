"""Verdicts against the exact long-run rate, on linear cells with coupled parts, further ends and noises.

python -m benchmarks.further_equations [--cells 420] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.further_equations import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 420))
    rated = table[table.rate.notna()]
    print(rated.groupby("kind").decided.mean().round(3))
    print(
        f"{len(table)} cells, of which {len(table) - len(rated)} overflowed: {table.wrong.sum()} wrong signs."
    )
    print(f"Of the other {len(rated)}: {rated.decided.mean():.1%} decided.")
    sys.exit(bool(table.wrong.any() or rated.decided.mean() < 0.95))


if __name__ == "__main__":
    main()
