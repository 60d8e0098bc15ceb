"""Boundary conditions, with one class for each kind.

Only this package tells the kinds apart. Other code asks a `Domain` for the property that it needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from spdesweep.symbolic.expressions import POSITIONS, ZERO, Expr, T, substitute


@dataclass(frozen=True)
class Boundary(ABC):
    """The condition on one side of a domain."""

    name: ClassVar[str]
    # The key of a field's config that gives the data on such a side, if it takes any.
    data_key: ClassVar[str] = ""
    # What to tell a user who gives a `boundary_value` for such a side.
    advice_on_value: ClassVar[str] = ""

    @abstractmethod
    def ghost_weights(self, distance: float) -> tuple[float, float]:
        """Return (a, b) such that a ghost value is a·(the value at its mirror image) + b·(the side's data).

        `distance` is the ghost point's position less that of its mirror image.
        """

    @property
    def reflection(self) -> "Boundary":
        """Return the kind of side whose nodes, ghost values and modes this one has."""
        return self

    def fewest_intervals(self, order: int) -> int:
        """Return how many intervals an axis needs for data other than zero on this side."""
        return 1

    @abstractmethod
    def condition(self, field: str, axis: str, data: str) -> str:
        """Write the condition as an equation, such as `u_x = 0`."""


@dataclass(frozen=True)
class Dirichlet(Boundary):
    """The field's value is given, and is kept by odd reflection."""

    name = "dirichlet"
    data_key = "boundary_value"

    def ghost_weights(self, distance: float) -> tuple[float, float]:
        return -1.0, 2.0

    def condition(self, field: str, axis: str, data: str) -> str:
        return f"{field} = {data}"


@dataclass(frozen=True)
class Neumann(Boundary):
    """The field's slope along the axis is given, and is kept by even reflection."""

    name = "neumann"
    data_key = "boundary_slope"
    advice_on_value = "For a slope there, give boundary_slope."

    def ghost_weights(self, distance: float) -> tuple[float, float]:
        return 1.0, distance

    def fewest_intervals(self, order: int) -> int:
        return order

    def condition(self, field: str, axis: str, data: str) -> str:
        return f"{field}_{axis} = {data}"


@dataclass(frozen=True)
class NoFlux(Neumann):
    """A wall. The field's slope is zero, and so is the flux of each term that is a divergence."""

    name = "no_flux"
    data_key = ""
    advice_on_value = "Nothing passes a wall."

    @property
    def reflection(self) -> Boundary:
        return NEUMANN

    def condition(self, field: str, axis: str, data: str) -> str:
        return "no flux"


@dataclass(frozen=True)
class Periodic(Boundary):
    """The side is joined to the opposite one."""

    name = "periodic"
    advice_on_value = "A ring has no ends."

    def ghost_weights(self, distance: float) -> tuple[float, float]:
        raise TypeError("a periodic axis wraps round, and reflects nothing")

    def condition(self, field: str, axis: str, data: str) -> str:
        return self.name


DIRICHLET = Dirichlet()
NEUMANN = Neumann()
PERIODIC = Periodic()
NO_FLUX = NoFlux()
BOUNDARIES = {boundary.name: boundary for boundary in (DIRICHLET, NEUMANN, NO_FLUX, PERIODIC)}
DEFAULT_BOUNDARY = DIRICHLET.name


def unpaired_side(boundaries: Sequence[Boundary]) -> int | None:
    """Find a periodic side whose opposite side is not periodic."""
    unpaired = (side for side, kind in enumerate(boundaries) if kind == PERIODIC != boundaries[side ^ 1])
    return next(unpaired, None)


def default_equilibrium(
    boundaries: Sequence[Boundary], values: Sequence[Expr], spans: Sequence[tuple[Expr, Expr]]
) -> Expr:
    """Return the boundary value at t = 0, or the line between the values on two opposite Dirichlet sides."""
    held = [side for side, kind in enumerate(boundaries) if kind == DIRICHLET] or [0]
    sides = next(((side, side ^ 1) for side in held if side ^ 1 in held), (held[0], held[0]))
    first, last = (substitute(values[side], {T: ZERO}) for side in sides)
    position = POSITIONS[sides[0] // 2]
    start, end = spans[sides[0] // 2]
    return first if first == last else first + (last - first) * (position - start) / (end - start)


def walls_of(boundaries: Sequence[Boundary]) -> tuple[int, ...]:
    return tuple(side for side, kind in enumerate(boundaries) if kind == NO_FLUX)


def wrapping(boundaries: Sequence[Boundary]) -> list[bool]:
    """Tell for each axis whether its two ends are one point."""
    return [kind == PERIODIC for kind in boundaries[::2]]


def shared_boundaries(by_field: Sequence[Sequence[Boundary]]) -> tuple[Boundary, ...]:
    """Return the kinds of end for the nodes of all fields, which are cell-centred where the fields differ."""
    return tuple(kinds[0] if len(set(kinds)) == 1 else NEUMANN for kinds in zip(*by_field, strict=True))
