"""How often the intervals of the reported means hold the truth, under ever stronger multiplicative noise.

python -m benchmarks.heavy_tails [--cells 40] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.heavy_tails import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 40))
    by_sigma = table.groupby(["cubic", "name", "sigma"])[["given", "covered"]].mean()
    overall = table.groupby(["cubic", "name"]).covered.mean()
    print(by_sigma.unstack().round(2).to_string(), overall.round(3).to_string(), sep="\n")
    linear = table[table.cubic == 0]
    is_whole = (linear.given == (linear.truth < float("inf"))).all()
    sys.exit(not (is_whole and overall.min() >= 0.9 and by_sigma.covered.min() >= 0.75))


if __name__ == "__main__":
    main()
