"""Harm a seeded random file under results/, and compare with an undisturbed run.

python -m benchmarks.damage [--flips 1000] [--reruns 100] [--losses 100] [--first SEED]

After each flip of a bit the folder is opened, with its manifests and without. After the first of them,
and after each loss or truncation, the plain command is given too.
"""

import argparse
import random
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import spdesweep
from harness.kills import HARMS, RUN, flip_at_random, outcome_of_opening, published, undisturbed
from harness.sweeps import SMALL, assert_same_numbers, command
from spdesweep.store.folder import Folder

SWEEP = SMALL | {"theta": [0, 0.75, 1], "save_paths": 1, "refine": 0.5}


def lose_at_random(folder: Path, seed: int) -> Path:
    generator = random.Random(seed)
    victim = generator.choice(sorted(path for path in folder.rglob("*") if path.is_file()))
    HARMS[generator.choice(list(HARMS))](victim)
    return victim


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("flips", 1000), ("reruns", 100), ("losses", 100), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    counts, outcomes = parser.parse_args(), Counter[str]()
    trials = [(flip_at_random, counts.first + k, k < counts.reruns) for k in range(counts.flips)]
    trials += [(lose_at_random, counts.first + k, True) for k in range(counts.losses)]
    with tempfile.TemporaryDirectory() as scratch:
        directory, spare = Path(scratch, "run"), Path(scratch, "spare")
        expected, folder = undisturbed(SWEEP, directory).load(), directory / "results" / SWEEP["name"]
        outputs = published(folder)
        shutil.copytree(directory, spare)
        for harm, seed, is_rerun in trials:
            shutil.rmtree(directory)
            shutil.copytree(spare, directory)
            print(f"{seed}: {harm.__name__} {harm(folder, seed).relative_to(folder)}: ", end="", flush=True)
            said = [outcome_of_opening(folder, expected)]
            if is_rerun:
                command(*RUN, cwd=directory)
                assert_same_numbers(spdesweep.open_sweep(folder), expected)
                assert published(folder) == outputs
                said.append("identical after the command")
            else:
                shutil.rmtree(Folder(folder).markers)
                said.append(f"{outcome_of_opening(folder, expected)} without manifests")
            outcomes.update(said)
            print(", ".join(said))
    print(*(f"{count:,} × {outcome}" for outcome, count in sorted(outcomes.items())), sep="\n")


if __name__ == "__main__":
    main()
