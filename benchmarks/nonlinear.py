"""Verdicts on nonlinear cells whose long run is known from the equation.

python -m benchmarks.nonlinear [--cells 600] [--transients 300] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration import transients
from harness.calibration.nonlinear import calibrate


def main() -> None:
    given = options(__doc__, 600, transients=300)
    count = given.pop("transients")
    later = transients.calibrate(**given | {"cells": count})
    table = calibrate(**given)
    is_right = True
    for title, cells, least in (("attractors", table, 0.85), ("transients", later, 0.7)):
        print(cells.groupby("family")[["decided", "wrong"]].agg(["mean", "size"]).round(3))
        share = cells.decided[cells.family != "joined"].mean()
        print(f"{len(cells)} cells with {title}: {cells.wrong.sum()} wrong, {share:.1%} decided.")
        is_right &= not cells.wrong.any() and share >= least
    sys.exit(not is_right)


if __name__ == "__main__":
    main()
