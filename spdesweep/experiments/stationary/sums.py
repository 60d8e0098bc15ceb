"""What an ergodic average keeps of its samples: sums over each of its last stretches of time."""

from typing import NamedTuple, Self

import numpy as np

from spdesweep.experiments.stationary.average import BINS
from spdesweep.solver.ensemble.martingales import MODES, POWERS
from spdesweep.space.grid import Grid

KEPT_STRETCHES = 7
# Mixing is tested on this many of each field's smoothest modes. They have signs, which ‖U‖² lacks.
_SIGNED_MODES = 4
# Hill's estimator takes this many of the largest ‖U‖².
_HILL_SAMPLES = 64


class StretchSums(NamedTuple):
    """Each array has the stretches along its first axis, the latest last."""

    samples: np.ndarray
    # Of each path: ‖U‖², ‖U − EU‖² and its martingales.
    squares: np.ndarray
    spreads: np.ndarray
    martingales: np.ndarray
    signed: np.ndarray  # [weight or its square, field, path, mode]
    tail: np.ndarray
    modes: np.ndarray  # [weight or its square, field, mode]
    ranges: np.ndarray
    counts: np.ndarray

    @classmethod
    def blank(cls, fields: int, paths: int, nodes: int) -> Self:
        shapes = [(), (paths,), (paths,), (paths, fields * MODES * POWERS)]
        shapes += [(2, fields, paths, min(_SIGNED_MODES, nodes)), (_HILL_SAMPLES + 1,)]
        shapes += [(2, fields, nodes), (fields, 2), (fields, BINS)]
        return cls(*(np.zeros((KEPT_STRETCHES, *shape)) for shape in shapes))

    def begin_stretch(self) -> None:
        for array in self:
            array[:-1] = array[1:]
            array[-1] = 0

    def add(self, u: np.ndarray, grid: Grid) -> None:
        """Take in states [field, sample, path, node]. The first of a stretch set its histogram's range."""
        if not self.samples[-1]:
            low, high = u[:, 0].min(axis=(1, 2)), u[:, 0].max(axis=(1, 2))
            margin = 0.2 * (high - low) + 1e-9 * abs(high) + 1e-100
            self.ranges[-1] = np.column_stack([low - margin, high + margin])
        samples, paths = u.shape[1:3]
        weights = grid.weights_of_modes(u)
        offsets = u - u.mean(axis=2, keepdims=True)
        squares = np.einsum("fspn,fspn->sp", u, u) * grid.volume
        powers = np.array([weights, weights**2])
        self.samples[-1] += samples
        self.squares[-1] += squares.sum(axis=0)
        self.spreads[-1] += np.einsum("fspn,fspn->p", offsets, offsets) * grid.volume * paths / (paths - 1)
        by_path = powers.sum(axis=2)
        self.signed[-1] += by_path[..., :_SIGNED_MODES]
        self.modes[-1] += by_path.mean(axis=2)
        self.tail[-1] = np.sort(np.append(self.tail[-1], squares))[-_HILL_SAMPLES - 1 :]
        for values, (low, high), counts in zip(u, self.ranges[-1], self.counts[-1], strict=True):
            bins = np.clip((values.ravel() - low) * (BINS / (high - low)) + 1, 0, BINS + 1).astype(np.intp)
            counts += np.bincount(bins, minlength=BINS + 2)[1:-1] * (samples / len(bins))

    def mean(self, array: np.ndarray, used: slice) -> np.ndarray:
        """Average one of the arrays over the samples of these stretches."""
        return np.asarray(array[used].sum(axis=0) / self.samples[used].sum())

    def histograms(self, used: slice) -> tuple[np.ndarray, np.ndarray]:
        """Pool the histograms of these stretches on the bins of the last, as centres and densities."""
        ranges = self.ranges[used]
        samples = self.samples[used].sum()
        edges = np.linspace(ranges[..., 0], ranges[..., 1], BINS + 1, axis=-1)
        below = np.cumsum(np.pad(self.counts[used], [(0, 0), (0, 0), (1, 0)]), axis=-1)
        total = np.sum(
            [list(map(np.interp, edges[-1], own, counts)) for own, counts in zip(edges, below, strict=True)],
            axis=0,
        )
        return (edges[-1, :, 1:] + edges[-1, :, :-1]) / 2, np.diff(total) / np.diff(edges[-1]) / samples

    def has_tail_index(self, least: float, used: slice) -> bool:
        """Tell whether Hill's estimate of the tail index of ‖U‖² reaches this value."""
        largest = np.sort(self.tail[used], axis=None)[-_HILL_SAMPLES - 1 :]
        return not np.log(largest[1:] / largest[0]).mean() * least > 1
