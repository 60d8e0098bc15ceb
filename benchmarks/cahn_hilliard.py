"""Would a fixed-point solver, or an explicit reaction, explain the paper's failure on Cahn–Hilliard?

python -m benchmarks.cahn_hilliard
"""

import itertools

import numpy as np

from tests.reference import Mesh

STEPS, PATHS, ITERATIONS = 500, 32, 30
POTENTIALS = {"double well": lambda u: u * u * u - u, "printed": lambda u: 1 - 3 * u * u}
SOLVERS = ("fixed point", "fixed point on R alone", "explicit R")


@np.errstate(all="ignore")
def log_gap_change(solver: str, potential: str, noise: str, intervals: int, dt: float) -> float:
    """Of backward Euler over all steps, in decades; NaN after a blow-up. U and Y lie side by side."""
    mesh, generator, slope = Mesh(intervals), np.random.default_rng(0), POTENTIALS[potential]
    laplacian, wave = mesh.matrix(), np.sin(np.pi * mesh.x)[:, None] * np.ones(PATHS)
    u = np.hstack([wave, -wave / 2 + 0.05 * generator.standard_normal(wave.shape)])
    operator = laplacian @ laplacian
    inverse, start = np.linalg.inv(np.eye(len(u)) + dt * operator), np.sum((u[:, :PATHS] - u[:, PATHS:]) ** 2)
    for _ in range(STEPS):
        kick = np.sqrt(dt) * np.tile(generator.standard_normal(wave.shape), 2)
        right = u + (u if noise == "linear" else 1) * kick
        for _ in range(1 if solver == "explicit R" else ITERATIONS):
            pushed = right + dt * laplacian @ (slope(u) - slope(0))
            u = pushed - dt * operator @ u if solver == "fixed point" else inverse @ pushed
    return float(np.log10(np.sum((u[:, :PATHS] - u[:, PATHS:]) ** 2) / start))


def main() -> None:
    print("Decades by which the gap changes: the worst of both potentials and of additive and linear noise.")
    for intervals, dt in itertools.product((8, 16, 32, 64), (1e-5, 1e-3)):
        found = []
        for solver in SOLVERS:
            cases = itertools.product(POTENTIALS, ("additive", "linear"))
            worst = np.max([log_gap_change(solver, *case, intervals, dt) for case in cases])
            found.append(f"{solver}: " + (f"{worst:.1f}" if worst < np.inf else "blows up"))
        norm = np.linalg.norm(Mesh(intervals).matrix(), 2) ** 2
        print(f"Δx = 1/{intervals}, Δt = {dt:g}, Δt‖A‖ = {dt * norm:.3g}. {'; '.join(found)}")


if __name__ == "__main__":
    main()
