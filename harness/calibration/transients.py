"""Verdicts on nonlinear cells whose first behaviour is not their last, or whose step overshoots far out."""

import numpy as np
import pandas as pd

from harness.calibration.tables import tabulate
from harness.cells import concluded, fields, moments_of, scalar


def _wells(pick):
    """One field whose noise never vanishes keeps its order and is ergodic, so it synchronises.

    Under g = u neither state can cross zero.
    """
    reaction, initial = pick([("u - u^3", [1, -1]), ("0.1 + u - u^3", [1, -1]), ("2*tanh(u) - u", [2, -2])])
    model = fields("neumann", u=(reaction, initial, 1))
    keys = {
        "model": model,
        "scheme": pick(["theta_imex", "backward_euler"]),
        "dt": pick([0.01, 0.02]),
        "dx": 0.25,
    }
    if pick([True, False, False, False]) and "0.1" not in reaction:
        return False, keys | {"noise": scalar("u"), "sigma": pick([0.1, 0.3])}
    noise = {"name": "additive", "covariance": pick(["white", "scalar"])}
    return True, keys | {
        "noise": noise,
        "sigma": pick([0.15, 0.3, 0.5, 0.6, 0.7]) * (1.5 if "tanh" in reaction else 1),
    }


def _fronts(pick):
    """A front of u(1 − u)(u − a) moves at (1 − 2a)/√2 and leaves. A state of 0 stays."""
    a, length, is_alone = pick([0.2, 0.3, 0.4, 0.7]), pick([24, 40]), pick([True, False, False, False])
    front = f"1/(1 + exp((x - {length / 2} + {{}})/sqrt(2)))".format
    model = fields("neumann", length, u=(f"u*(1 - u)*(u - {a})", [front(0), 0 if is_alone else front(2)], 1))
    keys = {"model": model, "noise": scalar("u*(1 - u)"), "sigma": pick([0, 0.05, 0.1]), "dx": 1}
    return a > 0.5 or not is_alone, keys | {
        "scheme": "theta_imex",
        "dt": pick([0.001, 0.004, 0.01, 0.03, 0.1]),
    }


_OSCILLATORS = [
    (("1 - 4*u + u^2*v", [1.5, 0.5]), ("3*u - u^2*v", [2, 3])),
    (("u - u^3/3 - v + 0.5", [2, -1]), ("0.08*(u + 0.7 - 0.8*v)", [0, 0.5])),
    (("v", [2, 1]), ("3*(1 - u^2)*v - u", [0, 1])),
    (("u*(1 - u/3) - u*v/(1 + u)", [1, 2]), ("v*(u/(1 + u) - 0.3)", [1, 0.5])),
    (("u - 2*v - u*(u^2 + v^2)", [1, 0]), ("v + 2*u - v*(u^2 + v^2)", [0, 1])),
]


def _cycles(pick):
    """Without noise, two states on a limit cycle keep their difference in phase."""
    u, v = pick(_OSCILLATORS)
    keys = {"model": fields("neumann", u=(*u, 0.5), v=(*v, 0.5)), "noise": "additive", "sigma": 0, "dx": 0.25}
    return False, keys | {"scheme": pick(["theta_imex", "crank_nicolson"]), "dt": pick([0.003, 0.01, 0.02])}


def _forcing(pick):
    """Each swing has the mean 0, so the sign of `mean` decides whether the state 0 is stable."""
    swing = pick(
        [
            "3*sin(t)",
            "4*cos(0.2*t)",
            "8*sin(10*t)*sin(10.2*t)",
            "3*sin(t) + 3*sin(sqrt(2)*t)",
            "6*cos(5*t)*cos(5.3*t)",
            "6*(sin(0.5*t) > 0) - 3",
        ]
    )
    mean, cubic = pick([-1, -0.3, 0.3, 1]), pick(["", " - u^3"])
    model = fields("neumann", u=(f"({mean} + {swing})*u{cubic}", [1, 0], 1))
    return mean < 0, {
        "model": model,
        "noise": "additive",
        "sigma": 0,
        "theta": 0.55,
        "dt": pick([0.004, 0.01]),
        "dx": 0.25,
    }


def _independent_run(keys, steps, paths, seed):
    """The share of pairs that overflow, the largest |u| met, and the last mean-square gap of the others."""
    generator, h, tamed = np.random.default_rng(seed), keys["dt"], keys["scheme"].startswith("tamed")
    u, largest = np.array([[1.0], [-1.0]]) * np.ones(paths), 1.0
    with np.errstate(all="ignore"):
        for _ in range(steps):
            r, increment = -u - u**3, keys["sigma"] * np.sqrt(h) * generator.normal(size=paths)
            u = u + h * r / (1 + tamed * h * abs(r)) + increment * (u if keys["noise"]["g"] == "u" else 1)
            largest = np.fmax(largest, np.fmax.reduce(abs(u), axis=None))
    is_finite = (abs(u) < 1e12).all(axis=0)
    return 1 - is_finite.mean(), largest, np.sum((u[0] - u[1])[is_finite] ** 2) / paths


def _superlinear(pick):
    """At one node these schemes are explicit Euler, plain or tamed. None but the tamed holds a far state."""
    scheme, g = (
        pick(["euler_maruyama", "theta_imex", "exponential_euler", "tamed_imex", "tamed_exponential"]),
        pick([1, "u"]),
    )
    keys = {"model": fields(u=("-u - u^3", [1, -1])), "noise": scalar(g), "scheme": scheme, "dx": 1}
    return None, keys | {
        "sigma": pick([0.5, 1, 3, 5] if g == 1 else [0.3, 0.6]),
        "dt": pick([0.01, 0.05, 0.2]),
    }


def _is_contradicted(found, keys, seed):
    failed, largest, gap = _independent_run(
        keys, found["steps_used"], 16 * min(found["paths_used"], 64), seed
    )
    if found["verdict"] == "diverged":
        return largest < 0.7 * np.sqrt(2 / keys["dt"])
    if found["verdict"] == "non_contractive":
        # No plain mean sees the rare paths of multiplicative noise.
        return keys["noise"]["g"] == 1 and gap < 1e-6
    return failed > 0.25 or gap > 0.04


FAMILIES = {
    "wells": _wells,
    "fronts": _fronts,
    "cycles": _cycles,
    "forcing": _forcing,
    "superlinear": _superlinear,
}


def measure(number, seed):
    generator, family = np.random.default_rng([seed, number]), list(FAMILIES)[number % len(FAMILIES)]
    contracts, keys = FAMILIES[family](lambda choices: choices[generator.integers(len(choices))])
    found = concluded(paths=32, steps=100, seed=number, **keys)
    is_contradicted = (found["verdict"] == "contractive") != contracts
    if contracts is None:
        is_held = keys["scheme"].startswith("tamed") and keys["noise"]["g"] == 1
        is_contradicted = _is_contradicted(found, keys, number) or moments_of(**keys) not in (
            ("bounded", "unknown") if is_held else ("unbounded",)
        )
    known = {"family": family, "contradicted": is_contradicted, "keys": str(keys)}
    return known | {name: value for name, value in found.items() if np.ndim(value) == 0}


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    table = tabulate(
        measure, sorted(range(cells), key=lambda number: number % len(FAMILIES)), seed, processes
    )
    return table.assign(wrong=table.decided & table.contradicted)
