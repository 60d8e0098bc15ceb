"""Verdicts on families that the tests were not written for, against long runs in plain NumPy.

All are on a ring. A problem's truth comes from Heun's method with a smaller step than any of its cells has.
But a verdict is about the scheme, and a first-order step can move chaos into a periodic window. So an
explicit cell that contradicts the equation is held to Euler's method at its own step.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from harness.calibration.tables import DECIDED, tabulate
from harness.cells import concluded

PAIRS = 16


class Problem(NamedTuple):
    family: str
    # Each field's drift and U₀, and perhaps Y₀.
    fields: dict[str, tuple[str, ...]]
    # A step that resolves it, and a time in which its long run shows.
    dt: float
    end: float
    sigma: float = 0.0
    g: str = "1"
    length: float = 1.0
    nodes: int = 8


def _stirred(diffusion=0.05, **fields):
    return {name: (f"{diffusion}*laplace({name}) + {own[0]}", *own[1:]) for name, own in fields.items()}


def _lorenz(rho, sigma, other="1.5", family="Lorenz"):
    fields = _stirred(
        0.5, u=("10*(v - u)", "1", other), v=(f"u*({rho} - w) - v", "1", other), w=("u*v - 8/3*w", "9", "9")
    )
    return Problem(family, fields, 0.004, 200, sigma)


def _rossler(c, sigma):
    fields = _stirred(
        u=("-v - w", "1", "-2"), v=("u + 0.2*v", "1", "1"), w=(f"0.2 + w*(u - {c})", "0.1", "0.1")
    )
    return Problem("Rössler", fields, 0.01, 600, sigma, "0.1*u")


def _thomas(b, sigma):
    fields = _stirred(
        u=(f"sin(v) - {b}*u", "1", "0.5"), v=(f"sin(w) - {b}*v", "0", "0"), w=(f"sin(u) - {b}*w", "0.3", "1")
    )
    return Problem("Thomas", fields, 0.02, 1000, sigma)


def _duffing(stiffness, force, sigma):
    forced = f"{stiffness}*u - u^3 - 0.3*v + {force}*cos(1.2*t)"
    return Problem("Duffing", _stirred(u=("v", "1", "0.7"), v=(forced, "0", "0.1")), 0.01, 500, sigma)


def _sivashinsky(length, sigma, damping=0.0):
    wave = f"2*pi*x/{length}"
    drift = f"-laplace(u) - laplace(laplace(u)) - diff(u^2)/2 - {damping}*u"
    fields = {"u": (drift, f"cos({wave})*(1 + sin({wave}))", f"sin({wave}) + cos(2*{wave})/2")}
    return Problem("Kuramoto–Sivashinsky", fields, 0.04, 800, sigma, "1", length, 2 * round(length * 0.65))


def _defects(gain, sigma):
    squares = "(u^2 + v^2)"
    u = (f"laplace(u) - 2*laplace(v) + {gain}*u - {squares}*(u + 1.5*v)", "cos(pi*x/12)", "0.5 + sin(pi*x/6)")
    v = (f"laplace(v) + 2*laplace(u) + {gain}*v - {squares}*(v - 1.5*u)", "0.3*sin(pi*x/4)", "0.2")
    return Problem("Ginzburg–Landau defects", {"u": u, "v": v}, 0.01, 250, sigma, "1", 24, 24)


def _pendulum(other, sigma):
    fields = {"u": ("v", "1 + cos(2*pi*x)/2", other), "v": ("0.05*laplace(u) - sin(u) - 0.5*v", "0", "0")}
    return Problem("sine-Gordon", fields, 0.02, 150, sigma, "0.1*v")


def _gray_scott(feed, kill, other, sigma):
    u = (f"{feed}*(1 - u) - u*v^2", "0.4", "0.9")
    v = (f"u*v^2 - {feed + kill}*v", "0.3", other)
    return Problem("Gray–Scott", _stirred(0.005, u=u, v=v), 0.2, 3000, sigma, "0.1*v")


def _rolls(r, sigma):
    fields = {"u": (f"{r - 1}*u - 2*laplace(u) - laplace(laplace(u)) - u^3", "cos(x)/2", "sin(x)/2")}
    return Problem("Swift–Hohenberg", fields, 0.02, 200, sigma, "u", 4 * np.pi, 12)


def _burgers(viscosity, sigma):
    drift = f"{viscosity}*laplace(u) - diff(u^2)/2 - 0.3*u + sin(2*pi*x)"
    return Problem("forced Burgers", {"u": (drift, "cos(2*pi*x)", "-1")}, 0.005, 100, sigma, "1", 1, 16)


def _epidemic(contact, infected, sigma):
    s = (f"0.2*(1 - s) - {contact}*s*q", "0.9", "0.5")
    q = (f"{contact}*s*q - q", "0.1", infected)
    return Problem("SIR", _stirred(s=s, q=q), 0.02, 300, sigma, "q")


def _chemotaxis(pull, sigma):
    u = (f"laplace(u) - {pull}*diff(u*diff(c)) + u*(1 - u)", "1 + cos(pi*x/3)/5", "1 + sin(pi*x/3)/5")
    return Problem(
        "Keller–Segel", {"u": u, "c": ("laplace(c) + u - c", "1", "1")}, 0.02, 150, sigma, "u", 6, 12
    )


def _neuron(current, sigma):
    u = (f"u - u^3/3 - v + {current}", "1.5", "-1")
    v = ("0.08*(u + 0.7 - 0.8*v)", "0", "0.5")
    return Problem("FitzHugh–Nagumo", _stirred(u=u, v=v), 0.05, 800, sigma, "0.1*v")


def _porous(sigma):
    fields = {"u": ("0.02*laplace(u^2) + 0.5 + 0.3*cos(2*pi*x) - u^2", "2", "0.2")}
    return Problem("porous medium", fields, 0.01, 60, sigma, "u")


CHAOTIC = [
    *(_lorenz(rho, sigma) for rho, sigma in ((28, 0), (28, 0.5), (45, 0.1))),
    *(_rossler(c, sigma) for c, sigma in ((5.7, 0), (9, 0.1))),
    *(_thomas(0.18, sigma) for sigma in (0, 0.01)),
    *(_duffing(1, 0.5, sigma) for sigma in (0, 0.01)),
    *(
        _sivashinsky(length, sigma, damping)
        for length, sigma, damping in ((22, 0, 0), (36, 0, 0), (36, 0.01, 0.01))
    ),
    *(_defects(1, sigma) for sigma in (0, 0.02)),
]
OTHERS = [
    *(_lorenz(*own) for own in ((0.5, 0.1), (10, 0), (10, 0, "-1"), (10, 0.05))),
    _lorenz(22, 0, "4*randn", "transient chaos"),
    _rossler(2.5, 0),
    *(_thomas(b, sigma) for b, sigma in ((1.2, 0.1), (0.5, 0), (0.3, 0))),
    *(_duffing(*own) for own in ((-4, 0.5, 0), (-4, 0.5, 0.05), (1, 0.1, 0))),
    *(_sivashinsky(*own) for own in ((5, 0), (5, 0.1, 0.1), (10, 0))),
    _defects(-0.3, 0.05),
    *(_pendulum(*own) for own in (("-1", 0), ("-1", 0.3), ("7", 0), ("7", 0.3))),
    *(
        _gray_scott(*own)
        for own in ((0.04, 0.07, "0.1", 0.05), (0.06, 0.055, "0.01", 0), (0.06, 0.055, "0.3", 0))
    ),
    *(_rolls(*own) for own in ((-0.3, 0.2), (0.3, 0))),
    *(_burgers(*own) for own in ((0.1, 0), (0.05, 0.2))),
    *(_epidemic(*own) for own in ((3, "0.3", 0), (3, "0", 0.05), (0.7, "0.3", 0.05))),
    *(_chemotaxis(*own) for own in ((1, 0.1), (6, 0))),
    *(_neuron(*own) for own in ((0, 0.1), (0.8, 0), (0.25, 0))),
    *(_porous(sigma) for sigma in (0, 0.3)),
]
PROBLEMS = CHAOTIC + OTHERS
METHODS = [("theta_maruyama", 0.5), ("theta_maruyama", 0.6), ("theta_imex", 1), ("exponential_euler", 1)]


def _plain_run(problem, euler_step=None):
    """Step pairs, and the first of each beside a small white perturbation. Return the gaps' mean squares."""
    generator, dx = np.random.default_rng(1), problem.length / problem.nodes
    node, shape = (
        np.arange(problem.nodes),
        (PAIRS if problem.sigma or "randn" in str(problem) else 2, problem.nodes),
    )
    shift = np.eye(problem.nodes)[node - 1]
    first, second = (shift - shift.T) / (2 * dx), (shift + shift.T - 2 * np.eye(problem.nodes)) / dx**2
    names = {"sin": np.sin, "cos": np.cos, "pi": np.pi, "x": node * dx, "randn": generator.normal(size=shape)}
    names |= {"diff": lambda f: f @ first, "laplace": lambda f: f @ second}

    def compiled(texts):
        return compile(f"[{', '.join(texts)}]".replace("^", "**"), "equation", "eval")

    def values(code, u, time):
        return eval(code, names, dict(zip(problem.fields, u, strict=False), t=time))

    drift, g = compiled(own[0] for own in problem.fields.values()), compiled([problem.g])
    starts = [values(compiled(own[1:]), (), 0) for own in problem.fields.values()]
    u = np.array([[np.broadcast_to(own[side], shape) for side in (0, 1, 0)] for own in starts], float)
    h = euler_step or min(problem.dt / 2, 0.4 * dx**4 / 4 if "laplace(laplace" in str(problem) else np.inf)
    steps, gaps = round(problem.end / h), []
    for step in range(steps):
        if step == steps // 4:
            white = 1e-6 * generator.normal(size=u[:, 0].shape)
            u[:, 2] = u[:, 0] + white - white.mean(axis=-1, keepdims=True)
        kick = 0
        if problem.sigma:
            increments = problem.sigma * h**0.5 * generator.normal(size=shape)
            kick = np.zeros_like(u)
            kick[-1] = values(g, u, step * h)[0] * increments
        slope = np.array(values(drift, u, step * h))
        if not euler_step:
            slope = (slope + values(drift, u + h * slope + kick, (step + 1) * h)) / 2
        u = u + h * slope + kick
        if step > 0.9 * steps and not step % 16:
            gaps.append(np.mean((u[:, 1:] - u[:, :1]) ** 2, axis=(0, 2, 3)))
    return np.mean(gaps, axis=0)


@cache
def truth_of(index):
    """Whether the pairs draw together, and whether a perturbation grows to their size, as in chaos."""
    pair, perturbation = _plain_run(PROBLEMS[index])
    assert pair > 1e-3 or max(pair, perturbation) < 1e-13, (PROBLEMS[index], pair, perturbation)
    return {"contracts": pair < 1e-13, "is_chaotic": perturbation > 1e-3}


def keys_of(number, seed):
    problem, generator = PROBLEMS[number % len(PROBLEMS)], np.random.default_rng([seed, number, 7])
    scheme, theta = METHODS[generator.integers(len(METHODS))]
    fields = {name: {"drift": own[0], "initial": list(own[1:])} for name, own in problem.fields.items()}
    return {
        "model": {"name": "unseen", "length": problem.length, "boundary": "periodic", "fields": fields},
        "noise": {"name": "mine", "g": {list(fields)[-1]: problem.g}},
        "sigma": problem.sigma,
        "scheme": scheme,
        "theta": theta,
        "dt": problem.dt * generator.choice([0.5, 1]),
        "dx": None,
        "intervals": problem.nodes,
        "steps": int(generator.choice([100, 500])),
        "paths": 32,
        "seed": number,
    }


def measure(number, seed):
    keys = keys_of(number, seed)
    found = concluded(**keys)
    index = number % len(PROBLEMS)
    known = {"case": index, "family": PROBLEMS[index].family} | truth_of(index)
    contracts = found["verdict"] == "contractive"
    known["unlike_equation"] = found["verdict"] in DECIDED and contracts != known["contracts"]
    known["contradicted"] = known["unlike_equation"]
    if known["unlike_equation"] and keys["scheme"] != "theta_maruyama":
        pair, perturbation = _plain_run(PROBLEMS[index], keys["dt"])
        known["contradicted"] = not (max(pair, perturbation) < 1e-13 if contracts else pair > 1e-3)
    return known | {name: value for name, value in found.items() if np.ndim(value) == 0}


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    table = tabulate(
        measure, sorted(range(cells), key=lambda number: number % len(PROBLEMS)), seed, processes
    )
    return table.assign(wrong=table.decided & table.contradicted)
