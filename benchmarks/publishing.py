"""The intervals of `median_error`, and the time of a stability region beside that of drawing it.

python -m benchmarks.publishing [--cells 400] [--seed 0] [--processes 2]
"""

import io
import sys
import time

from benchmarks.options import options
from harness.calibration.medians import calibrate
from harness.cells import FAMILIES
from spdesweep import plot, stability_region
from spdesweep.experiments.accuracy.intervals import INTERVAL


def share_of_drawing(name: str) -> float:
    started = time.process_time()
    stability_region(name)
    computing = time.process_time() - started
    plot.stability_region(name).savefig(io.BytesIO())
    # The plot computes the region once more.
    return computing / (time.process_time() - started - 2 * computing)


def main() -> None:
    share_of_drawing(FAMILIES[0])
    shares = {name: round(share_of_drawing(name), 2) for name in FAMILIES}
    print(f"A 400 × 400 region takes this share of the time to draw it: {shares}", flush=True)
    table = calibrate(**options(__doc__, 400))
    covered = (abs(table.off_by) <= INTERVAL).groupby(table.sigma).mean()
    print(f"The share of the median's intervals that hold the truth, by σ: {covered.to_dict()}")
    sys.exit(bool(covered.min() < 0.9 or max(shares.values()) > 1))


if __name__ == "__main__":
    main()
