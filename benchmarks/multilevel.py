"""The work of a mean to a tolerance, published means, the axon, and `auto` beside a full grid.

python -m benchmarks.multilevel [work] [values] [axon] [search]
"""

import math
import sys
import time

import numpy as np
import yaml

import spdesweep
from harness.calibration.means import CASES, additive, passage, recommended_cell
from harness.calibration.recommending import run_once
from harness.sweeps import ROOT
from spdesweep.experiments.accuracy.intervals import INTERVAL

SCALAR = additive(1, 0, "energy", sigma=10).sweep | {
    "model": {"name": "heat", "fields": {"u": {"diffusion": 1, "initial": 0}}},
    "noise": {"name": "one", "g": 1, "covariance": "scalar"},
}
SCALAR_MEAN = 4.137134


def timed(sweep: dict) -> tuple:
    started = time.process_time()
    return run_once(sweep), time.process_time() - started


def work() -> None:
    """Compare the estimated work of the levels with that of plain Monte Carlo at the recommended cell."""
    for scheme in ("backward_euler", "crank_nicolson"):
        _work_beside(scheme)


def _work_beside(scheme: str) -> None:
    works = []
    for tolerance in (0.01, 0.001):
        cells, seconds = timed(SCALAR | {"scheme": scheme, "accuracy": {"q": tolerance}})
        cell = recommended_cell(cells)
        works.append(float((cell.level_cost * cell.level_paths).sum()))
        # Its paths get the part of the tolerance that the cell's bias leaves.
        room = tolerance * SCALAR_MEAN - abs(float(cell.observed_error))
        plain = float(cell.level_variance[0] * (INTERVAL / room) ** 2 * cell.path_cost)
        print(
            f"{scheme}, {tolerance:.1%}: {cell.equation_mean.item():.5f} ± "
            f"{INTERVAL * cell.equation_mean_se.item():.5f}, "
            f"levels {works[-1]:.3g} s, plain {plain:.3g} s at dt {float(cell['dt'])} and dx "
            f"{float(cell.dx)}, "
            f"the whole run {seconds:.0f} CPU s"
        )
    print(
        f"The work grows {works[1] / works[0]:.0f}-fold, and is {works[1] / plain:.2f} of plain Monte "
        "Carlo's."
    )


def values() -> None:
    heat = [(0, "energy"), (0, "dose"), (2, "energy"), (2, "event"), (4, "energy")]
    cases = [additive(1, *own, tolerance=0.02 if own[1] == "event" else 0.01) for own in heat]
    cases += [passage(1, observable, 0.02) for observable in ("ever", "first")]
    sweeps = [(case.sweep, case.mean(None)) for case in cases] + [
        (SCALAR | {"accuracy": {"q": 0.01}}, SCALAR_MEAN)
    ]
    for sweep, truth in sweeps:
        cells, seconds = timed(sweep)
        mean, se = cells.equation_mean.item(), cells.equation_mean_se.item()
        print(
            f"{sweep['observables']['q']}: {mean:.6g} ± {INTERVAL * se:.2g}, off by "
            f"{mean / truth - 1:+.2%}, {seconds:.0f} CPU s"
        )


def _arrived_by_numpy(dt: float, dx: float, paths: int) -> float:
    """Step the axon by semi-implicit Euler, with dense products."""
    x = (np.arange(round(64 / dx)) + 0.5) * dx
    eye = np.eye(len(x))
    second = (np.eye(len(x), k=1) + np.eye(len(x), k=-1) - np.diag([1, *[2] * (len(x) - 2), 1])) / dx**2
    variances, vectors = np.linalg.eigh(np.exp(-(np.subtract.outer(x, x) ** 2) / 8))
    root = (0.15 * vectors * np.sqrt(abs(variances) * dt))[:, variances > 1e-9].T
    solve = np.linalg.inv(eye - dt * second)
    generator = np.random.default_rng(0)
    arrived = np.zeros((paths // 200, 200), bool)
    for own in arrived:
        u = np.tile((1 - np.tanh((x - 8) / 2)) / 2, (len(own), 1))
        v = np.zeros_like(u)
        for _ in range(round(128 / dt)):
            kick = u * (generator.standard_normal((len(own), len(root))) @ root)
            u, v = (u + dt * (u * (1 - u) * (u - 0.1) - v) + kick) @ solve, v + dt * 0.008 * (u - 2.5 * v)
            own |= u[:, round(48 / dx) - 1] + u[:, round(48 / dx)] > 1
    return float(arrived.mean())


def axon() -> None:
    config = yaml.safe_load((ROOT / "config/examples/axon.yaml").read_text())
    del config["paths"], config["observables"]["arrival"]
    config |= {"sigma": 0.15, "scheme": ["semi_implicit_euler", "crank_nicolson"], "dt": "auto", "dx": "auto"}
    config["accuracy"] = {"arrived": "2%"}
    cells, seconds = timed(config)
    print(f"{spdesweep.answer(cells)}\n{seconds:.0f} CPU s")
    cell = recommended_cell(cells)
    own = {"scheme": cell.scheme.item(), "dt": float(cell["dt"]), "dx": float(cell.dx), "samples": 2}
    chance = float(spdesweep.simulate(config, **own, paths=40_000, seed=1).arrived[:, -1].mean())
    print(
        f"That cell, on 40,000 other paths: {chance:.4f} ± "
        f"{INTERVAL * math.sqrt(chance * (1 - chance) / 40_000):.4f}"
    )
    chance = _arrived_by_numpy(1 / 64, 1 / 4, 6000)
    print(
        f"NumPy at dt 1/64 and dx 1/4: {chance:.4f} ± "
        f"{INTERVAL * math.sqrt(chance * (1 - chance) / 6000):.4f}"
    )


def search() -> None:
    """Half of the problems have a number as `accuracy`. A full grid has 10 steps and 6 meshes."""
    means = [CASES[number].sweep for number in (0, 3, 10, 13, 18, 21, 26, 29, 50, 55)]
    paths = [
        {"model": model, "noise": noise, "sigma": 0.5, "t_end": 0.25, "accuracy": tolerance, "paths": 32}
        | {"scheme": ["semi_implicit_euler", "crank_nicolson"], "contractivity": False}
        for model, noise, tolerance in _PATH_PROBLEMS
    ]
    grid = {
        "dt": [2.0**-k / 4 for k in range(10)],
        "dx": [2.0**-k for k in range(1, 7)],
        "reference": "equation",
    }
    ratios = []
    for sweep in means + paths:
        # The full grid comes second, and so finds its kernels compiled.
        (auto, quick), (full, slow) = (timed(sweep | own) for own in ({"dt": "auto", "dx": "auto"}, grid))
        costs = [float(own.path_cost.where(own.recommended).min()) for own in (auto, full)]
        ratios.append([costs[0] / costs[1], quick, slow])
        print(
            f"cost {costs[0] / costs[1]:.2f} of the full grid's, in {quick:.1f} s against {slow:.1f} s",
            flush=True,
        )
    cost, quick, slow = np.transpose(ratios)
    print(
        f"At most {cost.max():.2f} times the cost, in {quick.sum() / slow.sum():.2f} of the time, and "
        f"at most {(quick / slow).max():.2f}."
    )


_PATH_PROBLEMS = [
    (
        {
            "name": "m",
            "fields": {"u": {"diffusion": diffusion, "reaction": reaction, "initial": "sin(pi*x)"}},
        },
        {"name": "n", "g": g, "covariance": "q_wiener", "decay": 4},
        tolerance,
    )
    for diffusion, reaction, g in [
        (1, "0", "1"),
        (0.1, "u - u^3", "1"),
        (0.3, "4*u*(1 - u)", "u"),
        (1, "-u^3", "u"),
        (0.05, "sin(u)", "cos(u)"),
    ]
    for tolerance in (0.1, 0.03)
]

if __name__ == "__main__":
    for name in sys.argv[1:] or ("work", "values", "axon", "search"):
        globals()[name]()
