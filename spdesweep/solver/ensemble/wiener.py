"""One Wiener process for several meshes: a Brownian motion for each mode, of which a mesh takes its own."""

import numpy as np

from spdesweep.jit.programs import INPUT, OUTPUT, Lines
from spdesweep.model.cell import Cell
from spdesweep.model.noise import Law, laws_of_processes
from spdesweep.solver.linear.maps import program_on
from spdesweep.solver.linear.transforms import NO_TRANSFORM, Transform, Waves
from spdesweep.space.covariances import KERNELS, KarhunenLoeve
from spdesweep.space.discretisation import Discretisation
from spdesweep.space.grid import Grid, lattice_width
from spdesweep.space.transfer import face_modes, places_on


def _of_kernel(law: Law, space: Discretisation, finest: Grid, grid: Grid) -> Waves:
    """Read the waves of one lattice's expansion at the mesh's nodes."""
    lattice = space.grid(lattice_width(finest))
    expansion = law.expansion(lattice)
    assert isinstance(expansion, KarhunenLoeve)
    waves, variance = expansion
    return Waves(
        waves, np.arange(variance.size).reshape(variance.shape), np.sqrt(variance), places_on(lattice, grid)
    )


def _waves(cell: Cell, law: Law, finest: Grid) -> Waves:
    grid = cell.grid
    if law.kernel or law.covariance in KERNELS:
        return _of_kernel(law, cell.space, finest, grid)
    # The kernel's white increments have the variance 1.
    variance = np.full(grid.size, grid.volume) if law.covariance == "white" else law.mode_variances(grid)
    if law.is_conservative:
        waves, numbers, points, placing = face_modes(grid.axes[0])
        return Waves((waves,), numbers, np.full(len(numbers), np.sqrt(grid.volume)), (points,), placing)
    rows = np.arange(finest.size).reshape(finest.shape)[tuple(map(slice, grid.shape))]
    modes, nodes = zip(*((axis.modes(), np.arange(axis.size)) for axis in grid.axes), strict=True)
    return Waves(modes, rows, np.sqrt(variance).reshape(grid.shape), nodes)


def increments_on(cell: Cell, finest: Grid, width: int) -> tuple[int, Transform]:
    """Plan the map from the modes' increments to those of a cell's step. Returns how many it reads, too."""
    laws = laws_of_processes(cell.problem.noise)
    if not cell.sigma or all(law.covariance == "scalar" for law in laws):
        return len(laws) * bool(cell.sigma), NO_TRANSFORM
    program = program_on(cell.grid, width)
    first = 0
    modes = 1
    for process, law in enumerate(laws):
        source = Lines(INPUT, process, len(laws))
        if law.covariance == "scalar":
            program.copy(1, source, Lines(OUTPUT, first))
        else:
            program.sum_waves(waves := _waves(cell, law, finest), source, program.field(OUTPUT, first))
            modes = max(modes, int(waves.rows.max()) + 1)
        first += law.increments(cell.grid)
    return len(laws) * modes, Transform.of(program)
