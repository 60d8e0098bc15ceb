"""Verdicts on nonlinear cells whose long run is known from the equation.

Steps are small enough, or implicit enough, for the scheme to share the equation's attractors.
"""

import numpy as np
import pandas as pd

from harness.calibration.tables import tabulate
from harness.cells import concluded


def _model(length: float = 1, boundary: str = "neumann", **fields: tuple) -> dict:
    keys = ("diffusion", "reaction", "initial")
    fields_as_typed = {name: dict(zip(keys, parts, strict=True)) for name, parts in fields.items()}
    return {"name": "known", "length": length, "boundary": boundary, "fields": fields_as_typed}


def _brusselator(b: float, u: list, v: list) -> dict:
    return _model(u=(0.1, f"1 - {b + 1}*u + u^2*v", u), v=(0.1, f"{b}*u - u^2*v", v))


def _schnakenberg(ratio: float, u: list) -> dict:
    """Patterns form above a ratio of about 8.6."""
    return _model(4, u=(0.05, "0.1 - u + u^2*v", u), v=(0.05 * ratio, "0.9 - u^2*v", [0.9, 0.9]))


def _van_der_pol(stiffness: float, u: list) -> dict:
    return _model(u=(0.1, f"{stiffness}*(u - u^3/3 - v)", u), v=(0.1, f"u/{stiffness}", [0, 0.2]))


def _predator(u: list, v: list, death: float = 1) -> dict:
    return _model(u=(0.1, "u*(1-u) - u*v", u), v=(0.1, f"v*(2*u - {death})", v))


ROUGH = " + 0.02*randn"
HOPF = _model(u=(0.1, "u - 3*v - u*(u^2+v^2)", [3, 2]), v=(0.1, "v + 3*u - v*(u^2+v^2)", [0, 0]))
RIVALS = _model(u=(0.1, "u*(1-u-2*v)", [0.6, 0.4]), v=(0.1, "v*(1-v-2*u)", [0.4, 0.6]))
# Family, whether the two states draw together, the noise, and the model.
CASES = [
    ("wells", False, "additive", _model(4, u=(1, "u - u^3", [2, "-2" + ROUGH]))),
    ("wells", False, "additive", _model(u=(0.1, "u - u^3", [6, -4]))),
    ("wells", False, "linear", _model(u=(0.1, "u - u^3", [1e-3, -1e-3]))),
    ("wells", False, "linear", _model(u=(0.1, "0.01*u - u^3", [3, -2]))),
    ("wells", False, "linear", _model(4, u=(1, "u*(1-u)*(u-0.25)", [1.5, "0.1" + ROUGH]))),
    ("wells", False, "linear", _model(u=(0.1, "0.001*tanh(10000*u) - u", [2, -1]))),
    ("wells", False, "linear", _model(u=(0.1, "2/(1+v^4) - u", [3, 2]), v=(0.1, "2/(1+u^4) - v", [2, 3]))),
    ("wells", True, "additive", _model(4, u=(1, "u - u^3", [2, "0.3" + ROUGH]))),
    ("wells", True, "linear", _model(u=(0.1, "u - u^3", [1, 1e-12]))),
    ("wells", True, "linear", _model(4, u=(1, "u*(1-u)*(u-0.25)", [1.5, "0.35" + ROUGH]))),
    ("wells", True, "additive", _model(4, u=(0.5, "u*(1-u)*(u-0.25)", [1, "(1 + tanh(2 - x))/2"]))),
    ("cycles", False, "none", _brusselator(2.5, [1.5, "0.5" + ROUGH], [2, 3])),
    ("cycles", False, "none", _brusselator(3, [1.5, 1.501], [2, 2])),
    ("cycles", False, "none", _van_der_pol(1, [2, "-1" + ROUGH])),
    ("cycles", False, "none", _van_der_pol(5, [2.5, 1.9])),
    ("cycles", False, "none", HOPF),
    ("spirals", True, "additive", _brusselator(1.7, [1.1, "1" + ROUGH], [1.7, 1.7])),
    ("spirals", True, "linear", _brusselator(1.2, [2, 0.5], [1, 2])),
    ("spirals", True, "none", _brusselator(1.85, [1.3, 0.9], [2, 2])),
    ("spirals", True, "linear", _predator([0.5, "0.8" + ROUGH], [0.3, 0.9])),
    ("spirals", True, "additive", _model(u=(0.1, "v", [1, 0]), v=(0.1, "-4*u - u^3 - 0.3*v", [0, 1]))),
    ("extinction", False, "linear", _predator([0.5, "0.5" + ROUGH], [0.3, 0])),
    ("extinction", False, "linear", _model(u=(0.1, "u*(1-u)", [0.5, 0]))),
    ("extinction", False, "linear", RIVALS),
    ("extinction", False, "linear", _predator([0.5, 0.9], [0, 0])),
    ("extinction", True, "linear", _predator([0.5, 0.9], [0.3, 0], death=3)),
    ("extinction", True, "linear", _predator([0.5, 0.9], [0.3, 1e-20])),
    ("extinction", True, "linear", _model(1, "dirichlet", u=(0.2, "u*(1-u)", ["sin(pi*x)", 0]))),
    ("turing", False, "none", _schnakenberg(20, ["1 + 0.1*cos(3*pi*x/4)", "1 - 0.1*cos(3*pi*x/4)"])),
    ("turing", False, "none", _schnakenberg(20, [1.2, 0.9])),
    ("turing", False, "none", _schnakenberg(40, ["1" + ROUGH, "1" + ROUGH])),
    ("turing", True, "additive", _schnakenberg(4, [1.2, "0.9" + ROUGH])),
    ("turing", True, "none", _schnakenberg(7, ["1 + 0.1*cos(3*pi*x/4)", 1])),
    ("turing", False, "none", _model(2, u=(0.05, "u - u^3", ["0.1*cos(pi*x/2)", "-0.2*cos(pi*x/2)"]))),
]  # fmt: skip
# With noise these wells are joined in the end, though far too late to be seen. All but the third keep
# their order and are ergodic. In the third the upper state can fall into the lower well, but not back.
JOINED_BY_NOISE = {0, 1, 4, 6}
CHOICES = {
    "scheme": ["theta_maruyama", "theta_imex"],
    "theta": [0.5, 0.75, 1],
    "dt": [1e-3, 3e-3, 1e-2, 2e-2],
    "steps": [20, 100, 500],
    "sigma": [0, 0.003, 0.02],
}


def measure(number: int, seed: int) -> dict:
    family, contracts, noise, model = CASES[number % len(CASES)]
    generator = np.random.default_rng([seed, number])
    keys = {name: values[generator.integers(len(values))] for name, values in CHOICES.items()}
    keys |= {"sigma": 0, "noise": "additive"} if noise == "none" else {"noise": noise}
    found = concluded(
        model=model, dx=model["length"] / (16 if family == "turing" else 8), paths=32, seed=number, **keys
    )
    is_joined = number % len(CASES) in JOINED_BY_NOISE and keys["sigma"] > 0
    known = {
        "case": number % len(CASES),
        "family": "joined" if is_joined else family,
        "contracts": contracts or is_joined,
        "contradicted": (found["verdict"] == "contractive") != (contracts or is_joined),
    }
    return known | keys | {name: value for name, value in found.items() if np.ndim(value) == 0}


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    table = tabulate(measure, sorted(range(cells), key=lambda number: number % len(CASES)), seed, processes)
    return table.assign(wrong=table.decided & table.contradicted)
