"""Verdicts and intervals against exact answers, on random linear cells du = (Δu + ru)dt + σu dW.

python -m benchmarks.calibration [--cells 1000] [--paths 256] [--seed 0]
"""

import argparse
import sys

import numpy as np
import pandas as pd

from spdesweep.analysis.verdicts import CURVES_NEEDED, judge
from spdesweep.config.loading import load_sweep
from spdesweep.problem.cell import sample_steps
from spdesweep.solver.ensemble import simulate
from tests import reference

CHOICES = {
    "covariance": ["nodal", "white", "scalar", "q_wiener"],
    "scheme": ["theta_maruyama", "theta_imex"],
    "sigma": [0.5, 1, 2, 3, 4, 5],
    "theta": [0, 0.25, 0.5, 0.75, 1],
    "dt": [2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 5e-2],
    "intervals": [8, 16],
    "reaction": [1, 6, 15],
    "steps": [200, 500],
    "roughness": [0, 0.05],
}


def measure(case: dict, paths: int, seed: int) -> dict:
    field = {"diffusion": 1, "reaction": f"{case['reaction']}*u"}
    field["initial"] = ["sin(pi*x)", f"{case['roughness']}*randn"]
    sweep = {key: case[key] for key in ("scheme", "sigma", "theta", "dt", "steps")}
    sweep |= {"model": {"name": "linear", "fields": {"u": field}}, "dx": 1 / case["intervals"]}
    sweep |= {"noise": {"name": "linear", "covariance": case["covariance"]}, "paths": paths, "seed": seed}
    cell = load_sweep(sweep).cell((0,) * 7)
    steps, measured = sample_steps(cell.steps, cell.samples), simulate(cell)
    found = judge(
        steps * cell.dt, cell.dt, paths, {name: np.array([measured[name]]) for name in CURVES_NEEDED}
    )

    mesh = reference.Mesh(case["intervals"])
    eye, wave = np.eye(len(mesh.x)), np.sin(np.pi * mesh.x)
    c, d = reference.step_matrices(-mesh.matrix(), case["reaction"] * eye, cell.scheme, cell.theta, cell.dt)
    noise = cell.dt * cell.sigma**2 * mesh.covariance(case["covariance"])
    start = np.outer(wave, wave) + case["roughness"] ** 2 * eye
    window = steps[len(steps) // 2 :]
    exact = np.polyfit(
        window * cell.dt, reference.log_second_moments(c, d, noise, start, cell.steps)[window], 1
    )[0]
    return case | {name: values[0] for name, values in found.items()} | {"exact": exact}


def calibrate(cells: int, paths: int = 256, seed: int = 0) -> pd.DataFrame:
    """Draws cases until `cells` of them have an interval. Those that overflow first are kept too."""
    generator, rows = np.random.default_rng(seed), []
    while sum(row["verdict"] != "diverged" for row in rows) < cells:
        case = {name: values[generator.integers(len(values))] for name, values in CHOICES.items()}
        # Scalar noise mixes no modes: from a smooth gap, round-off alone would seed an unstable one.
        case["roughness"] = max(case["roughness"], 1e-3 * (case["covariance"] == "scalar"))
        rows.append(measure(case, paths, seed=int(generator.integers(2**31))))
    table = pd.DataFrame(rows)
    table["decided"] = table.verdict.isin(["contractive", "non_contractive", "diverged"])
    table["wrong"] = table.decided & ((table.verdict == "contractive") != (table.exact < 0))
    table["covered"] = (table.rate_low <= table.exact) & (table.exact <= table.rate_high)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("cells", 1000), ("paths", 256), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    table = calibrate(**vars(parser.parse_args()))
    rated = table[table.verdict != "diverged"]
    print(rated.groupby("covariance")[["decided", "covered"]].mean().round(3))
    print(
        f"{len(table)} cells, of which {len(table) - len(rated)} overflowed: {table.wrong.sum()} wrong signs."
    )
    print(
        f"Of the other {len(rated)}: {rated.decided.mean():.1%} decided, {rated.covered.mean():.1%} covered."
    )
    sys.exit(bool(table.wrong.any() or rated.decided.mean() < 0.9 or rated.covered.mean() < 0.9))


if __name__ == "__main__":
    main()
