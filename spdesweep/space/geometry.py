"""What an interval and a rectangle each support, and how equations on them are written."""

import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from spdesweep.space.boundaries import PERIODIC, Boundary
from spdesweep.symbolic.derivatives import FIRSTS, MOST_ORDER

# Side s is the end s % 2 of the axis s // 2.
SIDES = ("left", "right", "bottom", "top")


class Geometry(ABC):
    """The shape of a domain, apart from its size and its boundary conditions."""

    name: str
    axes: str
    orders: tuple[int, ...]
    takes_variable_diffusion: bool
    most_nodes: float
    # The derivatives that each suffix of a field's name stands for, the innermost first.
    derivative_suffixes: Mapping[str, tuple[str, ...]]
    # Templates for the Laplacian of a field, its square, and the divergence of a flux.
    laplacian: str
    bilaplacian: str
    divergence: str

    @property
    def sides(self) -> tuple[str, ...]:
        return SIDES[: 2 * len(self.axes)]

    @abstractmethod
    def sine_arch(self, spans: Sequence[Sequence[str]]) -> str:
        """Write the profile that built-in models start from, given the two ends of each axis."""

    def describe_side(self, side: int, boundary: Boundary, field: str, data: str) -> str:
        """Write the condition on one side in words."""
        axis = self.axes[side // 2]
        condition = boundary.condition(field, axis, data)
        if boundary == PERIODIC:
            return f"{condition} in {axis}" if len(self.axes) > 1 else condition
        return f"{condition} on the {SIDES[side]}"


class IntervalGeometry(Geometry):
    name = "an interval"
    axes = "x"
    orders = (2, 4, 6)
    takes_variable_diffusion = True
    most_nodes = math.inf
    derivative_suffixes = MappingProxyType(
        {"_x": ("diff",), "_xx": ("laplace",), "_xxx": ("laplace", "diff"), "_xxxx": ("laplace", "laplace")}
    )
    laplacian = "{}_xx"
    bilaplacian = "{}_xxxx"
    divergence = "({})_x"

    def sine_arch(self, spans: Sequence[Sequence[str]]) -> str:
        return "sin(pi*x)"


class RectangleGeometry(Geometry):
    name = "a rectangle"
    axes = "xy"
    orders = (2,)
    takes_variable_diffusion = False
    most_nodes = 512**2
    derivative_suffixes = MappingProxyType(
        {
            "_" + "".join(axes): tuple(FIRSTS["xy".index(axis)] for axis in axes)
            for order in range(MOST_ORDER)
            for axes in itertools.product("xy", repeat=order + 1)
        }
    )
    laplacian = "Δ{}"
    bilaplacian = "Δ²{}"
    divergence = "div({})"

    def sine_arch(self, spans: Sequence[Sequence[str]]) -> str:
        """Write the product of two half-waves that span the sides.

        >>> RectangleGeometry().sine_arch([["0", "1"], ["-1", "2*L"]])
        'sin(pi*x)*sin(pi*(y - (-1))/((2*L) - (-1)))'
        """
        arches = []
        for name, span in zip(self.axes, spans, strict=True):
            start, end = (text if re.fullmatch(r"[\w.]+", text) else f"({text})" for text in span)
            share = (
                f"{name}/{end}".removesuffix("/1")
                if start == "0"
                else f"({name} - {start})/({end} - {start})"
            )
            arches.append(f"sin(pi*{share})")
        return "*".join(arches)


# By the number of axes.
GEOMETRIES: Mapping[int, Geometry] = {1: IntervalGeometry(), 2: RectangleGeometry()}
