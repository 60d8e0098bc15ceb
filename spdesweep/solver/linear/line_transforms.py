"""Coloured noise and functions of hA on an interval."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from spdesweep.jit.programs import INPUT, OUTPUT, SCRATCH, Lines, Program, cost_of, fused
from spdesweep.model.noise import Noise
from spdesweep.model.semidiscrete import System
from spdesweep.solver.linear.transforms import Transform, phi_gains, summing
from spdesweep.space.fourier import basis_of, densely, picking
from spdesweep.space.grid import Grid
from spdesweep.space.numbering import numbering_of
from spdesweep.space.operators import eigensystem


@lru_cache(maxsize=8)
def noise_on_line(noise: Noise, grid: Grid, processes: int, width: int) -> Transform:
    """Map a normal for each mode to the increments at the nodes, one Wiener process after the other."""
    ((modes,), variance), program = noise.expansion(grid), Program(width)
    source, target = Lines(INPUT, 0, 1, variance.shape[-1]), Lines(OUTPUT, 0, 1, grid.size)
    program.add(summing(modes.times(np.sqrt(variance)), numbering_of(grid).order), source, target, processes)
    return Transform.of(program)


def _add_field(program: Program, system: System, f: int, gains: Sequence[np.ndarray]) -> None:
    field, grid, (axis,) = system.problem.model.fields[f], system.grid, system.grid.axes
    source, target, size = Lines(INPUT, f, system.fields), Lines(OUTPUT, f, system.fields), grid.size
    weights = sparse.hstack([sparse.diags_array(gain) for gain in gains], format="csr")
    keep, folding = picking(np.arange(len(gains) * size), len(gains) * size), picking(system.order, size)
    if not field.linear_part.spreads:
        return program.add([weights], source, target)
    if field.linear_part.is_uniform:
        there, back = basis_of(axis)
        there, back = fused([sparse.csr_array(folding.T), *there]), fused([weights, *back, folding])
        if len(gains) * cost_of(there) + cost_of(back) < cost_of(
            [keep, *densely(np.broadcast_to(0.0, weights.shape))]
        ):
            modes = Lines(SCRATCH, program.reserve(len(gains) * size), 1, size)
            program.add(there, source._replace(line_stride=size * system.fields), modes, len(gains))
            return program.add(back, modes, target)
        vectors = axis.modes().at(system.order) * np.sqrt(axis.dx)
    else:
        vectors = eigensystem(field.linear_part, grid)[1][system.order]
    product = np.hstack([(vectors * gain) @ vectors.T for gain in gains])
    return program.add([keep, *densely(product)], source, target)


@lru_cache(maxsize=8)
@np.errstate(over="ignore")
def phi_functions_on_line(system: System, dt: float, names: tuple[str, ...], width: int) -> Transform:
    """Sum φ(hA)·(its array) over the functions. The arrays follow one another, with interleaved fields."""
    program = Program(width)
    for f, spectrum in enumerate(system.spectrum):
        _add_field(program, system, f, phi_gains(spectrum, dt, names))
    return Transform.of(program)
