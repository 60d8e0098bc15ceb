"""Coloured noise, functions of hA and linear solves on a rectangle."""

from functools import lru_cache

import numpy as np

from spdesweep.jit.programs import INPUT, OUTPUT, SCRATCH, Lines, Program, Weighted
from spdesweep.model.modal import VALUE, ModalJacobian, fitted
from spdesweep.model.noise import Noise
from spdesweep.model.semidiscrete import System
from spdesweep.solver.linear.planes import PlaneProgram, plane
from spdesweep.solver.linear.transforms import Transform, phi_gains, summing
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import ZERO, substitute, symbols

# A reaction that would magnify a mode more is left out of a preconditioner.
_MOST_GAIN = 4.0


def _typical_slopes(system: System) -> ModalJacobian:
    """Return R′ at the boundary value, where most contractive runs spend their time, or else at U₀.

    A coupling that vanishes with its field is left out, or the solver's error would revive an absent species.
    """
    model, terms = system.problem.model, system.terms
    is_held = model.is_local and not model.domain.conserves_mass
    rows = [dict(row) for row in (terms.frozen_jacobian if is_held else terms.reaction_jacobian)]
    for f, row in enumerate(terms.reaction_jacobian):
        for key, slope in row.items():
            absent = {u: ZERO for u in symbols([slope], "u") if u.value[1] == f}
            if key[0] != f and substitute(slope, absent) == ZERO:
                rows[f].pop(key, None)
    return fitted(system, rows, system.typical(field.initial[0] for field in model.fields)).only(0, 2)


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def solve_on_plane(
    system: System, operator: float, reaction: float, width: int, is_single: bool = False
) -> Transform:
    """Plan a solve with I + operator·A − reaction·R̄′, where R̄′ has constant coefficients."""
    grid, model, eye = system.grid, system.problem.model, np.eye(system.fields)
    linear, slopes = 1 + operator * system.spectrum.T, dict[tuple[int, int], np.ndarray]()
    sources, targets = (
        [plane(grid, array, f, len(eye)) for f in range(len(eye))] for array in (INPUT, OUTPUT)
    )
    program = PlaneProgram(width, grid, is_single)
    if reaction:
        typical = _typical_slopes(system)
        matrices = linear[..., None] * eye - reaction * typical.on_modes(grid)
        inverse = np.linalg.inv(matrices) if np.linalg.det(matrices).all() else np.nan * matrices
        gain = np.diagonal(inverse, axis1=1, axis2=2) * linear
        if np.isfinite(inverse).all() and (model.is_linear or (gain.min() > 0 and gain.max() < _MOST_GAIN)):
            slopes = {key: reaction * matrix for key, matrix in typical.coefficients.items()}
        if any((matrix * (1 - eye)).any() for matrix in slopes.values()):
            program.through_modes(sources, inverse, targets)
            return Transform.of(program)
    if not slopes and not linear.all():
        raise ArithmeticError("I + θΔt·A is singular; use a smaller dt")
    for f, field in enumerate(model.fields):
        value, *second = (slopes.get(key, 0 * eye)[f, f] for key in (VALUE, (2, 0), (2, 1)))
        spreads = [operator * field.diffusion.value + own for own in second]
        program.solve(sources[f], 1 - value, spreads, operator * field.hyperdiffusion.value, targets[f])
    return Transform.of(program)


@lru_cache(maxsize=8)
def noise_on_plane(noise: Noise, grid: Grid, processes: int, width: int) -> Transform:
    """Map a normal for each mode to the increments at the nodes, one Wiener process after the other."""
    (modes, variance), program = noise.expansion(grid), Program(width)
    along_x, along_y = (
        summing(own, np.arange(axis.size)) for own, axis in zip(modes, grid.axes, strict=True)
    )
    (lines, count), nx = variance.shape, grid.axes[0].size
    weighted = [Weighted(np.arange(count)[:, None], np.sqrt(variance)[..., None]), *along_x]
    half_way = Lines(SCRATCH, program.reserve(lines * nx), 1, lines)
    for process in range(processes):
        program.add(weighted, Lines(INPUT, process * variance.size, 1, count), half_way.crosswise(), lines)
        program.add(along_y, half_way, plane(grid, OUTPUT, process * grid.size, 1).crosswise(), nx)
    return Transform.of(program)


@lru_cache(maxsize=8)
@np.errstate(over="ignore")
def phi_functions_on_plane(system: System, dt: float, names: tuple[str, ...], width: int) -> Transform:
    """Sum φ(hA)·(its array) over the functions. The arrays follow one another, with interleaved fields."""
    grid, fields, program = system.grid, system.fields, PlaneProgram(width, system.grid)
    for f, spectrum in enumerate(system.spectrum):
        gains, target = phi_gains(spectrum, dt, names), plane(grid, OUTPUT, f, fields)
        sources = [plane(grid, INPUT, k * fields * grid.size + f, fields) for k in range(len(names))]
        if spectrum.any():
            program.through_modes(sources, np.transpose(gains)[:, None], [target])
        else:
            program.combine(sources, [gain[0] for gain in gains], target)
    return Transform.of(program)
