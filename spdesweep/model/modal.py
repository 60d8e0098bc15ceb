"""The nearest Jacobian with constant coefficients, which acts on each mode by itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import JacobianRow
from spdesweep.space.grid import Grid
from spdesweep.space.shifts import column

# A derivative is its degree and its axis. This is the value itself.
VALUE = (0, 0)
_ROUND_OFF = 1e-14


class ModalJacobian(NamedTuple):
    """Σ coefficient·derivative, where each coefficient is a matrix over the fields."""

    coefficients: dict[tuple[int, int], np.ndarray]
    is_exact: bool

    def only(self, *degrees: int) -> "ModalJacobian":
        kept = {key: matrix for key, matrix in self.coefficients.items() if key[0] in degrees}
        return ModalJacobian(kept, self.is_exact and len(kept) == len(self.coefficients))

    def decouples_on(self, grid: Grid) -> bool:
        return self.is_exact and all(grid.axes[a].is_diagonal(degree) for degree, a in self.coefficients)

    def on_modes(self, grid: Grid) -> np.ndarray:
        """Return the Jacobian on each mode, as [mode, field, field]."""
        total = np.tile(self.coefficients[VALUE], (grid.size, 1, 1))
        for (degree, along), matrix in self.coefficients.items():
            if degree:
                total = total + grid.spread(along, grid.axes[along].symbol(degree))[:, None, None] * matrix
        return total


def _fit(basis: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, bool]:
    if not np.isfinite(entries).all():
        return np.zeros(len(basis)), False
    sizes = np.maximum(abs(basis).max(axis=1), 1e-300)
    largest = abs(entries).max()
    scaled = basis / sizes[:, None]
    weights = np.zeros(len(basis))
    # The second round removes the first one's round-off, which grows with the number of nodes.
    for _ in range(2):
        weights += np.linalg.lstsq(scaled @ scaled.T, scaled @ (entries - weights @ scaled))[0]
    weights[abs(weights) < _ROUND_OFF * largest / 10] = 0
    return weights / sizes, bool(abs(entries - weights @ scaled).max() <= _ROUND_OFF * largest)


@np.errstate(all="ignore")
def fitted(system: System, rows: Sequence[JacobianRow], u: np.ndarray) -> ModalJacobian:
    """Fit constant coefficients by least squares to this Jacobian at the state u[field, node]."""
    read = {shift for row in rows for _, shift in row} - {0}
    is_local = not read
    derivatives = [] if is_local else sorted(system.terms.derivatives)
    shifts = [0] if is_local else sorted(read.union(system.terms.stencil_shifts))
    zero = np.zeros(system.grid.size)
    bands = [[zero + (shift == 0) for shift in shifts]]
    bands += [[system.leaves.get(column(*key, shift), zero) for shift in shifts] for key in derivatives]
    basis = np.reshape(bands, (len(bands), -1))
    is_exact = True
    weights = np.zeros((len(basis), len(rows), len(rows)))
    for f, row in enumerate(rows):
        values = dict(zip(row, system.evaluate(row.values(), u), strict=True))
        for g in {g for g, _ in row}:
            weights[:, f, g], fits = _fit(basis, np.ravel([values.get((g, s), zero) for s in shifts]))
            is_exact &= fits
    found = zip([VALUE, *derivatives], weights, strict=True)
    return ModalJacobian({key: matrix for key, matrix in found if key == VALUE or matrix.any()}, is_exact)
