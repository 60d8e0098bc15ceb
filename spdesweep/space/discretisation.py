"""The interface of a discretisation in space.

A `Discretisation` states what holds at every Δx, as expressions, so that one kernel serves all meshes. Its
`Grid` gives the numbers at one Δx: the nodes, the operator, the norm and the modes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

from spdesweep.space.axis import FILTERS, GAIN, Axis, AxisNodes
from spdesweep.space.domain import Domain
from spdesweep.space.grid import Grid
from spdesweep.space.operators import LinearPart
from spdesweep.space.shifts import column, shifts_within, weighted_sum
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    MAP,
    MESH_WIDTH,
    POSITIONS,
    ZERO,
    Expr,
    T,
    apply,
    nodes,
    rewrite,
    state,
    substitute,
)

# The linear maps of whole fields that an expression may hold. The first is −A, and takes all fields.
OPERATOR = "operator"
FIELD_MAPS = (OPERATOR, *(f"{kind} {along}" for kind in FILTERS for along in (0, 1)))


@dataclass(frozen=True)
class Discretisation(ABC):
    """A way of taking derivatives on a domain."""

    domain: Domain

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

    def obstacle(self, part: LinearPart) -> str:
        """Say why a field's A cannot be served, or nothing if it can."""
        return ""

    @abstractmethod
    def stencil_shifts(self, axes: Iterable[int]) -> list[int]:
        """List the shifts to the nodes that a first or second derivative along these axes reads."""

    @abstractmethod
    def derivative(self, lowering: "Lowering", degree: int, along: int, inner: Expr) -> Expr:
        """Express a derivative of `inner` by values at nearby nodes and by the data on the sides."""

    @abstractmethod
    def forcing(self, lowering: "Lowering", field: int, part: LinearPart) -> Expr:
        """Express what a field's data on the sides add to −Au."""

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
        AxisNodes(start, length, round(length / dx), (boundaries[2 * along], boundaries[2 * along + 1]))
        for along, (start, length) in enumerate(space.domain.extent)
    )
    return Grid(space.domain, tuple(map(space.axis, nodes)))


def filtered(kind: str, along: int, inner: Expr) -> Expr:
    return apply(f"{MAP}{kind} {along}", inner)


def in_stencils(root: Expr) -> Expr:
    """Leave out the filters. What remains differs by a bounded factor, and reads only nearby nodes."""

    def plain(node: Expr) -> Expr:
        return node if not node.op.startswith(MAP) else node.args[0] if GAIN in node.op else ZERO

    return rewrite(root, plain)


class Lowering:
    """Rewrites expressions with derivatives as expressions in the values at nearby nodes.

    A coefficient that depends on neither the state nor the time becomes a `column`, which a grid tabulates.
    """

    def __init__(self, space: Discretisation, data: Sequence[Sequence[Expr]]) -> None:
        """`data` holds each field's value or slope on each side."""
        self.space, self.data = space, data
        # The expression that each tabulated column stands for.
        self.profiles: dict[Expr, Expr] = {}
        # The degree and the axis of each derivative whose columns are used.
        self.derivatives: set[tuple[int, int]] = set()

    def lower(self, root: Expr) -> Expr:
        lowered: dict[Expr, Expr] = {}

        def operand(node: Expr) -> Expr:
            if node in lowered or node.op == "constant" or (not node.args and node.value[0] == "column"):
                return lowered.get(node, node)
            name = column("profile", node.digest.hex())
            self.profiles[name] = node
            return name

        for node in nodes([root]):
            if node.op in DIFFERENCES:
                degree, axes = DIFFERENCES[node.op]
                present = [along for along in axes if along in self.space.domain.axes]
                lowered[node] = sum(
                    (self.space.derivative(self, degree, a, node.args[0]) for a in present), ZERO
                )
            elif any(arg in lowered for arg in node.args):
                lowered[node] = apply(node.op, *map(operand, node.args))
            elif node == T or (node.op == "symbol" and node.value[0] == "u"):
                lowered[node] = node
        return operand(root)

    def flux(self, side: int, coefficients: Sequence[Expr]) -> list[Expr]:
        """Express what a flux through a node's face on this side gives the node, for each coefficient."""
        along, end = divmod(side, 2)
        at_face = {POSITIONS[along]: column("face", side)}
        for f, data in enumerate(self.data):
            given = sum((column("mean", side, "edge", k) * data[2 * along + k] for k in (0, 1)), ZERO)
            at_face[state(f)] = weighted_sum(("mean", side), state(f), self.space.face_shifts(along)) + given
        weight = column("is open", side) * (2 * end - 1) / MESH_WIDTH
        return [self.lower(weight * substitute(g, at_face)) for g in coefficients]
