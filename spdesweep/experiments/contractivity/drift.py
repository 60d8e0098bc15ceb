"""Whether the states have stopped going anywhere. Fronts that travel side by side keep a level gap too."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.symbolic.expressions import POSITIONS, nodes

# The states are averaged over four stretches in each doubling of the time, at this many steps in each.
_STRETCHES = 4
_SAMPLES_A_STRETCH = 32
# A steady drift puts 15 times as much variance between the stretches as within them.
_MOST_BETWEEN = 0.25
_ROUND_OFF = 1e-11
_NEARLY_AT_REST = 1e-3


def _stretch_of(step: int) -> int:
    octave = (step - 1).bit_length() - 1
    return _STRETCHES * octave + _STRETCHES * (step - 1 - 2**octave) // 2**octave


@lru_cache(maxsize=64)
def _picked(octave: int, stride: int) -> np.ndarray:
    stretches = np.arange(2**octave + stride, 2 ** (octave + 1) + 1, stride).reshape(_STRETCHES, -1)
    return np.sort(np.random.default_rng(0).permuted(stretches, axis=1)[:, :_SAMPLES_A_STRETCH], axis=None)


def next_sample(step: int, stride: int) -> int:
    """Return the next step at which to look at the states.

    Steps are picked at random from the multiples of `stride`, so that no period hides between them.
    """
    picked = _picked(step.bit_length() - 1, stride)
    return int(picked[picked > step][0]) if picked[-1] > step else 1 << step.bit_length()


def _mean_states(cell: Cell, pairs: np.ndarray) -> np.ndarray:
    """Average states [U or Y, pair, node, field] over the pairs, leaving out their place if any is alike."""
    model = cell.problem.model
    is_homogeneous = model.has_uniform_diffusion and not set(POSITIONS) & set(nodes(cell.problem.sources))
    if not (model.domain.is_translation_invariant and is_homogeneous):
        return np.asarray(pairs.mean(axis=1))
    in_order = pairs[:, :, np.argsort(system_of(cell.scaled, cell.grid).order)]
    shaped = in_order.reshape(*pairs.shape[:2], *cell.grid.shape, -1)
    waves = np.fft.fftn(shaped, axes=tuple(range(2, shaped.ndim - 1)), norm="ortho").reshape(pairs.shape)
    return np.concatenate([waves[:, :, :1].real, abs(waves[:, :, 1:])], axis=2).mean(axis=1)


class StateAverages(NamedTuple):
    """Sums over the last stretches, the latest last, of the mean states' distance from an `anchor`."""

    stretches: np.ndarray
    counts: np.ndarray
    anchor: np.ndarray  # [U or Y, node, field]
    sums: np.ndarray
    squares: np.ndarray  # [stretch, U or Y, field]

    @classmethod
    def blank(cls, nodes: int, fields: int) -> "StateAverages":
        shape = _STRETCHES, 2, nodes, fields
        stretches, counts = np.zeros((2, _STRETCHES))
        return cls(
            stretches,
            counts,
            np.zeros(shape[1:]),
            np.zeros(shape),
            np.zeros((_STRETCHES, 2, fields)),
        )

    def add(self, cell: Cell, step: int, pairs: np.ndarray) -> None:
        mean = _mean_states(cell, pairs)
        if not self.counts.any():
            self.anchor[:] = mean
        if _stretch_of(step) != self.stretches[-1]:
            for array in (self.stretches, self.counts, self.sums, self.squares):
                array[:-1] = array[1:]
                array[-1] = 0
        self.stretches[-1] = _stretch_of(step)
        self.counts[-1] += 1
        self.sums[-1] += mean - self.anchor
        self.squares[-1] += np.sum((mean - self.anchor) ** 2, axis=1)

    def cover(self, step: int) -> bool:
        """Tell whether the states were watched through the second half of a run of this many steps."""
        return bool(self.counts.all() and self.stretches[0] >= _stretch_of(step) - _STRETCHES)

    def drift(self) -> bool:
        """Tell whether some field neither keeps returning to where it was nor is coming to rest."""
        means = self.sums / self.counts[:, None, None, None]
        between = np.sum(np.var(means, axis=0), axis=1)
        within = np.mean(self.squares / self.counts[:, None, None] - np.sum(means**2, axis=2), axis=0)
        first, second, last = np.sqrt(np.mean(np.diff(means, axis=0) ** 2, axis=2))
        size = np.maximum(1, abs(self.anchor).max(axis=1))
        is_slowing = (last < 0.7 * second) & (second < 0.7 * first) & (last < _NEARLY_AT_REST * size)
        return not np.all((between < _MOST_BETWEEN * within) | is_slowing | (last < _ROUND_OFF * size))
