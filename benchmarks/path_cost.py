"""The time of the recommended cell over that of the fastest that qualifies, at unlike stiffness.

python -m benchmarks.path_cost [--fit]

With --fit, it times every cell and prints the times of each kind of work for spdesweep/sweep/step_cost.py.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from harness.sweeps import computed
from spdesweep.analysis.errors import upper_errors
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import Cell
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.ensemble.single_paths import Paths, walk
from spdesweep.solver.step.kernel_layout import COUNTS, WORK_HEAD
from spdesweep.solver.step.stepper import stepper_for
from spdesweep.sweep.loading import load_sweep
from spdesweep.sweep.step_cost import NANOSECONDS, path_work

_PATHS = 32
_SCHEMES = ["backward_euler", "crank_nicolson", "semi_implicit_euler", "exponential_euler", "euler_maruyama"]
_GAUSSIAN = {"name": "additive", "covariance": "gaussian", "correlation_length": 2}
_RING = {"length": 32, "boundary": "periodic"}
_CAHN_HILLIARD = {"u": {"drift": "laplace(u^3 - u - laplace(u))", "initial": "0.5*cos(pi*x/4)"}}
_SIVASHINSKY = {"u": {"drift": "-u_xx - u_xxxx - u*u_x", "initial": "cos(pi*x/16)*(1 + sin(pi*x/16))"}}
_NERVE = {
    "u": {"diffusion": 1, "reaction": "u*(1 - u)*(u - 0.1) - v", "initial": "exp(-(x - 16)^2/9)"},
    "v": {"reaction": "0.01*(u - 2*v)", "initial": 0},
}


def _one(reaction: str, initial: str = "0.8*sin(pi*x/16)") -> dict:
    return {"u": {"diffusion": 1, "reaction": reaction, "initial": initial}}


def _sweep(fields: dict, t_end: float, steps: int, intervals: int = 64, **model: object) -> dict:
    return {
        "model": {"name": "timed", "fields": fields, **_RING, **model},
        "noise": _GAUSSIAN,
        "sigma": 0.002,
        "scheme": _SCHEMES,
        "dt": [t_end / steps / division for division in (1, 2, 4, 8)],
        "intervals": intervals,
        "t_end": t_end,
        "paths": _PATHS,
        "max_steps": 4000,
        "accuracy": 0.02,
    }


_SQUARE = {"length": [8, 8], "intervals": 16}
_BUMPS = "sin(pi*x/4)*cos(pi*y/4)"
_WHITE = {"noise": {"name": "additive", "covariance": "white"}}
PROBLEMS = [
    *(_sweep(_CAHN_HILLIARD, 16, 16, space=space) for space in ("differences", "spectral", "elements")),
    *(_sweep(_SIVASHINSKY, 8, 16, space=space) for space in ("differences", "spectral")),
    *(_sweep(_one(f"{k}*(u - u^3)"), 2, 8, boundary="dirichlet") for k in (1, 8)),
    *(_sweep(_one(f"-{k}*u^3", "2*sin(pi*x/16)"), 1, 16, space="spectral") for k in (1, 5)),
    _sweep(_one("-u"), 2, 8, 256, boundary="dirichlet") | _WHITE,
    _sweep(_one("-u"), 2, 8, 32, space="elements"),
    _sweep(_one("-diff(u^2)/2"), 8, 8),
    _sweep(_one("-diff(u^2)/2"), 8, 8, 128, space="spectral"),
    _sweep(_one("tanh(4*u) - u"), 4, 8, 128, boundary="neumann") | _WHITE,
    _sweep(_one("exp(-u) - 1 - 3*sin(u)", "3*sin(pi*x/16)"), 2, 16, order=4),
    _sweep(_NERVE, 16, 8, boundary="neumann"),
    _sweep(_NERVE, 16, 8, space="spectral"),
    _sweep(_one("u - u^3", _BUMPS), 2, 4, **_SQUARE),
    _sweep(_one("-6*u^3", _BUMPS), 1, 8, boundary="neumann", **_SQUARE) | _WHITE,
    _sweep({"u": _CAHN_HILLIARD["u"] | {"initial": _BUMPS}}, 1, 8, **_SQUARE),
]


def timed(cell: Cell) -> tuple[float, np.ndarray]:
    """Return the seconds for one step of one path, and its iterations."""
    start = single_path_start(cell, range(_PATHS))
    stepper = stepper_for(replace(cell, steps=0), range(_PATHS), start.typical_size, is_paired=False)
    blocks, times = aligned_zeros(*start.blocks.shape), []
    for _ in range(7):
        blocks[:], stepper.work[COUNTS:WORK_HEAD] = start.blocks, 0
        # The call itself takes as long as a short run.
        ends = [time.perf_counter()]
        for steps in (0, cell.steps):
            walk(stepper, Paths.of(blocks))(steps)
            ends.append(time.perf_counter())
        times.append(np.diff(ends))
    empty, whole = np.min(times, axis=0)
    count = _PATHS * cell.steps
    return (whole - empty) / count, stepper.work[COUNTS:WORK_HEAD].sum(axis=1) / count


def fit() -> None:
    rows = []
    for sweep in map(load_sweep, PROBLEMS):
        for cell in map(sweep.cell, np.ndindex(sweep.shape)):
            if cell.method.solves_for_diffusion or cell.method.is_exponential or cell.stiffness < 2:
                seconds, iterations = timed(cell)
                rows.append(np.sum(path_work(cell, iterations), axis=0) / (1e9 * seconds))
    found = nnls(np.array(rows), np.ones(len(rows)))[0]
    print({name: float(f"{value:.2g}") for name, value in zip(NANOSECONDS, found, strict=True)})
    print(
        "Estimate over time, by percentile:",
        np.percentile(rows @ found, [0, 5, 25, 50, 75, 95, 100]).round(2),
    )


def main() -> None:
    ratios = []
    for keys in PROBLEMS:
        with tempfile.TemporaryDirectory() as folder:
            cells = computed(sweep := load_sweep(keys), Path(folder))
        qualifies = (upper_errors(cells) <= keys["accuracy"]) & (cells._hindrance == "")
        places = map(tuple, np.argwhere(qualifies.values).tolist())
        seconds = {place: timed(sweep.cell(place))[0] * sweep.cell(place).steps for place in places}
        (chosen,) = map(tuple, np.argwhere(cells.recommended.values).tolist())
        ratios.append(seconds[chosen] / min(seconds.values()))
        cell = sweep.cell(chosen)
        print(
            f"{ratios[-1]:.2f}  {cell.scheme.name} at {cell.dt:g}, of {len(seconds)} that qualify", flush=True
        )
    print(f"The recommended cell takes at most {max(ratios):.2f} times as long as the fastest.")
    sys.exit(bool(max(ratios) > 1.5))


if __name__ == "__main__":
    fit() if "--fit" in sys.argv else main()
