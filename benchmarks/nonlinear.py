"""Verdicts on nonlinear cells whose long run is known from the equation, or from independent runs.

python -m benchmarks.nonlinear [--cells 600] [--transients 300] [--unseen 153] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration import nonlinear, transients, unseen

# Each calibration, the option that counts its cells, and the least share that must be decided.
CALIBRATIONS = {
    "attractors": (nonlinear, "cells", 0.85),
    "transients": (transients, "transients", 0.7),
    "unseen families": (unseen, "unseen", 0.7),
}


def main() -> None:
    given = options(__doc__, 600, transients=300, unseen=153)
    is_right = True
    for title, (calibration, option, least) in CALIBRATIONS.items():
        cells = calibration.calibrate(given[option], given["seed"], given["processes"])
        print(cells.groupby("family")[["decided", "wrong"]].agg(["mean", "size"]).round(3))
        share = cells.decided[cells.family != "joined"].mean()
        print(f"{len(cells)} cells with {title}: {cells.wrong.sum()} wrong, {share:.1%} decided.", flush=True)
        is_right &= not cells.wrong.any() and share >= least
    chaotic = cells[cells.is_chaotic]
    print(f"{len(chaotic)} of the last are chaotic, and {chaotic.decided.mean():.1%} of those are decided.")
    print(f"{cells.unlike_equation.sum()} have another verdict than their equation.")
    sys.exit(not is_right)


if __name__ == "__main__":
    main()
