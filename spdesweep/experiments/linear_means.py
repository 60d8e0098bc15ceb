"""The means of a linear problem under multiplicative noise, which come from a recursion and not from paths.

Such means are carried by paths that no sample holds.
"""

import math
from dataclasses import dataclass

import numpy as np

from spdesweep.experiments.protocol import Calculation, Experiment, Record, Run
from spdesweep.experiments.tails import may_be_heavy
from spdesweep.model.cell import Cell
from spdesweep.model.forcing import changes_with_time
from spdesweep.model.point_model import point_model_of
from spdesweep.symbolic.expressions import RAND, RANDN, nodes

_MOST_UNKNOWNS = 256
_MOST_UNKNOWNS_OF_ERRORS = 128
_MOST_SECONDS = 120.0
# The relative error that is granted to an exact mean, for its round-off.
ROUND_OFF = 1e-9


def recursion_seconds(cell: Cell) -> float:
    return 0.01 + (2e-5 + 1e-9 * cell.unknowns**3) * (cell.steps if cell.unknowns > 11 else 200)


def has_exact_means(cell: Cell, time: float, most_unknowns: int = _MOST_UNKNOWNS) -> bool:
    """Tell whether sampling could mislead up to this time, and the recursion is within reach."""
    problem = cell.problem
    if not (cell.stepped.is_linear and cell.gap_feels_noise) or changes_with_time(problem) or cell.stop_when:
        return False
    # Gauss's rules need initial data that are smooth in their random numbers.
    kinks = [
        n
        for n in nodes(f.initial[0] for f in problem.model.fields)
        if n.op in ("if_less", "abs", "min", "max")
    ]
    if (
        cell.unknowns > most_unknowns
        or recursion_seconds(cell) > _MOST_SECONDS
        or {RAND, RANDN} & set(nodes(kinks))
        or any(field.shares_draws for field in problem.model.fields)
    ):
        return False
    return bool(may_be_heavy(2 * noise_lipschitz(cell), time))


def has_exact_errors(cell: Cell) -> bool:
    return has_exact_means(cell, cell.steps * cell.dt, _MOST_UNKNOWNS_OF_ERRORS)


def _mean_squares(cell: Cell) -> Record:
    from spdesweep.theory.exact_moments import mean_squares

    found = np.full(cell.samples, np.nan)
    try:
        values = mean_squares(cell)
    except (ValueError, np.linalg.LinAlgError):
        return {"ms_state": found}
    found[: len(values)] = values
    return {"ms_state": found}


@dataclass(frozen=True)
class ExactMeanSquares(Experiment):
    """E‖U‖² at the samples of a cell's window. It is NaN if the step is singular or too involved."""

    kind = "exact"

    def key(self, cell: Cell) -> str:
        return f"{cell.digest}-exact"

    def start(self, cell: Cell) -> Run:
        return Calculation(lambda: [_mean_squares(cell)])


def lacks_means(ms_state: np.ndarray, log_ms_gap: np.ndarray) -> np.ndarray:
    """Tell whether E‖U‖² is withheld at a sample that the paths have reached."""
    return np.asarray((np.isnan(ms_state) & ~np.isnan(log_ms_gap)).any(axis=-1))


def with_exact_means(window: Record, exact: Record) -> dict[str, np.ndarray]:
    """Replace a window's sampled means, as far as its paths went."""
    is_known = np.isfinite(exact["ms_state"]) & ~np.isnan(window["log_ms_gap"])
    values = np.asarray(np.where(is_known, exact["ms_state"], window["ms_state"]))
    return {
        "ms_state": values,
        "lacks_ms_state": lacks_means(values, window["log_ms_gap"]),
        "ms_state_se": np.where(is_known, ROUND_OFF * exact["ms_state"], window["ms_state_se"]),
    }


def noise_lipschitz(cell: Cell) -> float:
    """Estimate L without any path, at states of the fields' own sizes."""
    model = point_model_of(cell.problem, cell.grid)
    sizes = np.array(cell.scales.sizes)
    slopes = abs(np.nan_to_num(model.slopes(np.outer(sizes, [0, 0.5, 1]))[1])).max(axis=(-2, -1))
    # A derivative gains the most on the shortest waves, not on the longest.
    slopes *= max(cell.grid.shape) / np.pi if cell.problem.noise.is_transport else 1
    return float(cell.sigma**2 * model.variance * np.sum((slopes * sizes / sizes[:, None]) ** 2))


def reaction_slope(cell: Cell) -> float:
    """Estimate the one-sided Lipschitz constant of R without any path, at states of the fields' own sizes."""
    if not cell.problem.model.is_local:
        return math.inf
    states = np.outer(cell.scales.sizes, [-1, -0.5, 0, 0.5, 1])
    slopes = np.moveaxis(
        np.nan_to_num(point_model_of(cell.problem, cell.grid).slopes(states)[0]), (0, 1), (-2, -1)
    )
    return float(np.linalg.eigvalsh(slopes / 2 + slopes.mT / 2).max())
