"""Harm a seeded random file under results/, give the plain command, and compare with an undisturbed run.

python -m benchmarks.damage [--trials 100]
"""

import argparse
import random
import shutil
import tempfile
from pathlib import Path

import spdesweep
from tests.kills import HARMS, RUN, published, undisturbed
from tests.sweeps import SMALL, assert_same_numbers, command

SWEEP = SMALL | {"save_paths": 1, "refine": 0.5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    with tempfile.TemporaryDirectory() as scratch:
        directory, spare = Path(scratch, "run"), Path(scratch, "spare")
        expected, folder = undisturbed(SWEEP, directory).load(), directory / "results" / SWEEP["name"]
        outputs = published(folder)
        shutil.copytree(directory, spare)
        for seed in range(parser.parse_args().trials):
            shutil.rmtree(directory)
            shutil.copytree(spare, directory)
            generator = random.Random(seed)
            victim = generator.choice(sorted(path for path in folder.rglob("*") if path.is_file()))
            harm = generator.choice(list(HARMS))
            HARMS[harm](victim)
            command(*RUN, cwd=directory)
            assert_same_numbers(spdesweep.open_sweep(folder), expected)
            assert published(folder) == outputs
            print(f"{seed}: {harm} {victim.relative_to(folder)}: identical", flush=True)


if __name__ == "__main__":
    main()
