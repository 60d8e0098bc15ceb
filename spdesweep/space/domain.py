"""An interval or a rectangle with its boundary conditions, and what follows from them at every Δx."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from spdesweep.space.boundaries import DIRICHLET, NEUMANN, PERIODIC, Boundary, wrapping
from spdesweep.symbolic.expressions import ZERO, Expr


@dataclass(frozen=True)
class Domain:
    # The start and the length of each axis.
    extent: tuple[tuple[float, float], ...]
    # By side, in the order of `SIDES`.
    boundaries: tuple[Boundary, ...]

    @property
    def axes(self) -> range:
        return range(len(self.extent))

    @property
    def sides(self) -> range:
        return range(len(self.boundaries))

    @property
    def is_folded(self) -> bool:
        """Tell whether the nodes are numbered 0, N−1, 1, N−2, …, which makes a ring's matrices banded."""
        return self.boundaries == (PERIODIC, PERIODIC)

    @property
    def has_nodes_in_line(self) -> bool:
        """Tell whether consecutive nodes are neighbours, and no others are."""
        return len(self.extent) == 1 and not self.is_folded

    @property
    def is_translation_invariant(self) -> bool:
        """Tell whether nothing that is carried along can leave the domain."""
        return set(self.boundaries) == {PERIODIC}

    @property
    def conserves_mass(self) -> bool:
        """Tell whether diffusion keeps the sum of a gap, as it does if constants are eigenfunctions of Δₕ."""
        return DIRICHLET not in self.boundaries

    @property
    def gaps_vanish_on_all_sides(self) -> bool:
        """Tell whether all sides are Dirichlet, so that Δₕ is invertible and acts alike on u and on φ(u)."""
        return set(self.boundaries) == {DIRICHLET}

    @property
    def half_cell_sides(self) -> list[int]:
        """These sides have a face between a node and a given value, half a cell inside the domain."""
        return [
            side for side in self.sides if self.boundaries[side] == self.boundaries[side ^ 1] == DIRICHLET
        ]

    @property
    def wraps_round(self) -> list[bool]:
        return wrapping(self.boundaries)

    def sides_read_by(self, axes: Iterable[int]) -> list[int]:
        """List the sides at whose data a derivative along these axes evaluates its argument."""
        return [side for side in self.sides if self.boundaries[side] == DIRICHLET and side // 2 in axes]

    def has_imposed_flux(self, data: Sequence[Expr]) -> bool:
        """Tell whether a field with these data, by side, is given a slope other than zero anywhere."""
        return any(
            kind == NEUMANN and value != ZERO for kind, value in zip(self.boundaries, data, strict=True)
        )

    def level_sides(self, data: Sequence[Expr]) -> list[int]:
        """List the sides at which a field with these data has the slope zero."""
        return [side for side in self.sides if self.boundaries[side] == NEUMANN and data[side] == ZERO]

    def held_value(self, data: Sequence[Expr]) -> Expr:
        """Return the value of a field on the first side that holds one, or else zero."""
        return next(
            (value for value, kind in zip(data, self.boundaries, strict=True) if kind == DIRICHLET), ZERO
        )
