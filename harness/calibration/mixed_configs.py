"""Random configs that mix all features at tiny sizes, each run through to its answer and its page.

Every fourth gets its figures too.
"""

import logging
import tempfile
import traceback
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import spdesweep
from harness.calibration.tables import table_of
from harness.sweeps import computed
from spdesweep.experiments.accuracy import comparison
from spdesweep.report.html.page import render_page
from spdesweep.report.text.answer import Answer
from spdesweep.report.text.description import describe
from spdesweep.schemes import SCHEMES
from spdesweep.store.folder import Folder
from spdesweep.store.opening import open_for_report
from spdesweep.sweep.estimates import estimates_of
from spdesweep.sweep.loading import load_sweep

DRIFTS = [
    *("laplace(u)", "0.1*laplace(u) + a*u", "laplace(u) + a*(u - u^3)", "0.05*laplace(u) + u^2", "-u"),
    *("0.1*laplace(u) - diff(u^2)/2", "laplace(u^3 - u - 0.1*laplace(u))", "-u_x", "laplace(u) + u_x^2"),
    *("laplace(u) - sign(u)", "0.1*laplace(u) + (x < 0.3) - u", "laplace(u) + a*cos(7*t) - u^3", "0"),
    *(
        "laplace(u) - (1 + cos(t))*u",
        "0.2*laplace(u) + sqrt(u) - u",
        "diff((1 + u^2)*u_x)",
        "laplace(u) + exp(u)",
    ),
]
STARTS = ["sin(pi*x)^2", 0, 1, "x < 0.4", "0.5 + 0.1*rand", ["sin(pi*x)^2", 0], [1, 1], ["1e6*x", "0.1*rand"]]
LAWS = [
    *({"covariance": name} for name in ("nodal", "white", "scalar", "q_wiener")),
    {"covariance": "gaussian", "correlation_length": 0.3},
    {"covariance": "exponential", "correlation_length": 0.5},
    {"covariance": "q_wiener", "spectrum": "exp(-k)"},
    {"covariance": "white", "conservative": True},
    {"kernel": "1/(1 + r^2)"},
]
OBSERVABLES = {
    "mass": "integral(real(u))",
    "energy": "mean(abs(u_x)^2)",
    "hit": "ever(maximum(real(u)) > 1.2)",
    "kept": "1 - (minimum(real(u)) < 0)",
    "front": "integral((real(u) > 0.5)*(x < 0.7))",
    "log": "log(mean(real(u)))",
    "middle": "t + mean(real(u)*x)",
}
OWN_SCHEME = {"name": "own", "step": ["V = U + h/2*f(U)", "U_new = U + h*f(V) + g(U)*dW"]}


def random_config(generator):
    def pick(choices):
        return choices[generator.integers(len(choices))]

    def some(choices, most):
        return [
            choices[k] for k in generator.choice(len(choices), 1 + generator.integers(most), replace=False)
        ]

    def often(chance):
        return bool(generator.random() < chance)

    fields = {"u": {"drift": pick(DRIFTS), "initial": pick(STARTS)}}
    if is_complex := often(0.12):
        drift = pick(["i*laplace(u)", "(1 + i)*laplace(u) + a*u - abs(u)^2*u"])
        fields["u"] |= {"complex": True, "drift": drift}
    elif often(0.25):
        fields["u"]["drift"] += " - v"
        fields["v"] = {
            "drift": pick(["u - v", "0.5*laplace(v) + 3*u", "-laplace(u)"]),
            "initial": pick(STARTS),
        }
    boundary = pick(["dirichlet", "neumann", "periodic", {"left": "neumann"}])
    if boundary != "periodic" and often(0.25):
        key = "boundary_slope" if boundary == "neumann" else "boundary_value"
        fields["u"][key] = pick([1, "sin(t)", "-u" if boundary == "neumann" else "x"])
    model = {"name": "mixed", "fields": fields, "boundary": boundary, "parameters": {"a": 1}}
    model |= {
        "space": pick(["differences"] * 4 + ["spectral", "elements"]),
        "length": pick([1, 1, 1, [1, 1]]),
    }
    noise = {"name": "mine", "g": pick([1, 1, "u", "u^2", "sqrt(max(u, 0))", "1 + x", "u_x"]), **pick(LAWS)}
    config = {
        "model": [model, "ginzburg_landau"] if often(0.1) else model,
        "noise": noise | {"interpretation": pick(["ito", "ito", "ito", "stratonovich"])},
        "sigma": some([0, 0.05, 0.5, 3], 2),
        "scheme": some([*SCHEMES, OWN_SCHEME], 2),
        "theta": some([0, 0.5, 1], 2),
        "dt": ["dx^2/4", "dx^2"] if often(0.1) else some([0.004, 0.01, 0.02, 0.07, 0.5], 3),
        "intervals": some([2, 4, 6], 2),
        "t_end": pick([0.02, 0.1]),
        "paths": pick([1, 2, 5, 16]),
        "samples": pick([2, 5, 101]),
        "max_steps": pick([50, 300]),
        "max_paths": pick([16, 64]),
        "accuracy": pick([None, 1e-4, 0.05, 0.05, 0.5]),
        "reference": pick(["mesh", "mesh", "equation"]),
        "refine": pick([None, None, None, 0.3]),
        "parameters": pick([{}, {}, {}, {"a": [0, 2]}]),
        "save_paths": pick([0, 0, 1]),
    }
    if often(0.4):
        texts = {name: OBSERVABLES[name] for name in some(list(OBSERVABLES), 2)}
        config["observables"] = {
            name: text if is_complex else text.replace("real", "") for name, text in texts.items()
        }
    return config | {key: often(0.25) for key in ("stationary", "lyapunov", "field_statistics")}


def valid_config(number, seed):
    generator = np.random.default_rng([seed, number, 4])
    while True:
        try:
            load_sweep(config := random_config(generator))
        except spdesweep.ConfigError:
            continue
        return config


class _Warnings(logging.Handler):
    def __init__(self):
        super().__init__(logging.DEBUG)
        self.faults = []

    def emit(self, record):
        if "Traceback" in record.getMessage() or "could not be made" in record.getMessage():
            self.faults.append(record.getMessage())


def measure(number, seed):
    config, log, handler = valid_config(number, seed), logging.getLogger("spdesweep"), _Warnings()
    log.addHandler(handler)
    try:
        # A reference for the equation is kept as tiny as the rest.
        small_references = mock.patch.object(comparison, "_LEAST_NODE_STEPS", 2e6)
        with tempfile.TemporaryDirectory() as results, small_references:
            list(describe(load_sweep(config)))
            estimates_of(load_sweep(config))
            if number % 4:
                computed(config, Path(results))
            else:
                spdesweep.run(config, results, cores=1)
            dataset = open_for_report(Folder(Path(results) / "sweep"))
            render_page(dataset, answer := Answer.of(dataset))
            assert "nan" not in answer.as_text().replace("nan_", "").split(), answer.as_text()
    except Exception:
        handler.faults.append(traceback.format_exc())
    finally:
        log.removeHandler(handler)
    return {"number": number, "config": config, "fault": "\n".join(handler.faults)}


def calibrate(cells: int, seed: int = 0, processes: int = 1) -> pd.DataFrame:
    return table_of(measure, range(cells), seed, processes)
