"""A linear problem's invariant measure, in the form of a measured one."""

import numpy as np

from spdesweep.experiments.linear_means import ROUND_OFF, has_exact_means
from spdesweep.experiments.stationary.average import InvariantMeasure
from spdesweep.model.cell import Cell
from spdesweep.model.conserved import conserved_of
from spdesweep.model.scales import scaled_system
from spdesweep.model.semidiscrete import system_of
from spdesweep.theory.exact_moments import scheme_stationary_moments
from spdesweep.theory.invariant import Moments, stationary_moments

_POINTS = 512


def _measure(cell: Cell, moments: Moments, se: float = 0.0) -> InvariantMeasure:
    """Turn moments in the fields' own units into a measure. Only additive noise gives it a density."""
    grid, units = cell.grid, np.repeat(cell.scales.units, cell.grid.size)
    mean, covariance = (
        (moments.mean * units).reshape(-1, grid.size),
        moments.covariance * np.outer(units, units),
    )
    modes, fields = grid.weights_of_modes(np.eye(grid.size)[system_of(cell.problem, grid).order]), len(mean)
    blocks = np.einsum("fifj->fij", covariance.reshape(fields, grid.size, fields, grid.size))
    spread = np.sqrt(abs(covariance.diagonal().reshape(-1, grid.size)))
    values = np.linspace((mean - 6 * spread).min(axis=1), (mean + 6 * spread).max(axis=1), _POINTS, axis=1)
    distance = (values[..., None] - mean[:, None]) / spread[:, None]
    density = np.mean(np.exp(-(distance**2) / 2) / (np.sqrt(2 * np.pi) * spread[:, None]), axis=-1)
    ms = float(np.sum(mean**2 + spread**2) * grid.volume)
    spectrum = np.einsum("ik,fik->fk", modes, blocks @ modes)
    density = density if cell.problem.noise.is_additive else np.nan * density
    variance = float(np.sum(spread**2) * grid.volume)
    return InvariantMeasure(
        ms, se * ms, spectrum, values, density, variance=variance, variance_se=se * variance
    )


@np.errstate(all="ignore")
def exact_measure(cell: Cell) -> InvariantMeasure | None:
    """Compute the measure of a cell's system of SDEs, or return None if it must be simulated."""
    system = scaled_system(cell.problem, cell.grid, cell.sigma)
    if (moments := stationary_moments(system, cell.sigma)) is None:
        return None
    if np.isnan(moments.mean).any():
        return InvariantMeasure(
            note="There is no bias: the mean square of the equation itself does not settle."
        )
    return _measure(cell, moments)


@np.errstate(all="ignore")
def exact_scheme_measure(cell: Cell) -> InvariantMeasure | None:
    """Compute the moments of a contractive scheme's measure, where samples of it may have a heavy tail."""
    if (
        not has_exact_means(cell, np.inf)
        or conserved_of(system_of(cell.scaled, cell.grid), True).in_the_mean.any()
    ):
        return None
    try:
        moments = scheme_stationary_moments(cell)
    except (ValueError, np.linalg.LinAlgError):
        return None
    return moments and _measure(cell, moments, ROUND_OFF)
