"""White perturbations of given states, which hold every mode that the user's own gap may lack."""

from typing import NamedTuple

import numpy as np

from spdesweep.jit.normals import key_for
from spdesweep.model.cell import Cell
from spdesweep.model.conserved import Conserved, conserved_of
from spdesweep.model.semidiscrete import system_of
from spdesweep.schemes.formulas import keeps_sums
from spdesweep.solver.ensemble.initial import InitialPairs, blocks_of, inside_domain, pairs_in, white_noise
from spdesweep.solver.step.kernel_layout import APART, HAS_PAST, HEAD
from spdesweep.solver.step.stepper import kernel_for

# A nonlinear state's perturbation is small enough to be linear, and large enough to saturate soon.
_SIZE = 1e-6


class Perturbation(NamedTuple):
    start: InitialPairs
    variance: float
    was_reflected: bool
    keeps_sums: bool


def conserved_in(cell: Cell) -> Conserved:
    """Return the sums that the cell's step conserves."""
    own = conserved_of(system_of(cell.scaled, cell.grid), cell.sigma != 0)
    return own if keeps_sums(cell.method) else Conserved(*(0 * part for part in own))


def _after(cell: Cell, reached: InitialPairs, blocks: np.ndarray) -> InitialPairs:
    """Give perturbed pairs a past without a gap, which excites a two-step scheme's parasitic roots."""
    if cell.method.is_two_step:
        size = cell.unknowns
        past = HEAD + 2 * cell.unknowns
        first = past if reached.blocks[:, HAS_PAST].all() else HEAD
        blocks[:, past:] = reached.blocks[:, past:]
        blocks[:, HAS_PAST] = 1
        blocks[:, past : past + size] = old = reached.blocks[:, first : first + size]
        partner = old * blocks[:, None, APART]
        blocks[:, past + size : past + 2 * size] = partner
    return reached._replace(blocks=blocks)


def perturbed(cell: Cell, paths: range, reached: InitialPairs, unit_vectors: bool) -> Perturbation:
    """Start pairs with a white gap. With `unit_vectors` each unknown has a pair, which is exactly white."""
    state = pairs_in(cell, reached.blocks)[0]
    conserved = conserved_in(cell)
    lanes = state.shape[0] * state.shape[1]
    # Of a two-step scheme's two roots, the larger gets at least half of the amplitude.
    share = 0.25 if cell.method.is_two_step else 1.0
    if unit_vectors:
        white = np.eye(cell.unknowns)[np.minimum(np.arange(lanes), paths[-1])].reshape(state.shape)
        white *= np.sqrt(cell.unknowns)
    else:
        white = white_noise(
            kernel_for(cell), key_for(cell.seed, cell.dt, cell.dx), paths, 1, *state.shape[2:]
        )
    if cell.stepped.is_linear:
        start = _after(cell, reached, blocks_of(cell, state, white - conserved.part_of(white)))
        return Perturbation(start, share, False, True)
    own = state.reshape(lanes, *state.shape[2:])[: len(paths)]
    size = _SIZE * max(float(np.sqrt(np.mean(own**2))), _SIZE * reached.typical_size)
    # A density near zero is perturbed upwards: below zero its equation means nothing, and often blows up.
    is_density = (own >= 0).all(axis=(0, 1)) & ~conserved.in_the_mean.any(axis=0)
    shift = size * np.where(is_density & (state + size * white < 0), -white, white)
    free = shift - conserved.part_of(shift)
    inside = inside_domain(system_of(cell.scaled, cell.grid), state, free)
    was_reflected = bool((shift != size * white).any() or (inside != free).any())
    are_kept = bool(abs(conserved.part_of(inside)).max() < 1e-9 * size)
    start = _after(cell, reached, blocks_of(cell, state, -inside, state + inside))
    return Perturbation(start, share * size**2, was_reflected, are_kept)
