"""White gaps beside given states, which hold every mode that the user's own gap may lack."""

from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import Cell
from spdesweep.problem.conserved import Conserved, conserved_of
from spdesweep.problem.semidiscrete import system_of
from spdesweep.solver.ensemble.initial import Start, blocks_of, inside_domain, pairs_in, white_noise
from spdesweep.solver.step.kernel import kernel_for
from spdesweep.solver.vector.normals import key_for

# Of a nonlinear state: small enough to be linear, and large enough to saturate soon if it grows.
_SIZE = 1e-6


class Seed(NamedTuple):
    start: Start
    variance: float
    was_turned: bool
    keeps_sums: bool


def conserved_in(cell: Cell) -> Conserved:
    return conserved_of(system_of(cell.stepped, cell.grid), cell.sigma != 0)


def seeded(cell: Cell, paths: range, reached: Start, unit_vectors: bool) -> Seed:
    """With `unit_vectors` there is a path for each unknown, and together they are exactly white."""
    state = pairs_in(reached.blocks, len(cell.problem.model.fields))[0]
    conserved, lanes = conserved_in(cell), state.shape[0] * state.shape[1]
    if unit_vectors:
        white = np.eye(cell.unknowns)[np.minimum(np.arange(lanes), paths[-1])].reshape(state.shape)
        white *= np.sqrt(cell.unknowns)
    else:
        white = white_noise(
            kernel_for(cell), key_for(cell.seed, cell.dt, cell.dx), paths, 1, *state.shape[2:]
        )
    if cell.stepped.is_linear:
        return Seed(
            reached._replace(blocks=blocks_of(state, white - conserved.part_of(white))), 1.0, False, True
        )
    own = state.reshape(lanes, *state.shape[2:])[: len(paths)]
    size = _SIZE * max(float(np.sqrt(np.mean(own**2))), _SIZE * reached.typical_size)
    # A density near zero is seeded upwards: below zero its equation means nothing, and often blows up.
    is_density = (own >= 0).all(axis=(0, 1)) & ~conserved.in_the_mean.any(axis=0)
    shift = size * np.where(is_density & (state + size * white < 0), -white, white)
    free = shift - conserved.part_of(shift)
    inside = inside_domain(system_of(cell.stepped, cell.grid), state, free)
    was_turned = bool((shift != size * white).any() or (inside != free).any())
    keeps_sums = bool(abs(conserved.part_of(inside)).max() < 1e-9 * size)
    return Seed(
        reached._replace(blocks=blocks_of(state, -inside, state + inside)), size**2, was_turned, keeps_sums
    )
