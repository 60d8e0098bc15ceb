"""The intervals of the reported means, under multiplicative noise that gives them heavy tails.

The problem is du = (1 − u − c·u³)dt + σu dβ from u = 1, by backward Euler. It is linear for c = 0.
"""

import math
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

from harness.calibration.tables import table_of
from harness.cells import cell_of, fields, finding_of, finished, scalar
from harness.sweeps import computed
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.stationary.average import ErgodicAverage, average_of

SIGMAS, CUBICS = (0.5, 1, 1.5, 2, 3), [0, 0.1]
MEANS = ["strong_error", "weak_error", "ms_state", "stationary_ms"]
H, STEPS = 1 / 32, 32


def linear_truth(sigma):
    mean, square, cross, decay, gain = 1.0, 1.0, 1.0, math.exp(-H), 1 + sigma**2 * H
    for _ in range(STEPS):
        # Both means stay at 1.
        cross = (cross * decay * gain + 1 - decay + sigma**2 * (1 - (1 + H) * decay) + H * mean) / (1 + H)
        square = (square * gain + 2 * H * mean + H**2) / (1 + H) ** 2
    exact = expm(np.array([[sigma**2 - 2, 2], [0, 0]]) * STEPS * H)[0].sum()
    stationary = (2 * H + H**2) / ((1 + H) ** 2 - gain) if gain < (1 + H) ** 2 else math.inf
    return dict(
        zip(MEANS, (math.sqrt(square - 2 * cross + exact), square - exact, square, stationary), strict=True)
    )


def _step(u, increment, cubic):
    """By Cardano's formula."""
    p, q = (1 + H) / (H * cubic), (u * (1 + increment) + H) / (H * cubic)
    root = np.cbrt(abs(q) / 2 + np.sqrt(q**2 / 4 + p**3 / 27))
    return np.sign(q) * (root - p / (3 * root))


def nonlinear_truth(sigma, cubic, paths=150_000, parts=16):
    """From plain NumPy. Two thirds of the paths get a drift, so that the rare ones are met, and a weight."""
    generator, tilts, h = np.random.default_rng(1), np.array([0, 0.5, 1]) * sigma, H / parts
    u, exact, w = np.ones(paths), np.ones(paths), np.zeros(paths)
    for _ in range(STEPS):
        before = w
        for _ in range(parts):
            increment = math.sqrt(h) * generator.normal(size=paths) + np.resize(tilts, paths) * h
            exact = (exact + h / 2) * np.exp(sigma * increment - (1 + sigma**2 / 2) * h) + h / 2
            exact, w = exact / np.sqrt(1 + 2 * cubic * h * exact**2), w + increment
        u = _step(u, sigma * (w - before), cubic)
    weight = 1 / np.exp(np.outer(w, tilts) - tilts**2 * STEPS * H / 2).mean(axis=1)
    means = [np.average(term, weights=weight) for term in ((u - exact) ** 2, u**2 - exact**2, u**2)]
    u, total = np.ones(paths // 6), []
    for _ in range(3000):
        u = _step(u, sigma * math.sqrt(H) * generator.normal(size=len(u)), cubic)
        total.append(np.mean(u**2))
    return dict(zip(MEANS, (math.sqrt(means[0]), *means[1:], np.mean(total[300:])), strict=True))


@cache
def truth(sigma, cubic):
    return nonlinear_truth(sigma, cubic) if cubic else linear_truth(sigma)


def _stationary(keys):
    """The cell's own average, without the reference that a whole sweep would add."""
    cell = cell_of(**keys)
    average = average_of(cell, finding_of(**keys), Limits(100_000, 4096))
    found = finished(average.start(cell))[0] if isinstance(average, ErgodicAverage) else average._asdict()
    return {"stationary_ms": float(found["ms"]), "stationary_ms_se": float(found["se"])}


def measure(number, seed, sigmas):
    cubic = CUBICS[number % len(CUBICS)]
    keys = {"model": fields(u=(f"1 - u - {cubic}*u^3", [1, 2])), "noise": scalar("u"), "theta": 1, "dt": H}
    keys |= {"dx": 1, "steps": STEPS, "paths": 128, "seed": 1000 * seed + number}
    with tempfile.TemporaryDirectory() as folder:
        cells = computed(keys | {"sigma": list(sigmas), "accuracy": 0.1, "max_steps": STEPS}, Path(folder))
    last, rows = cells.isel(sample=STEPS).squeeze(), []
    for sigma in sigmas:
        found = {
            name: float(last[name].sel(sigma=sigma)) for mean in MEANS[:3] for name in (mean, f"{mean}_se")
        }
        found |= _stationary(keys | {"sigma": sigma, "max_paths": 256})
        rows += [(cubic, sigma, mean, found[mean], found[f"{mean}_se"]) for mean in MEANS]
    return {"rows": rows}


def calibrate(cells: int, seed: int = 0, processes: int = 1, sigmas=SIGMAS) -> pd.DataFrame:
    """Run this many seeds of each problem."""
    rows = table_of(partial(measure, sigmas=sigmas), range(cells * len(CUBICS)), seed, processes).rows.sum()
    table = pd.DataFrame(rows, columns=["cubic", "sigma", "name", "value", "se"])
    table["truth"] = [truth(row.sigma, row.cubic)[row.name] for row in table.itertuples()]
    is_covered = (abs(table.value - table.truth) <= 1.96 * table.se).astype(float)
    return table.assign(given=table.value.notna(), covered=is_covered.where(table.value.notna()))
