"""The findings of all cells and of their equations as variables of regions.zarr."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spdesweep.analysis.advice import Context, Equation, advice_of
from spdesweep.experiments.contractivity.criteria import advection_over_diffusion
from spdesweep.experiments.contractivity.findings import Finding, Reason
from spdesweep.experiments.equation import EquationFinding
from spdesweep.model.semidiscrete import system_of
from spdesweep.sweep.dimensions import DX, SCHEME, Index
from spdesweep.sweep.sweep import Sweep


def verdict_variables(sweep: Sweep, findings: Sequence[Finding]) -> dict[str, np.ndarray]:
    def each(values: Sequence[Any], kind: type) -> np.ndarray:
        return np.array(values, kind).reshape(sweep.shape)

    dt, window = sweep.dts, sweep.window_steps
    steps, paths = each([f.steps for f in findings], int), each([f.paths for f in findings], int)
    return {
        "verdict": each([f.reason.verdict for f in findings], object),
        "has_left_domain": each([f.reason is Reason.LEFT_DOMAIN for f in findings], bool),
        "long_rate": each([f.rate for f in findings], float) / dt,
        "long_rate_se": each([f.rate_se for f in findings], float) / dt,
        "steps_used": np.where(paths > 0, np.maximum(steps, window), 0),
        "paths_used": paths,
    }


def _equation(sweep: Sweep, place: Index, findings: Mapping[Index, EquationFinding]) -> Equation:
    finest = (*place[:DX], int(np.argmin(sweep.axes["dx"])))
    own, on_finest = (findings.get(at, EquationFinding()) for at in (place, finest))
    cell = sweep.cell(finest)
    peclet = advection_over_diffusion(system_of(cell.scaled, cell.grid)) * cell.dx
    return Equation(sweep.problem(place), cell.sigma, own, on_finest, peclet)


def advice_variables(
    sweep: Sweep,
    findings: Sequence[Finding],
    of_equations: Mapping[Index, EquationFinding],
    cells: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Return `advice` and `equation_verdict`, given the other variables."""
    equations = np.empty((*sweep.shape[:SCHEME], 1, 1, 1, sweep.shape[DX]), object)
    for place in np.ndindex(equations.shape):
        equations[place] = _equation(sweep, place, of_equations)
    has_theta = np.reshape([scheme.has_theta for scheme in sweep.schemes], (-1, 1, 1, 1))
    parts = (
        equations,
        sweep.dts,
        sweep.window_steps,
        has_theta & (np.reshape(sweep.spec.theta, (-1, 1, 1)) < 1),
        cells["linear_rate"],
        (cells["pathwise_rate"] + 2 * cells["pathwise_se"] < 0) & (cells["rate"] > 0),
        cells["moments_note"],
    )
    contexts = map(Context, *(np.broadcast_to(part, sweep.shape).flat for part in parts))
    verdicts = np.array([equation.own.verdict for equation in equations.flat], object)
    return {
        "advice": np.array(list(map(advice_of, findings, contexts)), object).reshape(sweep.shape),
        "equation_verdict": verdicts.reshape(*sweep.shape[:SCHEME], sweep.shape[DX]),
    }
