"""Collocation in the sines, cosines or waves of the boundary, with data at the ends lifted by a polynomial.

Second-order differences with the data are exact on that polynomial. So each derivative is such a difference,
which a filter corrects mode by mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spdesweep.space.axis import CORRECTION, GAIN, AffineMap, Axis, AxisNodes
from spdesweep.space.boundaries import PERIODIC
from spdesweep.space.differences import DifferenceAxis, FiniteDifferences
from spdesweep.space.discretisation import filtered
from spdesweep.space.lowering import Lowering
from spdesweep.symbolic.expressions import Expr

if TYPE_CHECKING:
    from spdesweep.jit.chains import Chain


@dataclass(frozen=True)
class SpectralAxis(DifferenceAxis):
    @property
    def is_banded(self) -> bool:
        return False

    @property
    def interpolation_points(self) -> int:
        """So many follow the waves to 0.5% down to three nodes a wavelength, and need no transform."""
        return 24

    def _frequencies(self) -> np.ndarray:
        return self.wavenumbers() * np.pi / self.length

    def spectrum(self) -> np.ndarray:
        return self._frequencies() ** 2

    def symbol(self, degree: int) -> np.ndarray:
        if degree == 2:
            return -self.spectrum()
        # The slope of the shortest wave vanishes at all nodes.
        signs = (-1) ** np.arange(self.size) * (self.wavenumbers() < self.intervals)
        return np.asarray(1j * self._frequencies() * signs)

    def filter(self, kind: str) -> Chain:
        """Give the second derivative from a second difference, or what a first difference lacks.

        The latter is taken from a second difference too, which brings in the data. A ring has none.
        """
        from spdesweep.space.fourier import to_waves

        xi, modes = self._frequencies(), self.modes()
        own = np.where(xi > 0, super().spectrum(), 1)
        if kind == GAIN:
            return to_waves(self, modes.times(np.where(xi > 0, xi**2 / own, 1)))
        lack = 1j * (xi - np.sin(xi * self.dx) / self.dx)
        return to_waves(self, modes.times(lack if self.is_ring else -lack / own))

    def derivative_terms(self, degree: int) -> dict[str, AffineMap]:
        second = self.difference(2)
        if degree == 2:
            return {GAIN: second}
        return {"": self.difference(1), CORRECTION: self.padded(0) if self.is_ring else second}


@dataclass(frozen=True)
class SpectralCollocation(FiniteDifferences):
    name = "spectral"
    description = "spectral collocation"
    has_filters = True

    def axis(self, nodes: AxisNodes) -> Axis:
        return SpectralAxis(nodes.start, nodes.length, nodes.intervals, nodes.boundary, 2)

    @property
    def flux_remedy(self) -> str:
        return "unsupported with space: spectral. Use space: elements or differences."

    def derivative(
        self,
        lowering: Lowering,
        degree: int,
        along: int,
        inner: Expr,
        term: int | None = None,
        walls: Sequence[int] = (),
    ) -> Expr:
        second = super().derivative(lowering, 2, along, inner, term, walls)
        if degree == 2:
            return self.with_gain(second, along)
        is_ring = self.domain.boundaries[2 * along] == PERIODIC
        corrected = lowering.lower(inner) if is_ring else second
        return super().derivative(lowering, 1, along, inner, term) + filtered(CORRECTION, along, corrected)
