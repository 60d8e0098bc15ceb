"""Random valid configs that mix all features, each run through to its answer and its page.

python -m benchmarks.mixed_configs [--cells 200] [--seed 0] [--processes 2]
"""

import sys

from benchmarks.options import options
from harness.calibration.mixed_configs import calibrate


def main() -> None:
    table = calibrate(**options(__doc__, 200))
    failed = table[table.fault != ""]
    for row in failed.itertuples():
        print(f"Config {row.number}: {row.config}\n{row.fault}")
    print(f"{len(failed)} of {len(table)} configs ended in a fault.")
    sys.exit(bool(len(failed)))


if __name__ == "__main__":
    main()
