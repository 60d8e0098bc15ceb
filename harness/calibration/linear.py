"""Linear cells' verdicts against the exact rate, and their intervals against the window's exact slope."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from harness.calibration.tables import tabulate
from harness.cells import concluded
from spdesweep.model.cell import sample_steps
from tests import reference
from tests.rectangle import SIDES, Rectangle

CHOICES = {
    "kind": ["one field", "one field", "coupled", "non-normal", "oscillating"],
    "fields": [2, 2, 3],
    "boundary": ["dirichlet", "dirichlet", "neumann", "periodic"],
    "covariance": ["nodal", "white", "scalar", "q_wiener"],
    "shared": [False, True],
    "scheme": ["theta_maruyama", "theta_imex", "theta_milstein", "split_step", "exponential_euler", "heun"],
    "sigma": [0, 0.3, 0.5, 1, 2, 3],
    "theta": [0, 0.25, 0.5, 0.75, 1],
    "dt": [5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 5e-2],
    # The rate of the system of SDEs. That of the scheme is near it, or far from it where the step is large.
    "target": [-30, -10, -3, -1, -0.3, 0.3, 1, 3, 10],
    "steps": [20, 100, 500],
    "paths": [32, 128],
    "roughness": [0, 0.05],
}
# These are calibrated apart, as two of them take only some problems.
FURTHER_SCHEMES = ["bdf2", "accelerated_exponential", "positive_splitting"]
NAMES = "uvw"
# Models are drawn from this many, since each takes a second or two to compile.
MODELS = 150


def _coupling(kind: str, fields: int, generator: np.random.Generator) -> np.ndarray:
    if kind == "one field":
        return np.zeros((1, 1))
    matrix = generator.normal(size=(fields, fields)) * 3
    if kind == "non-normal":
        return np.diag(matrix.diagonal()) + np.triu(matrix, 1) * generator.choice([3, 10, 30])
    if kind == "oscillating":
        speed, stretch = generator.choice([3, 10, 30]), generator.choice([1, 3, 10])
        matrix[:2, :2] = matrix[:2, :2] / 3 + speed * np.array([[0, -stretch], [1 / stretch, 0]])
    return matrix


def draw(number: int, seed: int) -> dict:
    def choose(generator: np.random.Generator, names: list[str]) -> dict:
        return {name: CHOICES[name][generator.integers(len(CHOICES[name]))] for name in names}

    of_model = ["kind", "fields", "boundary", "covariance", "shared", "sigma", "target"]
    generator = np.random.default_rng([seed, number % MODELS])
    case = choose(generator, of_model)
    case["coupling"] = _coupling(case["kind"], case["fields"], generator)
    case["fields"] = len(case["coupling"])
    case["diffusion"] = generator.choice([0.05, 0.2, 1], case["fields"])
    case["intervals"] = int(generator.choice([[8, 16], [4, 8], [4, 5]][case["fields"] - 1]))
    generator = np.random.default_rng([seed, number, 1])
    return case | choose(generator, [name for name in CHOICES if name not in of_model]) | {"seed": number}


def _rectangle(case: dict, generator: np.random.Generator, space: str) -> tuple[dict, Rectangle]:
    """Small, as the exact rate takes the eigenvalues of a matrix of unknowns² rows."""
    up = CHOICES["boundary"][generator.integers(4)]
    kinds = [case["boundary"]] * 2 + [
        up,
        up if up == "periodic" else str(generator.choice(["dirichlet", "neumann"])),
    ]
    across, high = generator.permutation([[4, 6], [3, 4], [2, 4]][case["fields"] - 1])
    domain = {"length": [1, float(high / across)], "boundary": dict(zip(SIDES, kinds, strict=True))}
    return domain, Rectangle(across, domain["boundary"], [(0, length) for length in domain["length"]], space)


def measure(number: int, seed: int, dimensions: int, space: str, further: bool) -> dict:
    case = draw(number, seed)
    if further:
        case["scheme"] = FURTHER_SCHEMES[(number + number // MODELS) % 3]
    if case["scheme"] == "positive_splitting":
        case["coupling"] = np.diag(case["coupling"].diagonal())
    noise = "additive" if case["scheme"] == "accelerated_exponential" else "linear"
    domain, mesh = (
        {"boundary": case["boundary"]},
        reference.Mesh(case["intervals"], case["boundary"], space=space),
    )
    if dimensions == 2:
        domain, mesh = _rectangle(case, np.random.default_rng([seed, number % MODELS, 2]), space)
    count = case["fields"]
    operator = block_diag(*(-d * mesh.matrix() for d in case["diffusion"]))
    across = np.ones((count, count)) if case["shared"] else np.eye(count)
    q, eye = case["sigma"] ** 2 * np.kron(across, mesh.covariance(case["covariance"])), np.eye(len(operator))
    q *= noise == "linear"
    drift = np.kron(case["coupling"], np.eye(len(mesh.x))) - operator
    rate = np.linalg.eigvals(np.kron(drift, eye) + np.kron(eye, drift) + np.diag(q.ravel())).real.max()
    coupling = np.round(case["coupling"] + (case["target"] - rate) / 2 * np.eye(count), 4)

    dt, reaction = case["dt"], np.kron(coupling, np.eye(len(mesh.x)))
    first, step = None, reference.second_moment_map(operator, reaction, q, case["scheme"], case["theta"], dt)
    if case["scheme"] == "bdf2":
        first, step = reference.bdf2_maps(reaction - operator, q, dt)
    wave, steps = (
        np.kron(1 / np.arange(1, count + 1), np.sin(np.pi * mesh.x)),
        sample_steps(case["steps"], 101),
    )
    late = steps[len(steps) // 2 :]

    def slope(roughness: float) -> float:
        curve = reference.log_second_moments(
            step, np.outer(wave, wave) + roughness**2 * eye, case["steps"], first
        )
        return np.polyfit(late * dt, curve[late], 1)[0]

    # Where round-off alone would seed an unstable mode, a smooth start has no slope of its own.
    if not case["roughness"] and not np.isclose(slope(0), slope(1e-6), rtol=1e-3, atol=1e-3):
        case["roughness"] = 1e-3
    fields = {
        name: {
            "diffusion": float(diffusion),
            "reaction": " + ".join(f"({entry})*{other}" for entry, other in zip(row, NAMES, strict=False)),
            "initial": [f"sin(pi*x)/{index + 1}", f"{case['roughness']}*randn"],
        }
        for index, (name, diffusion, row) in enumerate(zip(NAMES, case["diffusion"], coupling, strict=False))
    }
    found = concluded(
        model={"name": "linear", "space": space, **domain, "fields": fields},
        noise={"name": noise, "covariance": case["covariance"], "shared": case["shared"]},
        dx=mesh.dx,
        **{key: case[key] for key in ("scheme", "sigma", "theta", "dt", "steps", "paths", "seed")},
    )
    exact = {
        "exact_rate": np.log(reference.exact_factor(step, len(eye) * (2 if first else 1))) / dt,
        "exact_slope": slope(case["roughness"]),
    }
    return case | {name: value for name, value in found.items() if np.ndim(value) == 0} | exact


def calibrate(
    cells: int,
    seed: int = 0,
    processes: int = 1,
    models: int = MODELS,
    dimensions: int = 1,
    space: str = "differences",
    schemes: str = "usual",
) -> pd.DataFrame:
    numbers = [model + MODELS * turn for model in range(models) for turn in range(-(-cells // models))]
    table = tabulate(
        partial(measure, dimensions=dimensions, space=space, further=schemes == "further"),
        numbers,
        seed,
        processes,
    )
    table["wrong"] = table.decided & ((table.verdict == "contractive") != (table.exact_rate < 0))
    table["covered"] = (table.rate_low <= table.exact_slope) & (table.exact_slope <= table.rate_high)
    table["long_covered"] = abs(table.long_rate - table.exact_rate) <= 3 * table.long_rate_se
    return table
