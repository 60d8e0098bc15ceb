"""One Wiener process for several meshes: a Brownian motion for each mode, of which a mesh takes its own."""

import numpy as np

from spdesweep.jit.programs import INPUT, OUTPUT, Lines
from spdesweep.model.cell import Cell
from spdesweep.model.noise import Noise
from spdesweep.solver.linear.maps import program_on
from spdesweep.solver.linear.transforms import NO_TRANSFORM, Transform, Waves
from spdesweep.space.covariances import KERNELS
from spdesweep.space.discretisation import Discretisation
from spdesweep.space.grid import Grid
from spdesweep.space.transfer import face_modes, lattice_width, places_on


def _of_kernel(noise: Noise, space: Discretisation, finest: Grid, grid: Grid) -> Waves:
    """Read the waves of one lattice's expansion at the mesh's nodes."""
    lattice = space.grid(lattice_width(finest))
    waves, variance = noise.expansion(lattice)
    return Waves(
        waves, np.arange(variance.size).reshape(variance.shape), np.sqrt(variance), places_on(lattice, grid)
    )


def _waves(cell: Cell, finest: Grid) -> Waves:
    noise, grid = cell.problem.noise, cell.grid
    if noise.covariance in KERNELS:
        return _of_kernel(noise, cell.space, finest, grid)
    # The kernel's white increments have the variance 1.
    variance = np.full(grid.size, grid.volume) if noise.covariance == "white" else noise.mode_variances(grid)
    if noise.is_conservative:
        waves, numbers, points, placing = face_modes(grid.axes[0])
        return Waves((waves,), numbers, np.full(len(numbers), np.sqrt(grid.volume)), (points,), placing)
    rows = np.arange(finest.size).reshape(finest.shape)[tuple(map(slice, grid.shape))]
    modes, nodes = zip(*((axis.modes(), np.arange(axis.size)) for axis in grid.axes), strict=True)
    return Waves(modes, rows, np.sqrt(variance).reshape(grid.shape), nodes)


def increments_on(cell: Cell, finest: Grid, width: int) -> tuple[int, Transform]:
    """Plan the map from the modes' increments to those of a cell's step. Returns how many it reads, too."""
    noise = cell.problem.noise
    if not cell.sigma or noise.covariance == "scalar":
        return noise.processes * bool(cell.sigma), NO_TRANSFORM
    waves, program = _waves(cell, finest), program_on(cell.grid, width)
    size = cell.grid.size if waves.placing is None else waves.placing.shape[0]
    for process in range(noise.processes):
        program.sum_waves(
            waves, Lines(INPUT, process, noise.processes), program.field(OUTPUT, process * size)
        )
    return noise.processes * (int(waves.rows.max()) + 1), Transform.of(program)
