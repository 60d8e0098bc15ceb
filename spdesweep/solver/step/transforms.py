"""A cell's programs for vector/passes.py: coloured noise, functions of hA, and a rectangle's solves."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spdesweep.problem.axis import Waves
from spdesweep.problem.expressions import ZERO, substitute, symbols
from spdesweep.problem.grid import Grid
from spdesweep.problem.modal import VALUE, Modal, fitted
from spdesweep.problem.noise import Noise
from spdesweep.problem.numbering import numbering_of
from spdesweep.problem.operators import eigensystem
from spdesweep.problem.semidiscrete import System
from spdesweep.schemes.stages import FILTERS
from spdesweep.solver.step.fourier import basis_of, cheaper, densely, picking, synthesis
from spdesweep.solver.step.planes import Planes, plane
from spdesweep.solver.vector.programs import (
    INPUT,
    OUTPUT,
    SCRATCH,
    Chain,
    Place,
    Program,
    Weighted,
    cost_of,
    fused,
)

# A reaction that would magnify a mode more is left out of a preconditioner.
_MOST_GAIN = 4.0


class Transform(NamedTuple):
    table: np.ndarray
    scratch_rows: int

    @classmethod
    def of(cls, program: Program) -> "Transform":
        return cls(program.table(), program.scratch_rows)


NO_TRANSFORM = Transform(np.zeros(0), 0)


def _summing(waves: Waves, nodes: np.ndarray) -> Chain:
    count = len(waves.frequency)
    keep = picking(np.arange(count), count)
    return cheaper(keep, synthesis(waves, nodes), (len(nodes), count), lambda: waves.at(nodes))


@lru_cache(maxsize=8)
def colouring(noise: Noise, grid: Grid, processes: int, width: int) -> Transform:
    """From a normal for each wave to the increments at the nodes, one Wiener process after the other."""
    (waves, variance), program = noise.colour(grid), Program(width)
    source, target = Place(INPUT, 0, 1, variance.shape[-1]), Place(OUTPUT, 0, 1, grid.size)
    if not grid.is_rectangle:
        chain = _summing(waves[0].times(np.sqrt(variance)), numbering_of(grid).order)
        program.add(chain, source, target, processes)
        return Transform.of(program)
    along_x, along_y = (
        _summing(own, np.arange(axis.size)) for own, axis in zip(waves, grid.axes, strict=True)
    )
    (lines, count), nx = variance.shape, grid.axes[0].size
    weighted = [Weighted(np.arange(count)[:, None], np.sqrt(variance)[..., None]), *along_x]
    half_way = Place(SCRATCH, program.reserve(lines * nx), 1, lines)
    for process in range(processes):
        program.add(weighted, source._replace(first=process * variance.size), half_way.crosswise(), lines)
        program.add(along_y, half_way, plane(grid, OUTPUT, process * grid.size, 1).crosswise(), nx)
    return Transform.of(program)


def _filter_interval(program: Program, system: System, f: int, gains: Sequence[np.ndarray]) -> None:
    field, grid, (axis,) = system.problem.model.fields[f], system.grid, system.grid.axes
    source, target, size = Place(INPUT, f, system.fields), Place(OUTPUT, f, system.fields), grid.size
    weights = sparse.hstack([sparse.diags_array(gain) for gain in gains], format="csr")
    keep, folding = picking(np.arange(len(gains) * size), len(gains) * size), picking(system.order, size)
    if not field.spreads:
        return program.add([weights], source, target)
    if field.is_uniform:
        there, back = basis_of(axis)
        there, back = fused([sparse.csr_array(folding.T), *there]), fused([weights, *back, folding])
        if len(gains) * cost_of(there) + cost_of(back) < cost_of(
            [keep, *densely(np.broadcast_to(0.0, weights.shape))]
        ):
            modes = Place(SCRATCH, program.reserve(len(gains) * size), 1, size)
            program.add(there, source._replace(line_stride=size * system.fields), modes, len(gains))
            return program.add(back, modes, target)
        vectors = axis.modes().at(system.order) * np.sqrt(axis.dx)
    else:
        vectors = eigensystem(field, grid)[1][system.order]
    product = np.hstack([(vectors * gain) @ vectors.T for gain in gains])
    return program.add([keep, *densely(product)], source, target)


@lru_cache(maxsize=8)
@np.errstate(over="ignore")
def filtering(system: System, dt: float, filters: tuple[str, ...], width: int) -> Transform:
    """Σ filter(hA)·its array, where the arrays follow one another and their fields are interleaved."""
    grid, fields, program = system.grid, system.fields, Planes(width, system.grid)
    for f, spectrum in enumerate(system.spectrum):
        gains = [FILTERS[name](dt * spectrum) for name in filters]
        # Smaller gains would bring subnormal numbers, which are slow.
        gains = [np.where(gain < 1e-100 * gain.max(), 0, gain) for gain in gains]
        sources = [plane(grid, INPUT, k * fields * grid.size + f, fields) for k in range(len(filters))]
        if not grid.is_rectangle:
            _filter_interval(program, system, f, gains)
        elif spectrum.any():
            program.through_modes(sources, np.transpose(gains)[:, None], [plane(grid, OUTPUT, f, fields)])
        else:
            program.combine(sources, [gain[0] for gain in gains], plane(grid, OUTPUT, f, fields))
    return Transform.of(program)


def _typical_slopes(system: System) -> Modal:
    """R′ at the boundary value, where most contractive runs spend their time, or else at U₀.

    A coupling that vanishes with its field is left out, or the solver's error would revive an absent species.
    """
    model, terms = system.problem.model, system.terms
    is_held = model.is_local and "dirichlet" in model.boundary
    rows = [dict(row) for row in (terms.reference_jacobian if is_held else terms.reaction_jacobian)]
    for f, row in enumerate(terms.reaction_jacobian):
        for key, slope in row.items():
            absent = {u: ZERO for u in symbols([slope], "u") if u.value[1] == f}
            if key[0] != f and substitute(slope, absent) == ZERO:
                rows[f].pop(key, None)
    return fitted(system, rows, system.typical(field.initial[0] for field in model.fields)).only(0, 2)


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def solving(
    system: System, operator: float, reaction: float, width: int, is_single: bool = False
) -> Transform:
    """On a rectangle, with I + operator·A − reaction·R̄′, where R̄′ has constant coefficients."""
    grid, model, eye = system.grid, system.problem.model, np.eye(system.fields)
    linear, slopes = 1 + operator * system.spectrum.T, dict[tuple[int, int], np.ndarray]()
    sources, targets = (
        [plane(grid, array, f, len(eye)) for f in range(len(eye))] for array in (INPUT, OUTPUT)
    )
    program = Planes(width, grid, is_single)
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
