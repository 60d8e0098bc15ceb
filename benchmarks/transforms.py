"""The fast transform against the dense product, and which of them the cost model picks.

python -m benchmarks.transforms
"""

import timeit

import numpy as np
from scipy import sparse

from spdesweep.jit.chains import cost_of, fused
from spdesweep.jit.native import aligned_zeros, build, register_width
from spdesweep.jit.passes import write_passes
from spdesweep.jit.programs import INPUT, OUTPUT, Lines, Program
from spdesweep.space.axis import AxisNodes
from spdesweep.space.boundaries import DIRICHLET
from spdesweep.space.fourier import synthesis


def nanoseconds(chain: list, size: int, width: int) -> float:
    """For one path and node."""
    program, run = Program(width), build(width, write_passes)
    program.add(chain, Lines(INPUT), Lines(OUTPUT))
    arrays = program.table(), *(aligned_zeros(rows, width) for rows in (size, size, program.scratch_rows))
    return min(timeit.repeat(lambda: run(*arrays), number=20, repeat=30)) / 20 / size / width * 1e9


def main() -> None:
    for intervals in (32, 48, 64, 97, 128, 211, 256, 509, 512, 1024):
        grid = AxisNodes(0.0, 1.0, intervals, (DIRICHLET, DIRICHLET))
        nodes, keep = np.arange(grid.size), sparse.eye_array(grid.size, format="csr")
        chains = {
            "fast": fused(synthesis(grid.modes(), nodes)),
            "dense": [keep, grid.modes().at(nodes), keep],
        }
        times = {name: nanoseconds(chain, grid.size, 2 * register_width()) for name, chain in chains.items()}
        picked = min(chains, key=lambda name: cost_of(chains[name]))
        listed = ", ".join(f"{name} {time:.1f} ns" for name, time in times.items())
        print(f"{intervals} intervals: {listed}; picks {picked}")


if __name__ == "__main__":
    main()
