"""Recommended cells over all meshes, against exact errors from the equation's own solution.

The equation is du = (d·uₓₓ + growth·u) dt + σ·dW, whose modes are independent Ornstein–Uhlenbeck processes.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.interpolate import BarycentricInterpolator
from scipy.special import exprel

from harness.calibration.recommending import run_once
from harness.calibration.tables import table_of
from tests import reference

THETAS, STEPS, INTERVALS, MODES = [0.5, 1], [8, 32, 128], [24, 16, 8, 6], 20_000
STARTS = {"dirichlet": "sin(pi*x)", "neumann": "cos(pi*x)", "periodic": "cos(2*pi*x)"}


def random_case(number: int, seed: int) -> dict:
    generator = np.random.default_rng([seed, number, 25])
    pick = generator.choice
    case = {"boundary": str(pick(list(STARTS))), "space": str(pick(["differences", "spectral", "elements"]))}
    case |= {
        "d": float(pick([0.05, 0.2, 1])),
        "growth": float(pick([-3, -0.5, 1.5])),
        "decay": int(pick([0, 2, 3, 5])),
    }
    case |= {"sigma": float(pick([0.03, 0.2, 1])), "t_end": float(pick([0.125, 0.25]))}
    return case | {"accuracy": round(10 ** generator.uniform(-2.2, -0.7), 4)}


def sweep_of(case: dict) -> dict:
    field = {"diffusion": case["d"], "reaction": f"{case['growth']}*u", "initial": STARTS[case["boundary"]]}
    model = {"name": "linear", "space": case["space"], "boundary": case["boundary"], "fields": {"u": field}}
    law = {"covariance": "q_wiener", "decay": case["decay"]} if case["decay"] else {"covariance": "white"}
    keys = {key: case[key] for key in ("sigma", "t_end", "accuracy")}
    return {"model": model, "noise": {"name": "additive", **law}, "reference": "equation", **keys}


def _modes(boundary: str, x: np.ndarray, count: int = MODES) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies, their ranks, and the eigenfunctions as [node, mode]."""
    k = np.arange(count)
    number = {"dirichlet": k + 1, "neumann": k, "periodic": (k + 1) // 2}[boundary]
    xi = np.pi * number * (1 + (boundary == "periodic"))
    is_sine = (boundary == "dirichlet") | ((boundary == "periodic") & (k % 2 == 0) & (k > 0))
    return xi, number + 1 - number[0], np.sqrt(1 + (xi > 0)) * np.cos(np.outer(x, xi) - is_sine * np.pi / 2)


def _interpolated_modes(case: dict, intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's interpolant: its squared norm, and its product with the mode itself."""
    x, points = reference.Mesh(intervals, case["boundary"]).x, 24 if case["space"] == "spectral" else 2
    between = (np.arange(32 * intervals) + 0.5) / (32 * intervals)
    before = np.floor((between - x[0]) * intervals)
    nearby = np.arange(points) - (points // 2 - 1)
    weights = BarycentricInterpolator(nearby, np.eye(points))((between - x[0]) * intervals - before)
    known = x[0] + (before[:, None] + nearby) / intervals
    values = _modes(case["boundary"], known.ravel(), len(x))[2].reshape(*known.shape, -1)
    interpolants = np.einsum("xp,xpk->xk", weights, values)
    modes = _modes(case["boundary"], between, len(x))[2]
    return np.mean(interpolants**2, axis=0), np.mean(interpolants * modes, axis=0)


def exact_errors(case: dict, theta: float, steps: int, intervals: int) -> tuple[float, float]:
    """`relative_error`, and `strong_error` over `reference_norm`."""
    x, h = reference.Mesh(intervals, case["boundary"]).x, case["t_end"] / steps
    xi, rank, modes = _modes(case["boundary"], x)
    n, squares, first = len(x), np.sum(modes**2, axis=0) / intervals, int(case["boundary"] != "dirichlet")
    s = 4 * intervals**2 * np.sin(xi[:n] / intervals / 2) ** 2
    own = {"differences": s, "spectral": xi[:n] ** 2, "elements": s / (1 - s / intervals**2 / 6)}[
        case["space"]
    ]
    rate, own_rate = (case["growth"] - case["d"] * values for values in (xi**2, own))
    q, gain = case["sigma"] ** 2 * rank ** -float(case["decay"]), 1 / (1 - theta * h * own_rate)
    factor, j = 1 + h * own_rate * gain, np.arange(steps + 1.0)[:, None]

    def summed(ratio):
        return (1 - ratio**j) / (1 - ratio)

    # Galerkin's method takes the projection of white noise.
    masses = 1 - s / intervals**2 / 6 if (case["space"], case["decay"]) == ("elements", 0) else 1
    exact = q * j * h * exprel(2 * rate * j * h)
    scheme = q[:n] / masses * h * gain**2 * summed(factor**2) / squares[:n]
    cross = q[:n] * h * gain * exprel(rate[:n] * h) * summed(factor * np.exp(rate[:n] * h))
    cross /= np.sqrt(masses * squares[:n])
    mean, own_mean = np.exp(rate[first] * j * h) / np.sqrt(2), factor[first] ** j / np.sqrt(2)
    exact[:, [first]] += mean**2
    scheme[:, [first]] += own_mean**2
    cross[:, [first]] += mean * own_mean
    norms, products = _interpolated_modes(case, intervals)
    between = exact.sum(axis=1) + scheme @ norms - 2 * cross @ products
    at_nodes = exact[-1] @ squares + (scheme - 2 * cross)[-1] @ squares[:n]
    centre = mean.mean() * np.sqrt(8) / np.pi * (first == 0)
    spread = exact.sum(axis=1) - 2 * centre * mean[:, 0] * np.sqrt(8) / np.pi + centre**2
    return np.sqrt(between[1:].max() / spread.max()), np.sqrt(at_nodes / (exact[-1] @ squares))


def measure(number: int, seed: int) -> dict:
    case = random_case(number, seed)
    keys = {
        "theta": THETAS,
        "dt": [case["t_end"] / steps for steps in STEPS],
        "intervals": INTERVALS,
        "seed": number,
    }
    cells = run_once(sweep_of(case) | keys)
    errors = np.array([exact_errors(case, *own) for own in itertools.product(THETAS, STEPS[::-1], INTERVALS)])
    found = np.column_stack(
        [np.ravel(own) for own in (cells.relative_error, cells.strong_error / cells.reference_norm)]
    )
    se = np.column_stack(
        [np.ravel(own) for own in (cells.relative_error_se, cells.strong_error_se / cells.reference_norm)]
    )
    contracts = cells.verdict == "contractive"
    contracts_in_the_limit = case["growth"] < case["d"] * np.pi**2 * (case["boundary"] == "dirichlet")
    fits = contracts if contracts_in_the_limit else cells.verdict.isin(["non_contractive", "inconclusive"])
    passes = np.ravel(fits) & (errors.max(axis=1) <= case["accuracy"])
    best = np.lexsort([errors[:, 0], np.where(passes, np.ravel(cells.path_cost), np.inf)])[0]
    chosen = np.flatnonzero(cells.recommended)
    return case | {
        "is_recommended": bool(len(chosen)),
        "is_exact_pick": chosen.tolist() == [best] * bool(passes.any()),
        "is_too_far": bool((errors[chosen] > case["accuracy"]).any()),
        "covered": np.mean(abs(found - errors)[:, 0] <= 1.96 * se[:, 0]),
        "missing": int(np.isnan(found[:, 0]).sum()),
    }


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure, range(cells), seed, processes)
