"""Verdicts against the exact long-run rate, on linear cells with further terms, ends and noises.

python -m benchmarks.further_equations [--cells 600] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.further_equations import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 600))
    rated = table[table.rate.notna()]
    print(rated.groupby("kind").decided.mean().round(3))
    print(
        f"{len(table)} cells, of which {len(table) - len(rated)} overflowed: {table.wrong.sum()} wrong signs."
    )
    print(f"Of the other {len(rated)}: {rated.decided.mean():.1%} decided.")
    print(
        f"{table.sharp_factor.notna().sum()} have a bound: {table.bound_is_wrong.sum()} lie below the "
        "exact factor."
    )
    sys.exit(bool(table.wrong.any() or table.bound_is_wrong.any() or rated.decided.mean() < 0.95))


if __name__ == "__main__":
    main()
