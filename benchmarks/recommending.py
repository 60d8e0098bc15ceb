"""Recommended cells, and the intervals of `observed`, against exact values on linear problems.

python -m benchmarks.recommending [--cells 120] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.recommending import calibrate, calibrate_observables


def main() -> None:
    given = options(__doc__, 120)
    table = calibrate(**given)
    print(f"{len(table)} problems, of which {table.is_recommended.sum()} get a cell.")
    print(f"{table.is_exact_pick.mean():.1%} get the answer that the exact errors give.")
    print(f"{table.is_too_far.sum()} cells miss the tolerance.")
    print(f"{table.covered.mean():.1%} of the intervals of relative_error hold the truth.", flush=True)
    observed = calibrate_observables(**given | {"cells": 3 * given["cells"]})
    covered = observed.groupby("multiplies")[["mass", "energy", "middle", "above"]].mean()
    print(
        f"The intervals of observed that hold the truth, with {observed.missing.sum()} "
        f"missing:\n{covered.round(3)}"
    )
    sys.exit(bool(table.is_too_far.any() or table.is_exact_pick.mean() < 0.9 or covered.min(axis=None) < 0.9))


if __name__ == "__main__":
    main()
