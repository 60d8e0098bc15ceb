"""The findings of all cells and of their equations as variables of regions.zarr."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdesweep.analysis.advice import Context, Equation, advice_of
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.contractivity.verdicts import FAILED
from spdesweep.rounds.equations import EquationPlanner
from spdesweep.sweep.dimensions import DT, DX, SCHEME
from spdesweep.sweep.sweep import Sweep


def verdict_variables(sweep: Sweep, findings: Sequence[Finding]) -> dict[str, np.ndarray]:
    def each(values: Sequence[Any], kind: type) -> np.ndarray:
        return np.array(values, kind).reshape(sweep.shape)

    dt = sweep.dts
    steps = each([f.steps for f in findings], int)
    paths = each([f.paths for f in findings], int)
    has_failed = each([f.reason.verdict in FAILED for f in findings], bool)
    return {
        "verdict": each([f.reason.verdict for f in findings], object),
        "verdict_reason": each([f.reason.value for f in findings], object),
        "has_left_domain": each([f.reason is Reason.LEFT_DOMAIN for f in findings], bool),
        "long_rate": each([f.rate for f in findings], float) / dt,
        "long_rate_se": each([f.stated_se for f in findings], float) / dt,
        "long_rate_low": each([f.rate_interval[0] for f in findings], float) / dt,
        "long_rate_high": each([f.rate_interval[1] for f in findings], float) / dt,
        "steps_used": np.where(has_failed | (paths == 0), steps, np.maximum(steps, sweep.window_steps)),
        "paths_used": paths,
    }


def advice_variables(
    sweep: Sweep, findings: Sequence[Finding], planner: EquationPlanner, cells: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the notes of `advice` and the equations' verdicts, given the other variables."""
    equations = np.empty((*sweep.shape[:SCHEME], 1, 1, 1, sweep.shape[DX]), object)
    verdicts = np.empty(equations.shape, object)
    widths = np.empty(equations.shape)
    for place in np.ndindex(equations.shape):
        finest = sweep.cell((*place[:DX], 0))
        equations[place] = Equation(
            sweep.cell(place), finest, planner.of_system(place), planner.of_finest(place)
        )
        verdicts[place] = planner.of_reference(place).verdict if planner.knows(place) else "pending"
        widths[place] = planner.of_reference(place).dx
    methods = np.empty((*sweep.shape[SCHEME:DT], 1, 1), object)
    for method, places in sweep.methods.items():
        for scheme, theta in places:
            methods[scheme, theta, 0, 0] = method
    has_theta = np.reshape([scheme.has_theta for scheme in sweep.schemes], (-1, 1, 1, 1))
    parts = (
        equations,
        methods,
        sweep.dts,
        sweep.window_steps,
        has_theta & (np.reshape(sweep.spec.theta, (-1, 1, 1)) < 1),
        cells["linear_rate"],
        (cells["pathwise_rate"] + 2 * cells["pathwise_se"] < 0) & (cells["rate"] > 0),
        cells["moments_notes"],
    )
    contexts = map(Context, *(np.broadcast_to(part, sweep.shape).flat for part in parts))
    return {
        "advice_notes": np.array(list(map(advice_of, findings, contexts)), object).reshape(sweep.shape),
        "equation_verdict": verdicts[..., 0, 0, 0, :],
        "_equation_dx": widths[..., 0, 0, 0, :],
    }
