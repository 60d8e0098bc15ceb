"""Linear cells with coupled, complex or nonlocal terms, further ends and noises, against exact rates.

Each problem is also written out as dU = (−AU + RU) dt + σ·Σ BU dβ, in dense matrices.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from harness.calibration.linear import CHOICES
from harness.calibration.tables import tabulate
from harness.cells import concluded
from harness.sweeps import computed
from tests import reference

SCHEMES = ["theta_maruyama", "theta_imex", "split_step", "exponential_euler"]
MODELS = 120


class Linear(NamedTuple):
    """The fields' drifts lack a growth that is the same for all."""

    fields: dict
    noise: dict
    operator: np.ndarray
    roots: list
    reaction: np.ndarray | float = 0.0


def nodewise(covariance, g=((1.0,),)):
    """The matrices B of one Wiener process, which the fields feel through the matrix g."""
    values, vectors = np.linalg.eigh(covariance)
    return [np.kron(g, np.diag(root)) for root in (vectors * np.sqrt(abs(values))).T]


def cross_diffusion(mesh, law, a, b):
    fields = {"u": {"drift": f"laplace(u + {2 * a}*v)"}, "v": {"drift": f"-{b}*u_xx + 0.5*v_xx"}}
    roots = [root for g in np.eye(2) for root in nodewise(mesh.covariance(law), np.diag(g))]
    return Linear(fields, {"g": "u"}, -np.kron([[1, 2 * a], [-b, 0.5]], mesh.matrix()), roots)


def complex_field(mesh, law, a, b):
    fields, turn = (
        {"u": {"complex": True, "drift": f"({a} + {b}*i)*u_xx + 3*i*u"}},
        np.array([[0, -1], [1, 0]]),
    )
    roots = [root for g in (np.eye(2), turn) for root in nodewise(mesh.covariance(law) / 2, g)]
    operator, reaction = (
        -np.kron(a * np.eye(2) + b * turn, mesh.matrix()),
        np.kron(3 * turn, np.eye(len(mesh.x))),
    )
    return Linear(fields, {"g": "u", "complex": True}, operator, roots, reaction)


def robin_end(mesh, law, a, b):
    matrix, half = mesh.matrix().copy(), 5 * b * mesh.dx / 2
    matrix[-1, -1] += ((1 - half) / (1 + half) - 1) / mesh.dx**2
    fields = {"u": {"drift": f"{a}*u_xx", "boundary_slope": {"right": f"-{5 * b}*u"}}}
    return Linear(fields, {"g": "u"}, -a * matrix, nodewise(mesh.covariance(law)))


def ends_by_field(mesh, law, a, b):
    held, eye = mesh.matrix().copy(), np.eye(len(mesh.x))
    held[[0, -1], [0, -1]] -= 2 / mesh.dx**2
    fields = {"u": {"drift": f"{a}*u_xx - 3*v", "boundary": "dirichlet"}, "v": {"drift": f"{b}*v_xx + 4*u"}}
    operator, reaction = -block_diag(a * held, b * mesh.matrix()), np.kron([[0, -3], [4, 0]], eye)
    return Linear(
        fields, {"g": "u", "shared": True}, operator, nodewise(mesh.covariance(law), np.eye(2)), reaction
    )


def sum_of_terms(mesh, law, a, b):
    terms = [
        {"g": {"u": "-u", "v": "u"}, "shared": True, "covariance": law},
        {"g": {"u": f"{b}*v", "v": f"-{b}*v"}, "shared": True, "covariance": "scalar"},
    ]
    roots = nodewise(mesh.covariance(law), [[-1, 0], [1, 0]]) + nodewise(
        mesh.covariance("scalar"), [[0, b], [0, -b]]
    )
    fields = {"u": {"drift": f"{a}*u_xx + v"}, "v": {"drift": f"{b}*v_xx + u"}}
    operator, reaction = (
        -np.kron(np.diag([a, b]), mesh.matrix()),
        np.kron([[0, 1], [1, 0]], np.eye(len(mesh.x))),
    )
    return Linear(fields, {"terms": terms}, operator, roots, reaction)


def transport(mesh, law, a, b):
    slope = np.array([mesh.applied("diff", mesh.padded(unit)) for unit in np.eye(len(mesh.x))]).T
    roots = [root @ slope * b / 2 for root in nodewise(mesh.covariance(law))]
    return Linear({"u": {"drift": f"{a}*u_xx"}}, {"g": f"{b / 2}*u_x"}, -a * mesh.matrix(), roots)


def own_kernel(mesh, law, a, b):
    roots = nodewise(1 / (1 + np.subtract.outer(mesh.x, mesh.x) ** 2 / b))
    return Linear(
        {"u": {"drift": f"{a}*u_xx"}}, {"g": "u", "kernel": f"1/(1 + r^2/{b})"}, -a * mesh.matrix(), roots
    )


def of_laplacian(mesh, function):
    """The matrix function(−Δ), which is 0 on a constant that the Laplacian does not see."""
    values, vectors = np.linalg.eig(-mesh.matrix())
    gains = [function(own) if own > 1e-9 else 0 for own in values.real]
    return (vectors * gains @ np.linalg.inv(vectors)).real


def convolution(mesh, kernel):
    r = abs(np.subtract.outer(mesh.x, mesh.x))
    return mesh.dx * kernel(np.minimum(r, mesh.length - r) if mesh.is_ring else r)


def _one_field(mesh, law, drift, matrix, reaction=0.0):
    return Linear({"u": {"drift": drift}}, {"g": "u"}, -matrix, nodewise(mesh.covariance(law)), reaction)


def fractional(mesh, law, a, b):
    matrix = -a * of_laplacian(mesh, lambda value: value ** (0.9 * b))
    return _one_field(mesh, law, f"{a}*fractional_laplace(u, {0.9 * b})", matrix)


def long_range(mesh, law, a, b):
    matrix = a * mesh.matrix() - 40 * b * of_laplacian(mesh, np.reciprocal)
    return _one_field(mesh, law, f"{a}*u_xx + {40 * b}*inverse_laplace(u)", matrix)


def global_feedback(mesh, law, a, b):
    """The term that varies with x is no part of the operator."""
    mean = np.full((len(mesh.x),) * 2, mesh.dx)
    drift = f"{a}*u_xx - {6 * b}*mean(u) + 3*cos(pi*x)*integral(x*u)"
    reaction = 3 * np.cos(np.pi * mesh.x)[:, None] * mean * mesh.x
    return _one_field(mesh, law, drift, a * mesh.matrix() - 6 * b * mean, reaction)


def lateral_inhibition(mesh, law, a, b):
    matrix = a / 10 * mesh.matrix() + convolution(mesh, lambda r: 12 * np.exp(-10 * r / b) - 3)
    return _one_field(mesh, law, f"{a / 10}*u_xx + convolve(12*exp(-10*r/{b}) - 3, u)", matrix)


def between_walls(mesh, law, a, b):
    """The flux a·u_x + b·x·u at the inner faces, with the product's mean over the two nodes."""
    eye = np.eye(len(mesh.x))
    slope, mean = np.diff(eye, axis=0) / mesh.dx, (eye[1:] + eye[:-1]) / 2
    fields = {"u": {"drift": f"diff({a}*u_x + {b}*x*u)", "boundary": "no_flux"}}
    return Linear(
        fields, {"g": "u"}, a * slope.T @ slope, nodewise(mesh.covariance(law)), -b * slope.T @ mean * mesh.x
    )


ANY_END, ANY_LAW = ["dirichlet", "neumann", "periodic"], ["nodal", "white", "scalar", "q_wiener"]
KINDS = [
    (cross_diffusion, ANY_END, ANY_LAW),
    (complex_field, ANY_END, ANY_LAW),
    (robin_end, ["neumann"], ANY_LAW),
    (ends_by_field, ["neumann"], ANY_LAW[:3]),
    (sum_of_terms, ANY_END, ANY_LAW),
    (transport, ANY_END, ["nodal", "scalar", "q_wiener"]),
    (own_kernel, ANY_END[:2], [None]),
    (fractional, ANY_END, ANY_LAW),
    (long_range, ANY_END, ANY_LAW),
    (global_feedback, ANY_END, ANY_LAW),
    (lateral_inhibition, ANY_END, ANY_LAW),
    (between_walls, ["neumann"], ANY_LAW),
]


def step_of(scheme, theta, dt, operator, reaction):
    """Return C, D and E of the step Z⁺ = CZ + D·Σ B·EZ·Δβ."""
    eye, drift = np.eye(len(operator)), reaction - operator
    if scheme == "exponential_euler":
        flow, phi = reference.exponentials(dt * operator)
        return flow + dt * phi @ reaction, flow, eye
    solve = np.linalg.inv(eye - theta * dt * (-operator if scheme == "theta_imex" else drift))
    return eye + dt * solve @ drift, *((eye, solve) if scheme == "split_step" else (solve, eye))


def exact_factor(problem, scheme, theta, dt, sigma, growth=0.0):
    reaction = problem.reaction + growth * np.eye(len(problem.operator))
    c, d, e = step_of(scheme, theta, dt, problem.operator, reaction)
    noise = sum(np.kron(d @ own @ e, d @ own @ e) for own in problem.roots)
    return abs(np.linalg.eigvals(np.kron(c, c) + dt * sigma**2 * noise)).max()


def _sharp_factor(sweep):
    with tempfile.TemporaryDirectory() as folder:
        quick = {"steps": 4, "max_steps": 4, "paths": 8, "max_paths": 8}
        return computed(sweep | quick, Path(folder)).sharp_factor.item()


def measure(number, seed):
    generator, (kind, ends, laws) = np.random.default_rng([seed, number % MODELS]), KINDS[number % len(KINDS)]
    boundary, law, sigma, target, a, b = (
        own[generator.integers(len(own))]
        for own in (ends, laws, CHOICES["sigma"], CHOICES["target"], [0.05, 0.2, 1], [0.2, 0.5, 1])
    )
    mesh = reference.Mesh(int(generator.choice([5, 8])), boundary)
    problem = kind(mesh, law, a, b)
    eye = np.eye(len(problem.operator))
    drift, noise = (
        problem.reaction - problem.operator,
        sigma**2 * sum(np.kron(own, own) for own in problem.roots),
    )
    growth = round(
        (target - np.linalg.eigvals(np.kron(drift, eye) + np.kron(eye, drift) + noise).real.max()) / 2, 4
    )

    generator, choices = np.random.default_rng([seed, number, 1]), CHOICES | {"scheme": SCHEMES}
    keys = {key: generator.choice(choices[key]).item() for key in ("scheme", "theta", "dt", "steps", "paths")}
    fields = {
        name: own
        | {"drift": f"{own['drift']} + ({growth})*{name}", "initial": ["sin(pi*x) + x", "0.05*randn"]}
        for name, own in problem.fields.items()
    }
    covariance = {"covariance": law} if law and "g" in problem.noise else {}
    sweep = keys | {
        "model": {"name": "linear", "boundary": boundary, "fields": fields},
        "noise": {"name": "mine"} | covariance | problem.noise,
        "dx": mesh.dx,
        "sigma": sigma,
        "seed": number,
    }
    found = concluded(**sweep) | {"sharp_factor": _sharp_factor(sweep)}
    factor = exact_factor(problem, keys["scheme"], keys["theta"], keys["dt"], sigma, growth)
    case = keys | {"kind": kind.__name__, "covariance": law, "exact_rate": np.log(factor) / keys["dt"]}
    case["bound_is_wrong"] = found["sharp_factor"] < factor * (1 - 1e-9)
    return case | {name: value for name, value in found.items() if np.ndim(value) == 0}


def calibrate(cells: int, seed: int = 0, processes: int = 1, models: int = MODELS) -> pd.DataFrame:
    numbers = [model + MODELS * turn for model in range(models) for turn in range(-(-cells // models))]
    table = tabulate(measure, numbers, seed, processes)
    return table.assign(wrong=table.decided & ((table.verdict == "contractive") != (table.exact_rate < 0)))
