"""The intervals of `stationary_ms` against the exact invariant measure of the scheme, on linear cells."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from harness.calibration.tables import table_of
from harness.cells import one_field
from harness.sweeps import computed
from tests import reference

SCHEMES = ["theta_maruyama", "theta_imex", "split_step", "exponential_euler"]


def exact_square(mesh: reference.Mesh, case: dict) -> float:
    """Of du = (dΔu + growth·u + source)dt + σ(1 + slope·u)dW, from a step on the vector (u, 1)."""
    size = len(mesh.x)
    operator, reaction, slope, noise = np.zeros((4, size + 1, size + 1))
    operator[:-1, :-1], noise[:-1, :-1] = -case["d"] * mesh.matrix(), mesh.covariance(case["covariance"])
    reaction[:-1], slope[:-1] = (
        np.column_stack([factor * np.eye(size), np.full(size, offset)])
        for factor, offset in ((case["growth"], case["source"]), (case["slope"], 1))
    )
    step = reference.second_moment_map(
        operator, reaction, noise, case["scheme"], case["theta"], case["dt"], slope
    )
    matrix = step(np.eye((size + 1) ** 2).reshape(-1, size + 1, size + 1)).reshape((size + 1) ** 2, -1).T
    moments = np.linalg.solve(np.eye(len(matrix) - 1) - matrix[:-1, :-1], matrix[:-1, -1])
    return float(np.append(moments, 0).reshape(size + 1, -1).trace() * mesh.dx)


def measure(number: int, seed: int) -> dict:
    pick = np.random.default_rng([seed, number]).choice
    case = {"scheme": pick(SCHEMES), "theta": pick([0.5, 0.75, 1]), "dt": pick([2e-3, 1e-2, 5e-2])}
    case |= {"covariance": pick(["nodal", "white", "scalar", "q_wiener"]), "slope": pick([0, 0, 0.3])}
    case |= {"d": pick([0.2, 1]), "growth": pick([-2, -8]), "source": pick([0, 3])}
    mesh = reference.Mesh(int(pick([4, 8])), str(pick(["dirichlet", "neumann", "periodic"])))
    model = one_field("growth*u + source", ["sin(pi*x)"], "d", boundary=mesh.kinds[0])
    sweep = {"model": model, "noise": {"name": "g", "g": "1 + slope*u", "covariance": case["covariance"]}}
    sweep |= {"parameters": {key: case[key] for key in ("growth", "source", "slope")}, "dx": mesh.dx}
    sweep |= {key: case[key] for key in ("scheme", "theta", "dt")} | {"stationary": True, "seed": number}
    if case["scheme"] == "exponential_euler":
        del sweep["theta"]
    model["parameters"] = {"d": case["d"]}
    with tempfile.TemporaryDirectory() as folder:
        cell = computed(sweep, Path(folder)).squeeze()
    found = {name: cell[name].item() for name in ("stationary_ms", "stationary_ms_se", "study_note")}
    return case | found | {"exact": exact_square(mesh, case)}


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    table = table_of(measure, range(cells), seed, processes)
    return table.assign(covered=abs(table.stationary_ms - table.exact) <= 1.96 * table.stationary_ms_se)
