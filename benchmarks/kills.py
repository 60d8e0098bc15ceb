"""Kill runs at seeded random moments, give the plain command again, and compare with an undisturbed run.

No process may be left 15 s after a kill.

python -m benchmarks.kills [--trials 100] [--first 0]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from harness.kills import NARROWER, PHASES, SIGNALS, disturbed, published, undisturbed
from harness.sweeps import MEDIUM, assert_same_numbers

TRIALS = [
    *((victim, phase) for victim in ("group", *SIGNALS) for phase in PHASES),
    *((victim, phase) for victim in ("worker", "ctrl-c") for phase in ("simulation", "follow-ups")),
    ("ctrl-c", "drawing"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        expected = undisturbed(MEDIUM, root / "whole")
        outputs = published(root / "whole" / "results" / MEDIUM["name"])
        undisturbed(NARROWER, root / "narrower")
        for seed in range(arguments.first, arguments.first + arguments.trials):
            (victim, phase), directory = TRIALS[seed % len(TRIALS)], root / str(seed)
            if phase == "extension":
                shutil.copytree(root / "narrower", directory)
            found, kept = disturbed(directory, victim, phase, seed)
            assert_same_numbers(found, expected)
            assert published(directory / "results" / MEDIUM["name"]) == outputs
            print(f"{seed}: {victim} during {phase}, with {kept} cells in the store: identical", flush=True)


if __name__ == "__main__":
    main()
