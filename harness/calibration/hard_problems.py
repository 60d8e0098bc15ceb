"""Recommendations on problems that are not smooth and linear, against closed forms and long NumPy runs.

Every problem has one field between Neumann ends, and is run with default settings. The truths share no code
with the package.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel

from harness.calibration.recommending import run_once
from harness.calibration.tables import table_of
from tests import reference

# The cells' steps are the longest one divided by these, and the truth's by the last.
DIVISIONS, FINEST = (16, 8, 4, 2, 1), 64
INTERVALS, FINE_INTERVALS = (96, 48, 24, 12), 3072
# A truth's own error, beside that of its sample, as a share of it.
BATCHES, TRUTHS_DOUBT = 8, 0.005


@dataclass
class Case:
    reaction: str
    initial: str
    t_end: float
    steps: int
    accuracy: float
    sigma: float = 0.0
    g: str = "1"
    diffusion: str = "0"
    length: float = 1.0
    # With none, the errors are against the equation. The reaction is then `source` − u.
    intervals: int | None = 1
    source: str = "0"
    scheme: str = "semi_implicit_euler"
    # The observable's text, and its function of the paths' last means and largest means.
    observable: tuple = field(default=())
    paths: int = 2000


def wells(pick):
    keys = {"sigma": pick([0.1, 0.2, 0.4]), "intervals": int(pick([1, 3])), "diffusion": "1", "paths": 24_000}
    start, end = pick([0, 0.1, 0.3]), pick([3, 5, 8])
    return Case("u - u^3", str(start), end, int(4 * end), pick([0.08, 0.12, 0.2]), **keys)


def fronts(pick):
    reaction = str(pick(["u*(1 - u)", "4*u*(1 - u)*(u - 0.2)"]))
    keys = {"g": "u*(1 - u)", "diffusion": "1", "length": 16, "intervals": 16, "paths": 1200}
    return Case(reaction, "1/(1 + exp(2*(x - 3)))", 8, 16, pick([0.02, 0.05, 0.1]), pick([0.05, 0.2]), **keys)


def layers(pick):
    rate, scheme = pick([8, 15, 30]), str(pick(["backward_euler", "crank_nicolson"]))
    reaction = f"-{rate}*(u + u^3/4) + 2*sin(t)"
    return Case(reaction, "2", 12, 120, pick([0.03, 0.06, 0.12]), pick([0.02, 0.2]), scheme=scheme)


def fast_forcing(pick):
    reaction, scheme = (
        f"-{pick([2, 6])}*u - u^3 + 12*cos(2*pi*t)",
        str(pick(["backward_euler", "crank_nicolson"])),
    )
    return Case(reaction, "0", 25, 200, pick([0.01, 0.03, 0.08]), 0.05, scheme=scheme, paths=400)


def slow_forcing(pick):
    reaction = f"-(1.5 + cos({pick([0.1, 0.3])}*t))*u - u^3/4 + 2*sin(0.2*t)"
    keys = {"diffusion": "0.5", "intervals": 4, "paths": 1000}
    return Case(reaction, "cos(pi*x)", 30, 120, pick([0.01, 0.03, 0.06]), pick([0.05, 0.3]), **keys)


def narrow_sources(pick):
    width, place = pick([0.015, 0.025, 0.04]), pick([0.25, 0.37, 0.5])
    keys = {"source": f"20*exp(-((x - {place})/{width})^2)", "diffusion": str(pick([0.001, 0.01]))}
    return Case("", "cos(pi*x)", 0.5, 4, pick([0.03, 0.06, 0.12]), intervals=None, **keys)


def jumps(pick):
    jump = f"(x < {pick([0.33, 0.26, 0.505, 0.59])})"
    parts = [
        {"initial": jump, "diffusion": "0.3"},
        {"initial": "0", "source": f"5*{jump}", "diffusion": "0.05"},
        {"initial": "1 + cos(pi*x)", "diffusion": f"0.05 + 0.45*{jump}"},
    ]
    keys = parts[pick(3)] | {"observable": ("integral(u)", lambda last, _: last), "intervals": None}
    return Case("", t_end=0.4, steps=8, accuracy=pick([0.02, 0.05, 0.1]), **keys)


def decaying_observables(pick):
    keys = {"g": "u - 1", "observable": ("mean(u) - 1", lambda last, _: last - 1), "paths": 8000}
    reaction, end = str(pick(["1 - u", "1 - u^2", "u - u^3"])), pick([1.5, 3])
    return Case(reaction, "1.5", end, int(20 * end), pick([0.05, 0.1, 0.2]), pick([0, 0.1]), **keys)


def rare_observables(pick):
    level = pick([0.9, 1.1])
    observables = [
        (f"mean(u) > {level}", lambda last, _: last > level),
        (f"100*(mean(u) > {level})", lambda last, _: 100.0 * (last > level)),
        (f"ever(mean(u) > {level + 0.2:g})", lambda _, largest: largest > level + 0.2),
        (f"1 - ever(mean(u) > {level + 0.6:g})", lambda _, largest: 1.0 - (largest > level + 0.6)),
    ]
    keys = {"observable": observables[pick(4)], "paths": 64_000}
    return Case("-u - u^3/4", "0", 1.5, 10, pick([0.1, 0.2, 0.3]), 1.0, **keys)


FAMILIES = [wells, fronts, layers, fast_forcing, slow_forcing, narrow_sources, jumps]
FAMILIES += [decaying_observables, rare_observables]


def sweep_of(case):
    reaction = case.reaction or f"{case.source} - u"
    fields = {"u": {"diffusion": case.diffusion, "reaction": reaction, "initial": case.initial}}
    return {
        "model": {"name": "hard", "boundary": "neumann", "length": case.length, "fields": fields},
        "noise": {"name": "scalar", "g": case.g, "covariance": "scalar"},
        "sigma": float(case.sigma),
        "scheme": case.scheme,
        "dt": [case.t_end / case.steps / division for division in DIVISIONS],
        "intervals": case.intervals or list(INTERVALS),
        "t_end": float(case.t_end),
        "accuracy": float(case.accuracy),
        "reference": "mesh" if case.intervals else "equation",
        "observables": {"quantity": case.observable[0]} if case.observable else None,
    }


class Tally:
    """The sums over one cell's steps from which its errors follow. Values are [node, path]."""

    def __init__(self):
        self.rows = []

    def add(self, own, exact):
        parts = (own - exact) ** 2, exact, exact**2
        self.rows.append(
            [part.mean(axis=0).reshape(-1, min(BATCHES, own.shape[1])).mean(axis=0) for part in parts]
        )

    def relative(self, batch=slice(None)):
        error, first, second = np.array(self.rows)[..., batch].mean(axis=-1).T
        centre = first.mean()
        return np.sqrt(error[1:].max() / np.max(second - 2 * centre * first + centre**2))


def _with_doubt(of_batches, paths):
    """A statistic of all paths, and its standard error by leaving out one batch at a time."""
    batches = np.arange(paths) % BATCHES
    value = of_batches(np.arange(min(paths, BATCHES)), batches >= 0)
    left = [of_batches(np.delete(np.arange(BATCHES), k), batches != k) for k in range(BATCHES * (paths > 1))]
    return value, np.hypot(np.std(left or [0]) * np.sqrt(BATCHES - 1), TRUTHS_DOUBT * value)


def _errors(tally, own, exact, quantities):
    """The errors that must meet the tolerance, each with the truth's own standard error."""
    paths = own.shape[1]

    def at_the_end(_, kept):
        return np.sqrt(np.mean((own - exact)[:, kept] ** 2) / np.mean(exact[:, kept] ** 2))

    def of_observable(_, kept):
        return abs(np.mean(quantities[0][kept]) / np.mean(quantities[1][kept]) - 1)

    statistics = [lambda batches, _: tally.relative(batches), at_the_end, of_observable]
    return [_with_doubt(own, paths) for own in statistics[: 3 if quantities else 2]]


def simulated_errors(case, seed):
    """By Δt. The truth takes the linear part exactly, and the rest by Heun's method with Milstein's term."""
    mesh, paths = (
        reference.Mesh(case.intervals, "neumann", length=case.length),
        case.paths if case.sigma else 1,
    )
    x, operator = mesh.x[:, None], float(case.diffusion) * mesh.matrix()
    generator, h = np.random.default_rng(seed), case.t_end / case.steps / FINEST

    def of(text, u, t=0.0):
        return reference.evaluate(text.replace("u^3", "u*u*u"), {"u": u, "x": x, "t": t})

    def stepped(u, t, dt, dw):
        moved = u + case.sigma * of(case.g, u) * dw
        if case.scheme == "semi_implicit_euler":
            return np.linalg.inv(np.eye(len(x)) - dt * operator) @ (moved + dt * of(case.reaction, u, t))
        theta = 1 if case.scheme == "backward_euler" else 0.5
        moved = moved + (1 - theta) * dt * of(case.reaction, u, t)
        for _ in range(12):
            value = of(case.reaction, u + 1e-20j, t + dt)
            u = u - (u - theta * dt * value.real - moved) / (1 - theta * dt * value.imag * 1e20)
        return u

    rates, modes = np.linalg.eigh(operator)
    half = modes * np.exp(rates * h / 2) @ modes.T
    exact = of(case.initial, 0) + np.zeros((len(x), paths))
    cells = {division: [exact, np.zeros(paths), exact.mean(axis=0), Tally()] for division in DIVISIONS}
    largest = exact.mean(axis=0)
    for cell in cells.values():
        cell[3].add(exact, exact)
    for step in range(1, case.steps * FINEST + 1):
        dw, before = np.sqrt(h) * generator.normal(size=paths), exact.mean(axis=0)
        u = half @ exact
        g = case.sigma * of(case.g, u)
        kick = g * dw
        if case.g != "1":
            kick = kick + case.sigma * g * of(case.g, u + 1e-20j).imag * 1e20 * (dw * dw - h) / 2
        slope = of(case.reaction, u, (step - 1) * h)
        exact = half @ (u + kick + h / 2 * (slope + of(case.reaction, u + h * slope + kick, step * h)))
        if "ever" in str(case.observable):
            # The largest value of a Brownian bridge over the step.
            after, bridge = exact.mean(axis=0), 2 * case.sigma**2 * h * generator.exponential(size=paths)
            largest = np.maximum(largest, (before + after + np.sqrt((after - before) ** 2 + bridge)) / 2)
        for division, cell in cells.items():
            cell[1] += dw
            if step % (length := FINEST // division) == 0:
                cell[0] = stepped(cell[0], (step - length) * h, length * h, cell[1])
                cell[1], cell[2] = np.zeros(paths), np.maximum(cell[2], cell[0].mean(axis=0))
                cell[3].add(cell[0], exact)
    found = []
    for u, _, own_largest, tally in cells.values():
        pairs = (u, own_largest), (exact, largest)
        quantities = [case.observable[1](v.mean(axis=0), most) for v, most in pairs if case.observable]
        found.append(_errors(tally, u, exact, quantities))
    return found


def _sampled(text, x):
    return reference.evaluate(text, {"x": x}) + np.zeros(x.shape)


def _diffusion_bands(faces, intervals):
    return -(np.append(faces, 0) + np.append(0, faces)) * intervals**2, faces * intervals**2


def exact_errors(case):
    """By Δt and Δx. The truth is the sum of the modes of a mesh so fine that its error does not show."""
    n = FINE_INTERVALS
    fine, within = (np.arange(n) + 0.5) / n, (np.arange(64) - 31.5) / 64 / n
    start, source = (
        _sampled(text, fine[:, None] + within).mean(axis=1) for text in (case.initial, case.source)
    )
    faces = 1 / (1 / _sampled(case.diffusion, np.arange(1, n)[:, None] / n + within)).mean(axis=1)
    rates, modes = eigh_tridiagonal(*_diffusion_bands(faces, n))
    times = np.linspace(0, case.t_end, case.steps * DIVISIONS[0] + 1)[:, None]
    exact = (
        np.exp((rates - 1) * times) * (start @ modes) + times * exprel((rates - 1) * times) * (source @ modes)
    ) @ modes.T
    found = []
    for division, intervals in itertools.product(DIVISIONS, INTERVALS):
        x, dt = (np.arange(intervals) + 0.5) / intervals, case.t_end / case.steps / division
        diagonal, beside = _diffusion_bands(
            _sampled(case.diffusion, np.arange(1, intervals) / intervals), intervals
        )
        solve = np.linalg.inv(
            np.eye(intervals) - dt * (np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))
        )
        u, tally = _sampled(case.initial, x), Tally()
        for step, truth in enumerate(exact[:: DIVISIONS[0] // division]):
            u = solve @ (u + dt * (_sampled(case.source, x) - u)) if step else u
            tally.add(np.interp(fine, x, u)[:, None], truth[:, None])
        quantities = [np.array([values.mean()]) for values in (u, truth) if case.observable]
        found.append(_errors(tally, u[:, None], np.interp(x, fine, truth)[:, None], quantities))
    return found


def measure(number, seed):
    family = FAMILIES[number % len(FAMILIES)]
    case = family(np.random.default_rng([seed, number, 34]).choice)
    cells = run_once(sweep_of(case) | {"seed": number})
    truth, doubt = np.moveaxis(
        simulated_errors(case, number) if case.intervals else exact_errors(case), -1, 0
    )
    found = [cells.relative_error, cells.strong_error / cells.reference_norm]
    se = [cells.relative_error_se, cells.strong_error_se / cells.reference_norm]
    if case.observable:
        mean = abs(cells.observed_final - cells.observed_error)
        found.append(abs(cells.observed_error) / mean)
        se.append(np.hypot(cells.observed_error_se, found[-1] * cells.observed_final_se) / mean)
    found, se = (np.column_stack([np.ravel(own) for own in part]) for part in (found, se))
    worst, chosen = truth.max(axis=1) / case.accuracy, np.flatnonzero(cells.recommended)
    return {
        "family": family.__name__,
        "number": number,
        "has_good_cell": bool((worst <= 1).any()),
        "is_recommended": bool(len(chosen)),
        # The true error of the recommended cell, over the tolerance.
        "true_error": worst[chosen].max(initial=0),
        "intervals": int(np.isfinite(se).sum()),
        "covered": int((abs(found - truth) <= 2 * np.hypot(se, doubt)).sum()),
        "missing": int(np.isnan(se).sum()),
    }


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure, range(cells), seed, processes)
