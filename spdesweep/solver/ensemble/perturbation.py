"""White perturbations of given states, which hold every mode that the user's own gap may lack."""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.normals import key_for
from spdesweep.model.cell import Cell
from spdesweep.model.conserved import Conserved, conserved_of
from spdesweep.model.semidiscrete import system_of
from spdesweep.solver.ensemble.initial import InitialPairs, blocks_of, inside_domain, pairs_in, white_noise
from spdesweep.solver.step.stepper import kernel_for

# A nonlinear state's perturbation is small enough to be linear, and large enough to saturate soon.
_SIZE = 1e-6


class Perturbation(NamedTuple):
    start: InitialPairs
    variance: float
    was_reflected: bool
    keeps_sums: bool


def conserved_in(cell: Cell) -> Conserved:
    return conserved_of(system_of(cell.scaled, cell.grid), cell.sigma != 0)


def perturbed(cell: Cell, paths: range, reached: InitialPairs, unit_vectors: bool) -> Perturbation:
    """Start pairs with a white gap. With `unit_vectors` each unknown has a pair, which is exactly white."""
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
        return Perturbation(
            reached._replace(blocks=blocks_of(state, white - conserved.part_of(white))), 1.0, False, True
        )
    own = state.reshape(lanes, *state.shape[2:])[: len(paths)]
    size = _SIZE * max(float(np.sqrt(np.mean(own**2))), _SIZE * reached.typical_size)
    # A density near zero is perturbed upwards: below zero its equation means nothing, and often blows up.
    is_density = (own >= 0).all(axis=(0, 1)) & ~conserved.in_the_mean.any(axis=0)
    shift = size * np.where(is_density & (state + size * white < 0), -white, white)
    free = shift - conserved.part_of(shift)
    inside = inside_domain(system_of(cell.scaled, cell.grid), state, free)
    was_reflected = bool((shift != size * white).any() or (inside != free).any())
    keeps_sums = bool(abs(conserved.part_of(inside)).max() < 1e-9 * size)
    return Perturbation(
        reached._replace(blocks=blocks_of(state, -inside, state + inside)), size**2, was_reflected, keeps_sums
    )
