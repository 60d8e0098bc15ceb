"""The findings of all cells as variables of regions.zarr."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdesweep.analysis.advice import Context, advice_of
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.schemes import SCHEMES
from spdesweep.sweep.sweep import DT, SCHEME, THETA, Sweep


def verdict_variables(
    sweep: Sweep, findings: Sequence[Finding], theory: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    def each(values: Sequence[Any], kind: type) -> np.ndarray:
        return np.array(values, kind).reshape(sweep.shape)

    dt, window = np.array(sweep.spec.dt)[:, None], np.array([[sweep.steps(step)] for step in sweep.spec.dt])
    steps, paths = each([f.steps for f in findings], int), each([f.paths for f in findings], int)
    verdict = each([f.reason.verdict for f in findings], object)
    problems, sigma = np.empty(sweep.shape, object), np.reshape(sweep.spec.sigma, (-1, 1, 1, 1, 1))
    for place in sweep.places():
        problems[sweep.alike(place)] = sweep.problem(place)
    has_theta = np.reshape([SCHEMES[name].has_theta for name in sweep.spec.scheme], (-1, 1, 1, 1))
    any_contracts = (verdict == "contractive").any(axis=(SCHEME, THETA, DT), keepdims=True)
    parts = (
        dt,
        window,
        problems,
        sigma,
        has_theta & (np.reshape(sweep.spec.theta, (-1, 1, 1)) < 1),
        theory["semidiscrete_rate"],
        theory["linear_rate"],
        any_contracts,
    )
    only_paths_converge = (theory["pathwise_rate"] + 2 * theory["pathwise_se"] < 0) & (theory["rate"] > 0)
    contexts = map(
        Context, *(np.broadcast_to(part, sweep.shape).flat for part in (*parts, only_paths_converge))
    )
    return {
        "verdict": verdict,
        "advice": each(list(map(advice_of, findings, contexts)), object),
        "has_left_domain": each([f.reason is Reason.LEFT_DOMAIN for f in findings], bool),
        "long_rate": each([f.rate for f in findings], float) / dt,
        "long_rate_se": each([f.rate_se for f in findings], float) / dt,
        "steps_used": np.where(paths > 0, np.maximum(steps, window), 0),
        "paths_used": paths,
    }
