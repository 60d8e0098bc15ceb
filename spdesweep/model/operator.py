"""A, the whole linear part of a system's drift: each field's diffusion, and what couples the fields."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spdesweep.space.nonlocal_terms import nonlocal_map
from spdesweep.space.operators import MOST_DENSE_NODES, spectrum_of
from spdesweep.symbolic.derivatives import FIRSTS, FLUXES, order_of
from spdesweep.symbolic.expressions import DIFFERENCES, NUMPY, POSITIONS, evaluate, field_maps, nodes, symbols

if TYPE_CHECKING:
    from spdesweep.model.semidiscrete import System

# No filter magnifies a derivative of each order by more than this.
_FILTER_GAIN = 3.0
_MOST_FOR_EIGENVALUES = 512
_POWERS = 20
_POWER_MARGIN = 1.2


class Operator:
    def __init__(self, system: System) -> None:
        self.system = system
        self.model = system.problem.model
        self.grid = system.grid
        self._of_diffusions = spectrum_of(self.model.linear_parts, self.grid)

    @cached_property
    def bands(self) -> list[dict[tuple[int, int], np.ndarray]]:
        """Return the stencil of each field's row, by the field and the shift that an entry reads."""
        system = self.system
        rows = []
        for f, slopes in enumerate(system.terms.coupling_jacobian):
            row = {key: np.zeros(self.grid.size) for key in system.terms.operator_entries[f]}
            row |= {(f, shift): band for shift, band in system.diffusions[f].bands.items()}
            values = system.evaluate(slopes.values(), np.zeros((system.fields, self.grid.size)))
            rows.append(row | {key: row[key] - own for key, own in zip(slopes, values, strict=True)})
        return rows

    def times(self, u: np.ndarray) -> np.ndarray:
        """Apply A, with its filters, to states [field, any, node]."""
        own = np.array([self.system.times_diffusion(f, values) for f, values in enumerate(u)])
        return np.asarray(own - self.system.evaluate(self.system.terms.coupling, u))

    @property
    def matrix(self) -> np.ndarray:
        """Return A as a dense matrix, with field after field."""
        size = self.system.fields * self.grid.size
        each = np.eye(size).reshape(size, self.system.fields, -1).swapaxes(0, 1)
        return np.hstack(list(self.times(each))).T

    @property
    def fits_densely(self) -> bool:
        return self.system.fields * self.grid.size <= MOST_DENSE_NODES

    def _symbol(self, op: str) -> np.ndarray | None:
        degree, axes = DIFFERENCES[op]
        own = [(a, self.grid.axes[a]) for a in axes if a < len(self.grid.axes)]
        if op in FLUXES or not all(axis.is_diagonal(degree) for _, axis in own):
            return None
        return sum((self.grid.spread(a, axis.symbol(degree)) for a, axis in own), np.zeros(self.grid.size))

    @cached_property
    def on_modes(self) -> np.ndarray | None:
        """Return A as [mode, field, field], if it acts on each mode by itself.

        With an odd derivative it is complex, and the modes of a ring are taken as e^(±iξx).
        """
        model = self.model
        eye = np.eye(self.system.fields)
        couplings = [field.coupling for field in model.fields]
        factors = {node.op: self._symbol(node.op) for node in nodes(couplings) if node.op in DIFFERENCES}
        factors |= {op: nonlocal_map(op, self.grid).gains for op in field_maps(couplings)}
        is_uniform = model.has_uniform_diffusion and not set(POSITIONS) & set(nodes(couplings))
        has_one_basis = not model.has_mixed_ends and model.robin_ends == model.reacting_ends
        if not (is_uniform and has_one_basis) or any(factor is None for factor in factors.values()):
            return None
        operations: dict[str, Any] = {
            **NUMPY,
            **{op: partial(np.multiply, own) for op, own in factors.items()},
        }
        rows = evaluate(couplings, lambda u: eye[u.value[1], :, None], operations)
        coupling = np.array([np.broadcast_to(row, (len(eye), self.grid.size)) for row in rows]).transpose(
            2, 0, 1
        )
        total = self._of_diffusions.T[..., None] * eye - coupling
        return np.asarray(total if total.imag.any() else total.real)

    @property
    def real_modes(self) -> np.ndarray | None:
        """Return `on_modes` where the kernel's sines and cosines diagonalise A."""
        ops = {node.op for node in nodes(field.coupling for field in self.model.fields)}
        return None if ops.intersection(FIRSTS) else self.on_modes

    @property
    def joins_fields(self) -> bool:
        couplings = enumerate(self.system.terms.coupling)
        return any(u.value[1] != f for f, own in couplings for u in symbols([own], "u"))

    @cached_property
    def _symmetric_spectrum(self) -> np.ndarray | None:
        """Return each field's eigenvalues, if A is symmetric and joins no two fields."""
        model = self.model
        fields = self.system.fields
        size = self.grid.size
        if not model.is_coupled:
            return self._of_diffusions if model.has_uniform_diffusion or not model.space.has_filters else None
        if self.joins_fields:
            return None
        if self.on_modes is not None:
            return None if self.real_modes is None else self.real_modes.diagonal(0, 1, 2).T
        if not self.fits_densely or abs((matrix := self.matrix) - matrix.T).max() > 1e-13 * abs(matrix).max():
            return None
        values = np.linalg.eigvalsh(np.einsum("fifj->fij", matrix.reshape(fields, size, fields, size)))
        return np.where(abs(values) < 1e-15 * abs(values).max(), 0, values)

    @property
    def is_symmetric(self) -> bool:
        """Tell whether `spectrum` bounds what A does to the norm of each field."""
        return self._symmetric_spectrum is not None

    @property
    def spectrum(self) -> np.ndarray:
        """Return the eigenvalues as [field, mode]. Unless A is symmetric, those of the diffusions alone."""
        return self._of_diffusions if self._symmetric_spectrum is None else self._symmetric_spectrum

    @cached_property
    def norm(self) -> float:
        """Return ‖A‖, or a bound on it where A is neither symmetric nor diagonal in the modes."""
        if self.is_symmetric or not self.model.is_coupled:
            return float(abs(self.spectrum).max())
        if self.on_modes is not None:
            stiffest = np.argsort(abs(self.on_modes).sum(axis=(1, 2)))[-_MOST_FOR_EIGENVALUES:]
            return float(np.linalg.norm(self.on_modes[stiffest], 2, axis=(1, 2)).max())
        order = max(order_of(field.coupling) for field in self.model.fields) * self.model.space.has_filters
        rows = max(float(sum(map(abs, row.values())).max()) for row in self.bands)  # type: ignore[union-attr]
        if field_maps(field.coupling for field in self.model.fields):
            return max(rows, _POWER_MARGIN * self._by_powers())
        return max(rows * _FILTER_GAIN ** (order / 2), float(abs(self.spectrum).max()))

    def _by_powers(self) -> float:
        """Estimate ‖A‖ from below, by the most that it stretches a vector and that one's images."""
        vector = np.random.default_rng(0).normal(size=(self.system.fields, 1, self.grid.size))
        gains = []
        for _ in range(_POWERS):
            vector = self.times(vector / (np.linalg.norm(vector) or 1))
            gains.append(float(np.linalg.norm(vector)))
        return max(gains)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.ravel(np.linalg.eigvals(self.matrix if self.on_modes is None else self.on_modes))

    @property
    def least(self) -> float:
        """Return the least real part of an eigenvalue, or NaN if that is out of reach."""
        if self.is_symmetric or not self.model.is_coupled:
            return float(self.spectrum.min())
        if self.on_modes is None and self.spectrum.size > _MOST_FOR_EIGENVALUES:
            return np.nan
        return float(self.eigenvalues.real.min())
