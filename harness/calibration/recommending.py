"""Recommended cells and observables against exact values, on linear problems of one or two fields.

The fields are a shift plus V, where dV = J·V dt + σ·dW, or with one Brownian motion dV = J·V dt + σ·V dβ.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import norm

from harness.calibration.tables import table_of
from harness.sweeps import computed
from tests import reference

SCHEMES, THETAS, STEPS = ["theta_maruyama", "theta_imex"], [0.5, 1], [4, 10, 25, 64, 150, 400]
INTERVALS, MIDDLE = 8, 3


def random_case(number: int, seed: int) -> dict:
    generator = np.random.default_rng([seed, number])
    pick = generator.choice
    case = {"fields": int(pick([1, 2])), "shift": float(pick([0, 0, 3, 100])), "d": float(pick([0.02, 0.2]))}
    case |= {
        "growth": float(pick([-3, -0.7, 1, 3])),
        "spin": float(pick([0, 4, 12])),
        "t_end": float(pick([0.5, 1])),
    }
    case |= {"covariance": str(pick(["white", "q_wiener", "scalar", "multiplying", "multiplying"]))}
    sigmas = [0.2, 0.5, 1, 2, 3] if case["covariance"] == "multiplying" else [0.02, 0.2, 1]
    return case | {"sigma": float(pick(sigmas)), "accuracy": round(10 ** generator.uniform(-1.9, -0.7), 4)}


def sweep_of(case: dict) -> dict:
    spin = case["spin"] * (case["fields"] - 1)
    reactions = {
        "u": f"growth*(u - shift) - {spin}*(v - shift)",
        "v": f"growth*(v - shift) + {spin}*(u - shift)",
    }
    reactions = reactions if case["fields"] == 2 else {"u": "growth*(u - shift)"}
    starts = {"u": "shift + sin(pi*x) + sin(2*pi*x)/2", "v": "shift + x*(1 - x)"}
    fields = {
        name: {"diffusion": "d", "reaction": text, "boundary_value": "shift", "initial": starts[name]}
        for name, text in reactions.items()
    }
    noise = {"name": "additive", "covariance": case["covariance"]}
    if case["covariance"] == "multiplying":
        noise = {"name": "g", "g": "u - shift", "covariance": "scalar", "shared": True}
    model = {
        "name": "linear",
        "fields": fields,
        "parameters": {key: case[key] for key in ("d", "growth", "shift")},
    }
    return {"model": model, "noise": noise, "intervals": INTERVALS} | {
        key: case[key] for key in ("sigma", "t_end")
    }


def exact_moments(case: dict, scheme: str, theta: float, steps: int) -> dict[str, np.ndarray]:
    """The means of V and V*, and the second moments of (V, V), (V, V*) and (V*, V*), after each step."""
    mesh, count, h = reference.Mesh(INTERVALS), case["fields"], case["t_end"] / steps
    eye, a = np.eye(count * len(mesh.x)), -case["d"] * np.kron(np.eye(count), mesh.matrix())
    r = np.kron(
        np.array([[case["growth"], -case["spin"]], [case["spin"], case["growth"]]])[:count, :count],
        np.eye(len(mesh.x)),
    )
    j, multiplies = r - a, case["covariance"] == "multiplying"
    b = np.linalg.inv(eye - theta * h * (j if scheme == "theta_maruyama" else -a))
    m, e = eye + h * b @ j, expm(h * j)
    q = case["sigma"] ** 2 * (
        1 if multiplies else np.kron(np.eye(count), mesh.covariance(case["covariance"]))
    )
    start = np.concatenate(
        [np.sin(np.pi * mesh.x) + np.sin(2 * np.pi * mesh.x) / 2, mesh.x * (1 - mesh.x)][:count]
    )
    rows = [(start, start, *[np.outer(start, start)] * 3)]
    if not multiplies:
        kicks = (
            h * b @ q @ b.T,
            b @ q @ np.linalg.solve(j, e - eye).T,
            solve_continuous_lyapunov(j, e @ q @ e.T - q),
        )
    for _ in range(steps):
        mean, exact_mean, own, cross, exact = rows[-1]
        if multiplies:
            kicks = q * h * b @ own @ b.T, q * h * b @ cross @ e.T, np.expm1(q * h) * e @ exact @ e.T
        rows.append(
            (
                m @ mean,
                e @ exact_mean,
                m @ own @ m.T + kicks[0],
                m @ cross @ e.T + kicks[1],
                e @ exact @ e.T + kicks[2],
            )
        )
    return {
        name: np.array(values)
        for name, values in zip(
            ("mean", "exact_mean", "own", "cross", "exact"), zip(*rows, strict=True), strict=True
        )
    }


def exact_errors(case: dict, scheme: str, theta: float, steps: int) -> tuple[float, float]:
    """`relative_error`, and `strong_error` over `reference_norm`."""
    found = exact_moments(case, scheme, theta, steps)
    own, cross, exact = (
        np.einsum("tii->ti", found[name]).reshape(len(found[name]), case["fields"], -1)
        for name in ("own", "cross", "exact")
    )
    mean, squares = found["exact_mean"].reshape(exact.shape), np.sum(own - 2 * cross + exact, axis=2)
    centre = mean.mean(axis=(0, 2), keepdims=True)
    spread = np.sum(exact - 2 * centre * mean + centre**2, axis=2).max(axis=0)
    size = np.sum(exact[-1] + 2 * case["shift"] * mean[-1] + case["shift"] ** 2)
    return np.sqrt(np.max(squares.max(axis=0) / spread)), np.sqrt(squares[-1].sum() / size)


def run_once(sweep: dict):
    with tempfile.TemporaryDirectory() as folder:
        return computed(sweep, Path(folder)).squeeze()


def measure_recommendation(number: int, seed: int) -> dict:
    case = random_case(number, seed)
    keys = {
        "scheme": SCHEMES,
        "theta": THETAS,
        "dt": [case["t_end"] / steps for steps in STEPS],
        "seed": number,
    }
    cells = run_once(sweep_of(case) | keys | {"accuracy": case["accuracy"]})
    errors = np.array(
        [[[exact_errors(case, s, theta, n) for n in STEPS[::-1]] for theta in THETAS] for s in SCHEMES]
    )
    contracts, is_open = cells.verdict.values == "contractive", cells.verdict.values == "inconclusive"
    fits = (
        contracts
        if cells.semidiscrete_rate.max() < 0
        else (cells.verdict.values == "non_contractive") | is_open
    )
    passes = fits & (errors.max(axis=-1) <= case["accuracy"])
    best = np.lexsort([errors[..., 0].ravel(), np.where(passes, cells.path_cost, np.inf).ravel()])[0]
    chosen = np.flatnonzero(cells.recommended)
    true, se = errors[..., 0].ravel(), cells.relative_error_se.values.ravel()
    return case | {
        "is_recommended": bool(len(chosen)),
        "is_exact_pick": chosen.tolist() == [best] * bool(passes.any()),
        "is_too_far": bool((errors.max(axis=-1).ravel()[chosen] > case["accuracy"]).any()),
        "covered": np.mean(abs(cells.relative_error.values.ravel() - true) <= 1.96 * se + 1e-8 * true),
    }


def measure_observables(number: int, seed: int) -> dict:
    """Whether the interval of each observable holds the exact mean, at the last time and a fifth of it."""
    case, dx = random_case(number, seed), 1 / INTERVALS
    observables = {"mass": "integral(u - shift)", "energy": "integral((u - shift)^2)", "middle": "at(u, 0.5)"}
    found = exact_moments(case, "theta_maruyama", 1, 50)
    mean, square = found["mean"][:, : INTERVALS - 1], np.einsum("tii->ti", found["own"])[:, : INTERVALS - 1]
    exact = {
        "mass": mean.sum(axis=1) * dx,
        "energy": square.sum(axis=1) * dx,
        "middle": mean[:, MIDDLE] + case["shift"],
    }
    if not (multiplies := case["covariance"] == "multiplying"):
        observables["above"] = "at(u, 0.5) > shift + 0.5"
        exact["above"] = norm.sf(0.5, mean[:, MIDDLE], np.sqrt(abs(square - mean**2)[:, MIDDLE] + 1e-300))
    cell = run_once(
        sweep_of(case)
        | {"dt": case["t_end"] / 50, "observables": observables, "seed": number, "max_steps": 50}
    )
    at = [10, 50]
    off = {
        name: abs(cell.observed.sel(observable=name)[at] - values[at])
        / cell.observed_se.sel(observable=name)[at]
        for name, values in exact.items()
    }
    return (
        case
        | {"multiplies": multiplies, "missing": int(cell.observed[:, at].isnull().sum())}
        | {name: float((own <= 1.96).mean()) for name, own in off.items()}
    )


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure_recommendation, range(cells), seed, processes)


def calibrate_observables(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure_observables, range(cells), seed, processes)
