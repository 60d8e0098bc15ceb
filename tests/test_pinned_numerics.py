"""The keys and numbers of numerics version 2, as commit d8f9d03 gave them.

A key that changes ends the reuse of stored results, and a number that changes needs a new numerics version.
"""

import hashlib
import json

import numpy as np
import pytest

from tests.sweeps import ROOT, computed, load_sweep

PINNED = ROOT / "tests/fixtures/numerics-2.json"
SCHEMES = ["theta_maruyama", "theta_imex", "theta_milstein", "split_step"]
SCHEMES += ["tamed_imex", "exponential_euler", "tamed_exponential", "heun"]
COMMON = {"theta": 0.75, "dt": 0.02, "dx": 0.25, "t_end": 0.4, "paths": 16, "max_steps": 600, "max_paths": 64}
RING = {"base": "ginzburg_landau", "name": "ring", "boundary": "periodic", "order": 4}
SQUARE = {"base": "ginzburg_landau", "length": [1, 1], "boundary": {"x": "dirichlet", "y": "periodic"}}
NOISES = [
    {"name": "white", "g": "u", "covariance": "white", "interpretation": "stratonovich"},
    {"name": "modes", "g": "1 + u/2", "covariance": "q_wiener", "spectrum": "1/(1 + k^2)"},
    {"name": "kernel", "g": "u", "covariance": "exponential", "correlation_length": 0.3},
    {"name": "flux", "g": "u/4", "covariance": "nodal", "conservative": True},
]
SWEEPS = {
    "schemes": {"model": "ginzburg_landau", "noise": "linear", "scheme": SCHEMES, "dt": [0.02, 0.2]},
    "noises": {"model": ["cahn_hilliard", RING], "noise": NOISES, "sigma": 0.5, "scheme": "theta_imex"},
    "studies": {
        "model": "ginzburg_landau",
        "noise": "additive",
        "theta": [0, 1],
        "dt": [0.02, 0.1],
        "refine": 0.5,
        "save_paths": 1,
        "accuracy": 0.2,
        "stationary": True,
        "max_steps": 4000,
    },
    "rectangle": {
        "model": SQUARE,
        "noise": NOISES[1:3],
        "scheme": ["theta_maruyama", "theta_imex", "exponential_euler"],
    },
}
NUMBERS = ["rate", "long_rate", "steps_used", "mu", "sharp_factor", "linear_rate", "dt_safe"]
NUMBERS += ["strong_error", "weak_error", "stationary_ms", "stationary_bias"]


def fingerprint(name, results):
    sweep = load_sweep(COMMON | SWEEPS[name] | {"name": name})
    found = computed(sweep, results)
    records = [np.load(path) for path in (results / name / "records").glob("*.npz")]
    keys = sorted({key for record in records if len(record.files) > 1 for key in record["key"].tolist()})
    return {
        "sweep": sweep.digest,
        "cells": [sweep.cell(place).digest for place in np.ndindex(sweep.shape)],
        "records": [len(keys), hashlib.sha256(" ".join(keys).encode()).hexdigest()],
        "verdict": found.verdict.values.ravel().tolist(),
        "numbers": {name: found[name].values.ravel().tolist() for name in NUMBERS if name in found},
    }


@pytest.mark.parametrize("name", SWEEPS)
def test_keys_and_numbers_are_those_of_the_release(name, tmp_path):
    found, pinned = fingerprint(name, tmp_path), json.loads(PINNED.read_text())[name]
    numbers = found.pop("numbers")
    for variable, values in pinned.pop("numbers").items():
        # Another CPU rounds differently.
        np.testing.assert_allclose(numbers[variable], values, rtol=1e-6, atol=1e-9, err_msg=variable)
    assert found == pinned
