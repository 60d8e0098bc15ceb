"""A function of the position that is given by its values on a grid."""

import hashlib

import numpy as np


def _cell_and_share(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    place = np.interp(wanted, known, np.arange(len(known)))
    first = np.minimum(place.astype(np.intp), len(known) - 2)
    return first, place - first


class Tabulated:
    """Interpolates linearly along each axis, and keeps the last value past the last position.

    >>> Tabulated([np.array([0.0, 2.0])], np.array([1.0, 5.0])).at(np.array([0.5, 3.0])).tolist()
    [2.0, 5.0]
    """

    def __init__(self, positions: list[np.ndarray], values: np.ndarray) -> None:
        """`positions` are along x and then y, and rise. The last axis of `values` is x."""
        self.positions = positions
        self.values = values
        content = b"".join(np.ascontiguousarray(part, "<f8").tobytes() for part in (*positions, values))
        self._digest = hashlib.blake2b(content, digest_size=16).hexdigest()

    def __repr__(self) -> str:
        """Name the values, as this text goes into the key of a cell."""
        return f"table {self.values.shape} {self._digest}"

    def at(self, *positions: np.ndarray) -> np.ndarray:
        cells = list(map(_cell_and_share, self.positions, positions))
        total = np.zeros(())
        for corner in np.ndindex((2,) * len(cells)):
            pairs = list(zip(cells, corner, strict=True))
            term = self.values[tuple(first + side for (first, _), side in reversed(pairs))]
            for (_, share), side in pairs:
                term = term * (share if side else 1 - share)
            total = total + term
        return total
