"""Problems whose means are known exactly, both for the equation and for each cell of a θ-method."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve
from scipy.special import erfc, ndtr

from harness.calibration.recommending import run_once
from harness.calibration.tables import table_of

THETAS = {"semi_implicit_euler": 1.0, "crank_nicolson": 0.5}
_MODES = {1: 20_000, 2: 600}
_POINT = 0.5


class Method(NamedTuple):
    theta: float
    steps: int
    intervals: int


class Case(NamedTuple):
    config: dict
    observable: str
    tolerance: float
    # The mean under a method, or the equation's for None.
    mean: Callable[[Method | None], float]

    @property
    def sweep(self) -> dict:
        own = {"observables": {"q": self.observable}, "accuracy": {"q": self.tolerance}}
        return (
            {"scheme": list(THETAS), "dt": "auto", "dx": "auto", "contractivity": False} | self.config | own
        )


def _modes(dimension, method):
    """The mode numbers and eigenvalues of the Laplacian with Dirichlet ends."""
    k = np.arange(1, method.intervals if method else _MODES[dimension])
    numbers = np.stack(np.meshgrid(*[k] * dimension)).reshape(dimension, -1)
    waves = np.pi * numbers
    if method:
        waves = 2 * method.intervals * np.sin(waves / (2 * method.intervals))
    return numbers, (waves**2).sum(axis=0)


def _moments(rates, variances, end, method):
    """Each mode's decay and variance at the end, and the time integrals of that variance and the decay²."""
    if not method:
        square = np.exp(-2 * rates * end)
        limit = variances / (2 * rates)
        area = (1 - square) / (2 * rates)
        return np.sqrt(square), limit * (1 - square), limit * (end - area), area
    h = end / method.steps
    divisor = 1 + method.theta * h * rates
    factor = (1 - (1 - method.theta) * h * rates) / divisor
    square = factor ** (2 * method.steps)
    limit = variances * h / divisor**2 / (1 - factor**2)
    area = h * (1 - square) * (1 / (1 - factor**2) - 0.5)
    return factor**method.steps, limit * (1 - square), limit * (end - area), area


def _additive_mean(dimension, diffusion, decay, sigma, end, observable, method):
    numbers, eigenvalues = _modes(dimension, method)
    variances = sigma**2 * (numbers**2).sum(axis=0) ** (-decay / 2)
    fall, variance, variance_area, area = _moments(diffusion * eigenvalues, variances, end, method)
    # Under white noise the modes that are left out still hold this much.
    tail = 0 if method or decay else sigma**2 / (2 * diffusion * np.pi**2 * (_MODES[1] - 0.5))
    if observable == "energy":
        return fall[0] ** 2 / 2**dimension + variance.sum() + tail
    if observable == "dose":
        return area[0] / 2**dimension + variance_area.sum() + tail * end
    mean = fall[0]
    spread = math.sqrt(variance @ np.prod(2 * np.sin(np.pi * numbers * _POINT) ** 2, axis=0) + tail)
    if observable == "event":
        return ndtr((mean - 0.3) / spread)
    if observable == "kink":
        z = (mean - 0.2) / spread
        return spread * (z * ndtr(z) + math.exp(-z * z / 2) / math.sqrt(2 * math.pi))
    return math.cos(3 * mean) * math.exp(-4.5 * spread**2) + 1


def additive(dimension, decay, observable, diffusion=1.0, sigma=1.0, end=0.25, tolerance=0.02):
    """The heat equation from its first mode. Without `decay` the noise is white."""
    point = "at(u, 0.5)" if dimension == 1 else "at(u, 0.5, 0.5)"
    texts = {
        "energy": "integral(u^2)",
        "dose": "time_integral(integral(u^2))",
        "event": f"{point} > 0.3",
        "kink": f"max({point} - 0.2, 0)",
        "wave": f"cos(3*{point}) + 1",
    }
    initial = "sin(pi*x)" if dimension == 1 else "sin(pi*x)*sin(pi*y)"
    model = {"name": "heat", "fields": {"u": {"diffusion": diffusion, "initial": initial}}}
    law = {"covariance": "q_wiener", "decay": decay} if decay else {"covariance": "white"}
    config = {
        "model": model | ({"length": [1, 1]} if dimension == 2 else {}),
        "noise": {"name": "additive", "g": 1} | law,
        "sigma": sigma,
        "t_end": end,
    }
    mean = partial(_additive_mean, dimension, diffusion, decay, sigma, end, observable)
    return Case(config, texts[observable], tolerance, mean)


def _geometric_mean(diffusion, sigma, end, power, method):
    rate = diffusion * _modes(1, method)[1][0]
    if not method:
        return math.exp((power * (power - 1) / 2 * sigma**2 - power * rate) * end)
    h = end / method.steps
    kept = (1 - (1 - method.theta) * h * rate) ** power + (power - 1) * sigma**2 * h
    return (kept / (1 + method.theta * h * rate) ** power) ** method.steps


def geometric(power, diffusion, sigma, end, tolerance):
    """One Brownian motion multiplies the first mode."""
    config = {
        "model": {"name": "heat", "fields": {"u": {"diffusion": diffusion, "initial": "sin(pi*x)"}}},
        "noise": {"name": "linear", "g": "u", "covariance": "scalar"},
        "sigma": sigma,
        "t_end": end,
    }
    return Case(
        config, f"at(u, 0.5)^{power}", tolerance, partial(_geometric_mean, diffusion, sigma, end, power)
    )


def _arrivals(level, steps):
    """The chance that a Gaussian walk first lies above the level at each of its steps, up to t = 1."""
    width = steps**-0.5 / 16
    edges = width * (np.arange(-128, 130) - 0.5) * math.sqrt(steps)
    # Binning adds the variance of a bin.
    kernel = np.diff(ndtr(edges / math.sqrt(1 - 1 / (12 * 16**2))))
    places = level - width * np.arange(round((level + 7) / width) + 1)
    density = -np.diff(ndtr(places * math.sqrt(steps)))
    alive = [1.0, density.sum()]
    for _ in range(steps - 1):
        density = fftconvolve(density, kernel, mode="same")
        alive.append(density.sum())
    return -np.diff(alive)


def _passage_mean(level, observable, method):
    if method:
        arrivals = _arrivals(level, method.steps)
        chance = arrivals.sum()
        timed = arrivals @ np.arange(1, method.steps + 1) / method.steps
    else:
        chance = erfc(level / math.sqrt(2))
        timed = level * math.sqrt(2 / math.pi) * math.exp(-(level**2) / 2) - level**2 * chance
    return chance if observable == "ever" else timed / chance


def passage(level, observable, tolerance):
    """Brownian motion, as one periodic node."""
    config = {
        "model": {"name": "walk", "boundary": "periodic", "fields": {"u": {"reaction": 0, "initial": 0}}},
        "noise": {"name": "additive", "g": 1, "covariance": "scalar"},
        "scheme": "semi_implicit_euler",
        "dx": 1,
        "t_end": 1,
        "reference": "equation",
    }
    return Case(
        config, f"{observable}(maximum(u) > {level})", tolerance, partial(_passage_mean, level, observable)
    )


def _cases():
    observables = "energy", "dose", "event", "kink", "wave"
    for decay, observable, diffusion in itertools.product((0, 2, 4), observables, (1.0, 0.2)):
        yield additive(1, decay, observable, diffusion, tolerance=0.04 if decay == 0 else 0.02)
    for decay, observable, diffusion in itertools.product((2, 4), observables, (0.5, 0.1)):
        yield additive(
            2, decay, observable, diffusion, tolerance=0.1 if observable in ("event", "kink") else 0.04
        )
    for power, diffusion, sigma in itertools.product((1, 2), (1.0, 0.1), (0.5, 1.0)):
        yield geometric(power, diffusion, sigma, 0.25, 0.02)
    for level, observable in itertools.product((0.5, 1.0, 1.5), ("ever", "first")):
        yield passage(level, observable, 0.04)


CASES = list(_cases())


def method_of(cell) -> Method:
    steps = round(float(cell.time.max()) / float(cell["dt"]))
    return Method(THETAS[cell.scheme.item()], steps, round(1 / float(cell.dx)))


def recommended_cell(cells):
    places = np.argwhere(cells.recommended.values)
    return cells.isel(dict(zip(cells.recommended.dims, places[0], strict=True))) if len(places) else None


def measure(number, seed):
    case = CASES[number % len(CASES)]
    cells = run_once(case.sweep | {"seed": 1000 * seed + number})
    truth = case.mean(None)
    allowed = case.tolerance * abs(truth)
    cell = recommended_cell(cells)
    return {
        "number": number,
        "observable": case.observable,
        "off_by": (cells.equation_mean.item() - truth) / cells.equation_mean_se.item(),
        "mean_error": abs(cells.equation_mean.item() - truth) / allowed,
        # The true error of the recommended cell, over the tolerance.
        "cell_error": math.nan if cell is None else abs(case.mean(method_of(cell)) - truth) / allowed,
        "seconds": float((cells.level_cost * cells.level_paths).sum("level").max()),
    }


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure, range(cells), seed, processes)
