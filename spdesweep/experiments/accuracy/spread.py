"""The size against which each field's error is measured: the spread of the reference over time and space."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.space.grid import Grid

# Of the solution's size. The solver's own tolerance, summed over the steps, comes near it.
RESOLUTION = 1e-7


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divide, where no error in a solution of zero is no error."""
    return np.asarray(part / np.where(part == 0, 1, whole))


def peak_of(parts: np.ndarray, leading: np.ndarray | None = None) -> np.ndarray:
    """Estimate the largest value over time of a mean, given as its parts [sample, field, half of the paths].

    The largest of many noisy values is too large. So each half is read at the time at which the other peaks.
    An exact mean is one part. With `leading`, the times are those at which that mean peaks.
    """
    times = (parts if leading is None else leading).argmax(axis=0, keepdims=True)[..., ::-1]
    return np.asarray(np.take_along_axis(parts, times, axis=0)[0].sum(axis=-1))


def node_shares(grid: Grid, is_of_equation: bool) -> np.ndarray:
    """Return each node's weight in the spread, in units of its volume and with x fastest.

    The equation's integrals reach up to ends that hold data, whose values are extrapolated from two nodes.
    """
    shares = np.ones(1)
    for axis in grid.axes:
        along = np.ones(axis.size)
        if is_of_equation and 1 < axis.size < axis.intervals:
            along[:2] += 1, -0.5
            along[-2:] += -0.5, 1
        shares = np.outer(along, shares).ravel()
    return shares


class Spread(NamedTuple):
    """Each entry is by field, in the field's own unit."""

    # maxₜ (E‖U* − c‖²)^½, where c is the mean over paths, nodes and times. Or the size, if that is
    # negligible.
    spread: np.ndarray
    # The sample of that maximum, and c less the `centre`.
    sample: np.ndarray
    offset: np.ndarray
    # The solution's size, with every field at its own scale.
    size: np.ndarray

    def divisor(self, error: np.ndarray) -> np.ndarray:
        """Return what these errors are measured against. One that is only round-off passes."""
        return np.where(error < RESOLUTION * self.size, np.maximum(self.size, self.spread), self.spread)


@np.errstate(all="ignore")
def spread_of(
    cell: Cell,
    volume: float,
    centre: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    mean_first: np.ndarray,
    weights: np.ndarray,
) -> Spread:
    """Take the parts, as for `peak_of`, of the mean integrals over `volume` of U* − centre and of its square.

    `mean_first` is the mean of the first over all times, and `weights` are each part's share of the paths.
    """
    first, second = moments
    scales = np.divide(cell.scales.sizes, cell.scales.units)

    def squares_from(offset: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.maximum(second - 2 * offset[:, None] * first + np.outer(offset**2, weights) * volume, 0)
        )

    sizes = np.sqrt(peak_of(squares_from(-centre)))
    offset = mean_first / volume
    offset = np.where(peak_of(squares_from(offset)) < (RESOLUTION * sizes) ** 2, -centre, offset)
    squares = squares_from(offset)
    return Spread(
        np.sqrt(peak_of(squares)),
        squares.sum(axis=-1).argmax(axis=0),
        offset,
        scales * np.max(sizes / scales),
    )


def field_sizes(cell: Cell, spread: Spread, last_norm: float) -> tuple[float, ...]:
    """Return the solution's size at the last time as a value of each field, in the user's units.

    Round-off from when it was larger can remain, so it counts as a millionth of its largest size at least.
    """
    sizes = spread.size * cell.scales.units
    left = np.clip(np.nan_to_num(share(np.array(last_norm), np.array(np.linalg.norm(sizes)))), 1e-6, 1)
    return tuple((left * sizes / math.sqrt(cell.grid.volume * cell.grid.size)).tolist())
