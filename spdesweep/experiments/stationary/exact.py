"""A linear problem's invariant measure, in the form of a measured one."""

import numpy as np

from spdesweep.experiments.stationary.average import InvariantMeasure
from spdesweep.model.cell import Cell
from spdesweep.model.forms import stepped
from spdesweep.model.semidiscrete import system_of
from spdesweep.theory.invariant import stationary_moments

_POINTS = 512


@np.errstate(all="ignore")
def exact_measure(cell: Cell) -> InvariantMeasure | None:
    """Compute the measure, or return None if it must be simulated. The density needs additive noise."""
    grid = cell.grid
    system = system_of(stepped(cell.problem, grid, cell.sigma, "ito"), grid)
    if (moments := stationary_moments(system, cell.sigma)) is None:
        return None
    if np.isnan(moments.mean).any():
        return InvariantMeasure(
            note="There is no bias: the mean square of the equation itself does not settle."
        )
    mean, variance = moments.mean.reshape(-1, grid.size), moments.covariance.diagonal().reshape(-1, grid.size)
    modes, fields = grid.weights_of_modes(np.eye(grid.size)[system.order]), len(mean)
    blocks = np.einsum("fifj->fij", moments.covariance.reshape(fields, grid.size, fields, grid.size))
    spread = np.sqrt(abs(variance))
    values = np.linspace((mean - 6 * spread).min(axis=1), (mean + 6 * spread).max(axis=1), _POINTS, axis=1)
    distance = (values[..., None] - mean[:, None]) / spread[:, None]
    density = np.mean(np.exp(-(distance**2) / 2) / (np.sqrt(2 * np.pi) * spread[:, None]), axis=-1)
    return InvariantMeasure(
        float(np.sum(mean**2 + variance) * grid.volume),
        0.0,
        np.einsum("ik,fik->fk", modes, blocks @ modes),
        values,
        density if cell.problem.noise.is_additive else np.nan * density,
    )
