"""The kernel on the unit square, on one core: against its peers, and across sizes. Then a worker's memory.

python -m benchmarks.rectangles
"""

import resource
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks import peers, rectangle_peers
from benchmarks.peers import Runner
from benchmarks.rectangle_peers import Square
from benchmarks.speed import on_one_core, ours, print_row
from harness.sweeps import SPDESWEEP, command, write_config


def py_pde(case: Square) -> Runner:
    return peers.py_pde_peer(replace(case, together=case.paths))


def memory() -> None:
    """Of a 256² cell with two fields: its window in several batches, and a follow-up."""
    model = {"base": "dib", "length": [1, 1], "boundary": "neumann"}
    sweep = {
        "model": model,
        "noise": "linear",
        "intervals": 256,
        "dt": 0.02,
        "steps": 4,
        "paths": 64,
        "max_steps": 260,
    }
    with tempfile.TemporaryDirectory() as scratch:
        config = write_config(Path(scratch), sweep | {"scheme": ["backward_euler", "exponential_euler"]})
        command(*SPDESWEEP, "run", config, "--cores", 2, cwd=scratch)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"256², two fields: the largest process takes {megabytes:.0f} MB", flush=True)


def main() -> None:
    memory()
    with on_one_core():
        for intervals in (64, 128):
            case = Square(intervals=intervals, paths=8)
            print_row(f"θ-Maruyama at {intervals}²", case, rectangle_peers.PEERS)
            explicit = replace(case, theta=0, dt=1e-5)
            print_row(f"explicit Euler at {intervals}²", explicit, {"py-pde": py_pde})
        for scheme in ("theta_imex", "theta_maruyama", "exponential_euler"):
            sizes = (32, 64, 128, 211, 256, 320)
            costs = {n: ours(Square(scheme=scheme, intervals=n, paths=8)) for n in sizes}
            listed = ", ".join(f"{size}²: {cost:.1f} ns" for size, cost in costs.items())
            print(f"{scheme}: {listed}; from 32² to 320² a factor {costs[320] / costs[32]:.2f}", flush=True)


if __name__ == "__main__":
    main()
