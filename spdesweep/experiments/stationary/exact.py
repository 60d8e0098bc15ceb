"""A linear problem's invariant measure, in the form of a measured one."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from spdesweep.experiments.accuracy.extrapolation import limit_of_mean
from spdesweep.experiments.linear_means import ROUND_OFF, has_exact_means
from spdesweep.experiments.stationary.average import InvariantMeasure
from spdesweep.model.cell import Cell
from spdesweep.model.cell_averages import with_cell_averages
from spdesweep.model.conserved import conserved_of
from spdesweep.model.continuum import long_run_doublings
from spdesweep.model.scales import scaled_system
from spdesweep.model.semidiscrete import system_of
from spdesweep.reasons import Lack, because
from spdesweep.theory.exact_moments import scheme_stationary_moments
from spdesweep.theory.invariant import Moments, stationary_moments

_POINTS = 512
# The finest of the meshes from which a limit is extrapolated has about this many unknowns.
_UNKNOWNS_FOR_LIMIT = 200
# A limit that leaves more than this share in doubt says less than the mesh's own measure.
_LARGEST_DOUBT = 0.02


def _measure(cell: Cell, moments: Moments, se: float = 0.0) -> InvariantMeasure:
    """Turn moments in the fields' own units into a measure. Only additive noise gives it a density."""
    grid = cell.grid
    units = np.repeat(cell.scales.units, cell.grid.size)
    mean = (moments.mean * units).reshape(-1, grid.size)
    covariance = moments.covariance * np.outer(units, units)
    modes = grid.weights_of_modes(np.eye(grid.size)[system_of(cell.problem, grid).order])
    fields = len(mean)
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
        return InvariantMeasure(note=because(Lack.EQUATION_UNSETTLED))
    return _measure(cell, moments)


@lru_cache(maxsize=16)
def limit_of_measures(cell: Cell) -> InvariantMeasure | None:
    """Extrapolate a linear problem's E‖u‖² and variance to Δx = 0, or return None if that is out of reach."""
    if not cell.problem.is_linear:
        return None
    first = cell.grid.axes[0]
    intervals = first.intervals * (_UNKNOWNS_FOR_LIMIT / cell.unknowns) ** (1 / len(cell.grid.axes)) // 4
    grids = [cell.space.grid(first.length / (max(intervals, 2) * factor)) for factor in (4, 2, 1)]
    if min(grid.size for grid in grids) == 0 or long_run_doublings(cell.problem, grids[1], cell.sigma, 0.0):
        return None
    cells = (replace(cell, problem=with_cell_averages(cell.problem, grid), dx=grid.dx) for grid in grids)
    measures = list(filter(None, map(exact_measure, cells)))
    if len(measures) < len(grids):
        return None
    if measures[0].note and measures[1].note:
        return measures[0]
    values = np.array([(measure.ms, measure.variance) for measure in measures])
    ms, variance = (limit_of_mean(column[:, None]) for column in values.T)
    if not np.isfinite(values).all() or max(ms.doubt, variance.doubt) > _LARGEST_DOUBT * values[0, 0]:
        return None
    return InvariantMeasure(
        values[0, 0] + ms.added, ms.doubt, variance=values[0, 1] + variance.added, variance_se=variance.doubt
    )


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
