"""Galerkin's method with piecewise linear functions, and R and g interpolated at the nodes.

Each second-order difference is followed by the inverse of the consistent mass matrix M = I + Δx²Δₕ/6.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spdesweep.space.axis import GAIN, AffineMap, Axis, AxisNodes
from spdesweep.space.differences import DifferenceAxis, FiniteDifferences
from spdesweep.space.lowering import Lowering
from spdesweep.symbolic.expressions import Expr

if TYPE_CHECKING:
    from scipy import sparse

    from spdesweep.jit.chains import Chain


@dataclass(frozen=True)
class ElementAxis(DifferenceAxis):
    @property
    def mass(self) -> sparse.csr_array:
        from scipy import sparse

        return sparse.csr_array(sparse.eye_array(self.size) + self.difference(2).matrix * self.dx**2 / 6)

    @property
    def is_banded(self) -> bool:
        return False

    def filter(self, kind: str) -> Chain:
        from scipy import sparse

        from spdesweep.jit.chains import Banded

        return [Banded(self.mass, sparse.eye_array(self.size, format="csr"), self.banding_order)]

    def derivative_terms(self, degree: int) -> dict[str, AffineMap]:
        return {GAIN: self.difference(degree)}

    def masses(self) -> np.ndarray:
        return 1 - super().spectrum() * self.dx**2 / 6

    def spectrum(self) -> np.ndarray:
        return np.asarray(super().spectrum() / self.masses())

    def symbol(self, degree: int) -> np.ndarray:
        return -self.spectrum() if degree == 2 else super().symbol(1) / self.masses()


@dataclass(frozen=True)
class FiniteElements(FiniteDifferences):
    name = "elements"
    description = "linear finite elements"
    has_filters = has_mass_matrix = True

    def axis(self, nodes: AxisNodes) -> Axis:
        return ElementAxis(nodes.start, nodes.length, nodes.intervals, nodes.boundary, 2)

    def derivative(
        self,
        lowering: Lowering,
        degree: int,
        along: int,
        inner: Expr,
        term: int | None = None,
        walls: Sequence[int] = (),
    ) -> Expr:
        return self.with_gain(super().derivative(lowering, degree, along, inner, term, walls), along)
