"""What observables add to the time of the benchmark case, on one core.

python -m benchmarks.observables
"""

import dataclasses

import numpy as np

from benchmarks.peers import Case
from benchmarks.speed import cell_of, on_one_core, seconds, simulate
from spdesweep.config.completion import complete_model
from spdesweep.config.definitions import Definition
from spdesweep.config.observables import observables_of
from spdesweep.config.problem_schema import ModelSpec

TURNS = 60
FOUR = {
    "mass": "integral(u)",
    "energy": "integral(u_x^2/2 + (1 - u^2)^2/4)",
    "top": "maximum(u)",
    "middle": "at(u, 0.5)",
}
CASES = {
    "four observables": (FOUR, False),
    "one with ever": ({"lost": "ever(minimum(u) < 0)"}, False),
    "field_statistics": ({}, True),
}


def main() -> None:
    definition = Definition(complete_model(ModelSpec.model_validate("ginzburg_landau"), []), {})
    with on_one_core():
        for title, (texts, has_fields) in CASES.items():
            keys = {
                "observables": tuple(observables_of(definition, texts).values()),
                "field_statistics": has_fields,
            }
            # Each run has a seed of its own, so that none finds its increments already drawn.
            cells = [
                (
                    cell_of(Case(), seed=2 * turn),
                    dataclasses.replace(cell_of(Case(), seed=2 * turn + 1), **keys),
                )
                for turn in range(TURNS)
            ]
            plain, observed = np.transpose([[seconds(simulate, cell) for cell in pair] for pair in cells])
            added = np.median(observed / plain) - 1
            print(f"{title}: {added:+.1%} on {1e3 * np.median(plain):.0f} ms", flush=True)


if __name__ == "__main__":
    main()
