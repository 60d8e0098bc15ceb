"""Centred finite differences of order 2, 4 or 6."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from spdesweep.space.axis import AffineMap, Axis, AxisNodes, sliding
from spdesweep.space.discretisation import Discretisation
from spdesweep.space.lowering import Lowering
from spdesweep.space.operators import LinearPart
from spdesweep.space.shifts import column, shifts_within, weighted_sum
from spdesweep.symbolic.expressions import ZERO, Expr

if TYPE_CHECKING:
    from scipy import sparse

# Centred second and first differences, from the centre outwards.
STENCILS = {2: (-2.0, 1.0), 4: (-5 / 2, 4 / 3, -1 / 12), 6: (-49 / 18, 3 / 2, -3 / 20, 1 / 90)}

_SLOPES = {2: (0.0, 1 / 2), 4: (0.0, 2 / 3, -1 / 12), 6: (0.0, 3 / 4, -3 / 20, 1 / 60)}


@dataclass(frozen=True)
class DifferenceAxis(Axis):
    order: int

    @property
    def reach(self) -> int:
        return self.order // 2

    def stencil(self, degree: int) -> sparse.csr_array:
        if degree == 2:
            return sliding([*STENCILS[self.order][:0:-1], *STENCILS[self.order]], self.size) / self.dx**2
        return sliding([*(-w for w in _SLOPES[self.order][:0:-1]), *_SLOPES[self.order]], self.size) / self.dx

    def flux_form(self, diffusion: np.ndarray) -> AffineMap:
        slopes = self.padded(1).then(sliding([-1.0, 1.0], self.size + 1))
        return slopes.then(sliding([-1.0, 1.0], self.size).multiply(diffusion / self.dx**2).tocsr())

    def spectrum(self) -> np.ndarray:
        # Written with sines, the smallest eigenvalues keep their digits.
        half_angle = self.wavenumbers() * np.pi / (2 * self.intervals)
        terms = [4 * w * np.sin(k * half_angle) ** 2 for k, w in enumerate(STENCILS[self.order])]
        return np.sum(terms, axis=0) / self.dx**2

    def symbol(self, degree: int) -> np.ndarray:
        if degree == 2:
            return -self.spectrum()
        angle = self.wavenumbers() * np.pi / self.intervals * (-1) ** np.arange(self.size)
        return np.sum([2j * w * np.sin(k * angle) for k, w in enumerate(_SLOPES[self.order])], 0) / self.dx


@dataclass(frozen=True)
class FiniteDifferences(Discretisation):
    order: int

    name: ClassVar[str] = "differences"

    @property
    def identity(self) -> tuple[object, ...]:
        return self.name, self.order, self.domain.extent, tuple(b.name for b in self.domain.boundaries)

    @property
    def description(self) -> str:
        return f"differences of order {self.order}"

    def axis(self, nodes: AxisNodes) -> Axis:
        return DifferenceAxis(nodes.start, nodes.length, nodes.intervals, nodes.boundary, self.order)

    @property
    def is_banded(self) -> bool:
        return len(self.domain.extent) == 1 and not self.has_maps

    def stencil_shifts(self, axes: Iterable[int]) -> list[int]:
        return shifts_within(self.order // 2 * (1 + self.domain.is_folded), axes)

    def derivative(
        self,
        lowering: Lowering,
        degree: int,
        along: int,
        inner: Expr,
        term: int | None = None,
        walls: Sequence[int] = (),
    ) -> Expr:
        lowering.derivatives.add((degree, along))
        return lowering.stencil(degree, along, inner, term, walls)

    def forcing(self, lowering: Lowering, number: int, part: LinearPart, data: Sequence[Expr]) -> Expr:
        """Under hyperdiffusion the data on a rectangle's side also spread along that side."""
        total = lowering.lower(
            sum((column("edge", number, side) * end for side, end in enumerate(data)), ZERO)
        )
        for side, end in enumerate(data):
            for along in self.domain.axes:
                if along != side // 2 and ZERO not in (part.hyperdiffusion, end):
                    lowering.derivatives |= {(2, 0), (2, 1)}
                    weight = lowering.lower(part.hyperdiffusion * column("laplace edge", number, side))
                    spread = weight * weighted_sum(
                        (2, along), lowering.lower(end), self.stencil_shifts([along])
                    )
                    total = total - reduce(self.with_gain, self.domain.axes, spread)
        return total

    @property
    def flux_remedy(self) -> str:
        return "" if self.order == 2 else f"unsupported at order {self.order}. Set order: 2."
