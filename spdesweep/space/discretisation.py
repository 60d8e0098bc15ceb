"""The interface of a discretisation in space.

A `Discretisation` states what holds at every Δx, as expressions, so that one kernel serves all meshes. Its
`Grid` gives the numbers at one Δx: the nodes, the operator, the norm and the modes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar

from spdesweep.space.axis import FILTERS, GAIN, Axis, AxisNodes
from spdesweep.space.domain import Domain
from spdesweep.space.grid import Grid
from spdesweep.space.operators import LinearPart
from spdesweep.space.shifts import column, shift_by, shifted, shifts_within
from spdesweep.symbolic.expressions import (
    MAP,
    ZERO,
    Expr,
    apply,
    is_nonlocal,
    rewrite,
)

if TYPE_CHECKING:
    from spdesweep.space.lowering import Lowering

# The linear maps of whole fields that an expression may hold. The first is −A, and takes all fields.
OPERATOR = "operator"
MOST_NONLOCAL = 12
NONLOCAL_MAPS = tuple(f"nonlocal {number}" for number in range(MOST_NONLOCAL))
FIELD_MAPS = (OPERATOR, *(f"{kind} {along}" for kind in FILTERS for along in (0, 1)), *NONLOCAL_MAPS)


@dataclass(frozen=True)
class Discretisation(ABC):
    """A way of taking derivatives on a domain."""

    domain: Domain
    # Whether the problem has a term that reads whole fields.
    is_nonlocal: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def identity(self) -> tuple[object, ...]:
        """These values identify the discretisation in a cell's key."""

    @property
    @abstractmethod
    def description(self) -> str:
        """`spdesweep check` prints this phrase for the method."""

    @abstractmethod
    def axis(self, nodes: AxisNodes) -> Axis:
        """Equip the nodes of one axis with this method's derivatives."""

    @property
    @abstractmethod
    def is_banded(self) -> bool:
        """Implicit steps are solved by banded elimination if this holds, and else by transforms."""

    # Whether a derivative at a node reads the whole axis, and whether it does so by a mass matrix's inverse.
    has_filters: ClassVar[bool] = False
    has_mass_matrix: ClassVar[bool] = False

    @property
    def has_maps(self) -> bool:
        """Tell whether a step applies maps of whole fields, so that its Jacobian is no stencil."""
        return self.has_filters or self.is_nonlocal

    @property
    def flux_remedy(self) -> str:
        """Say what to change so that a flux form, such as (d·uₓ)ₓ, is served. Or else nothing."""
        return ""

    @abstractmethod
    def stencil_shifts(self, axes: Iterable[int]) -> list[int]:
        """List the shifts to the nodes that a first or second derivative along these axes reads."""

    @abstractmethod
    def derivative(
        self,
        lowering: "Lowering",
        degree: int,
        along: int,
        inner: Expr,
        term: int | None = None,
        walls: Sequence[int] = (),
    ) -> Expr:
        """Express a derivative of `inner` by values at nearby nodes and by the data on the sides.

        Given a noise `term`, the data are left out, and each entry is weighted by that term's covariance.
        No flux passes the sides that are `walls`.
        """

    def with_gain(self, stencil: Expr, along: int) -> Expr:
        return filtered(GAIN, along, stencil) if self.has_filters else stencil

    @abstractmethod
    def forcing(self, lowering: "Lowering", number: int, part: LinearPart, data: Sequence[Expr]) -> Expr:
        """Express what these data on the sides add to a field's −Au."""

    def operator_shifts(self, part: LinearPart) -> list[int]:
        """List the shifts to the nodes that a field's A reads."""
        shifts = self.stencil_shifts(self.domain.axes)
        if part.hyperdiffusion == ZERO:
            return shifts if part.spreads else [0]
        return sorted({one + other for one in shifts for other in shifts})

    def face_shifts(self, along: int) -> list[int]:
        """List the shifts to the nodes that the mean at a face reads."""
        return shifts_within(1 + self.domain.is_folded, [along])

    def grid(self, dx: float) -> Grid:
        return _grid(self, dx)


@lru_cache(maxsize=256)
def _grid(space: Discretisation, dx: float) -> Grid:
    boundaries = space.domain.boundaries
    nodes = (
        AxisNodes(
            start, length, max(1, round(length / dx)), (boundaries[2 * along], boundaries[2 * along + 1])
        )
        for along, (start, length) in enumerate(space.domain.extent)
    )
    return Grid(space.domain, tuple(map(space.axis, nodes)))


def filtered(kind: str, along: int, inner: Expr) -> Expr:
    return apply(f"{MAP}{kind} {along}", inner)


def in_stencils(root: Expr) -> Expr:
    """Leave out the filters. What remains differs by a bounded factor, and reads only nearby nodes.

    A nonlocal term gives way to a multiple of its argument, which has the same kinks but bounds nothing.
    """

    def plain(node: Expr) -> Expr:
        if is_nonlocal(node):
            return column("gain", node.op) * node.args[0]
        if (shift := shift_by(node.op)) is not None:
            return shifted(node.args[0], shift)
        return node if not node.op.startswith(MAP) else node.args[0] if GAIN in node.op else ZERO

    return rewrite(root, plain)
