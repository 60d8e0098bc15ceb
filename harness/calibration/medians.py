"""The median error of geometric Brownian motion under Euler's scheme, against many paths in NumPy."""

from functools import cache

import numpy as np
import pandas as pd

from harness.calibration.recommending import run_once
from harness.calibration.tables import table_of
from harness.cells import fields, scalar

SIGMAS = 0.5, 1, 2, 3
STEPS = 32


@cache
def true_median(sigma: float) -> float:
    kicks = sigma * np.random.default_rng(0).standard_normal((200_000, STEPS)) / np.sqrt(STEPS)
    exact = np.exp(-1 - sigma**2 / 2 + kicks.sum(axis=1))
    return float(np.median(abs(np.prod(1 - 1 / STEPS + kicks, axis=1) - exact)))


def measure(number, seed):
    sigma = SIGMAS[number % len(SIGMAS)]
    keys = {"model": fields(u=("-u", 1)), "noise": scalar("u"), "sigma": sigma, "scheme": "euler_maruyama"}
    keys |= {"dt": 1 / STEPS, "dx": 1, "t_end": 1, "accuracy": 0.05, "contractivity": False}
    cell = run_once(keys | {"seed": 1000 * seed + number})
    found, se = float(cell.median_error), float(cell.median_error_se)
    return {"sigma": sigma, "off_by": (found - true_median(sigma)) / se, "share": se / found}


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure, range(cells), seed, processes)
