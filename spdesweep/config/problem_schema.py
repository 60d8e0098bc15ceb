"""The keys of a model."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from spdesweep.config.axes import NumberOrAxis
from spdesweep.config.document import ConfigFault, KeyPath, inside, normal_name
from spdesweep.config.initial import Starts, TextOrTable
from spdesweep.config.values import (
    Expression,
    Flag,
    Label,
    Section,
    choice,
    one_of,
    shown,
    text_of,
    whole,
)
from spdesweep.model.builtin import MODELS
from spdesweep.space.boundaries import (
    BOUNDARIES,
    DEFAULT_BOUNDARY,
    Boundary,
    shared_boundaries,
    unpaired_side,
    wrapping,
)
from spdesweep.space.differences import STENCILS, FiniteDifferences
from spdesweep.space.geometry import GEOMETRIES, SIDES, Geometry
from spdesweep.space.methods import SPACES

ModelName = Annotated[str, *choice(*MODELS)]


def _boundary_kind(value: Any) -> str:
    if re.search("robin|mixed|absorb", normal_name(value)):
        fix = (
            "For a Robin end use neumann, with a boundary_slope such as -2*u. For a kind at each end write "
            "[left, right]."
        )
        raise ConfigFault(f'"{value}" is no kind of end. {fix}')
    return one_of(value, BOUNDARIES)


PARTS_OF_DRIFT = ("diffusion", "hyperdiffusion", "reaction")
# The keys that stand in place of others.
REPLACES = {"drift": (*PARTS_OF_DRIFT, "linear"), "linear": PARTS_OF_DRIFT[:2]}
MOST_DEFINITIONS = 64
COMPLEX_PARTS = ("real", "imag")
_SIDES_OF = {"x": SIDES[:2], "y": SIDES[2:]} | {side: (side,) for side in SIDES}


BySide = str | list[str] | dict[str, str]


def _by_side(read: Callable[[Any], str], kind: Any) -> Any:
    """Make the type of a key that takes one value for all sides, [left, right], or a mapping."""

    def of_mapping(given: Mapping[Any, Any]) -> dict[str, str]:
        ends = {}
        for key, value in given.items():
            if (name := normal_name(key)) not in _SIDES_OF:
                fix = "Use left, right, bottom and top, or x and y for both ends of an axis."
                raise ConfigFault(f'there is no side "{key}". {fix}', str(key))
            for side in _SIDES_OF[name]:
                if side in ends:
                    raise ConfigFault(f"the {side} end is given twice. Keep one.", str(key))
                with inside(str(key)):
                    ends[side] = read(value)
        return ends

    def any_form(value: Any) -> BySide:
        if not isinstance(value, list | tuple):
            return of_mapping(value) if isinstance(value, Mapping) else read(value)
        if len(value) != 2:
            fix = "Give [left, right], or a mapping by side, and quote any that holds a comma."
            raise ConfigFault(f"holds {len(value)} values. {fix}")
        return list(map(read, value))

    return Annotated[
        Any, BeforeValidator(any_form, json_schema_input_type=kind | list[kind] | dict[str, kind])
    ]


def _at_sides(value: BySide, default: str, sides: Sequence[str]) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,) * len(sides)
    if isinstance(value, list):
        if len(value) < len(sides):
            fix = "Name the sides, as in {x: ..., y: ...} or {left: ..., top: ...}."
            raise ConfigFault(f"[{', '.join(value)}] has two readings on a rectangle. {fix}")
        return tuple(value)
    for side in value:
        if side not in sides:
            fix = "Use left and right, or make it a rectangle with length: [Lx, Ly]."
            raise ConfigFault(f'an interval has no side "{side}". {fix}', side)
    return tuple(value.get(side, default) for side in sides)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _lengths(value: Any) -> str | list[str]:
    if isinstance(value, list | tuple) and not _is_pair(value):
        raise ConfigFault(f"holds {len(value)} values. Give one length, or [Lx, Ly] for a rectangle.")
    return list(map(text_of, value)) if _is_pair(value) else text_of(value)


def _corners(value: Any) -> list[str] | list[list[str]]:
    if _is_pair(value) and all(map(_is_pair, value)):
        return [list(map(text_of, ends)) for ends in value]
    if not _is_pair(value) or any(isinstance(end, list | tuple) for end in value):
        fix = "Write [a, b], or [[a, b], [c, d]] for a rectangle."
        raise ConfigFault(f"found {shown(value)} where the two ends of an interval belong. {fix}")
    return list(map(text_of, value))


BoundaryKinds: Any = _by_side(_boundary_kind, Annotated[str, *choice(*BOUNDARIES)])


EndData: Any = _by_side(text_of, Expression)


Lengths: Any = Annotated[Any, BeforeValidator(_lengths, json_schema_input_type=Expression | list[Expression])]


Corners: Any = Annotated[
    Any, BeforeValidator(_corners, json_schema_input_type=list[Expression] | list[list[Expression]])
]


class FieldSpec(Section):
    drift: Expression | None = Field(
        None, description="The whole right side, in place of the next three keys."
    )
    diffusion: Expression = Field("0", description="d in (d·uₓ)ₓ: a number, or an expression of x.")
    hyperdiffusion: Expression = Field("0", description="κ in −κ·Δ²u.")
    reaction: Expression = Field("0", description="Of fields, their derivatives, parameters, x, y and t.")
    linear: Expression | None = Field(
        None, description="The part that is implicit or exact, in place of diffusion and hyperdiffusion."
    )
    complex: Flag | None = Field(None, description="The field is complex, and counts as two real ones.")
    boundary: BoundaryKinds | None = Field(
        None, description="This field's kinds of end, in place of the model's."
    )
    boundary_value: EndData | None = Field(
        None, description="u at Dirichlet sides: one for all, or by side. 0 by default."
    )
    boundary_slope: EndData | None = Field(
        None, description="∂u/∂x or ∂u/∂y at Neumann sides, likewise. It may hold the fields there."
    )
    equilibrium: Expression | None = Field(None, description="Where the linear theory is taken.")
    initial: Starts = Field(
        [],
        description="U₀ and Y₀, or U₀ alone. Each is of parameters, x, y, rand and randn, or {file: PATH}.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, parts in REPLACES.items():
            for key in parts if getattr(self, name) else ():
                if getattr(self, key) not in ("0", None):
                    found = f"{shown(getattr(self, key))} is given beside {name}"
                    raise ConfigFault(f"{found}. Write it into {name}, or remove that.", key)
        return self

    def names_of_parts(self, name: str) -> list[str]:
        """Name the real fields that this one is stored as."""
        return [f"{name}.{part}" for part in COMPLEX_PARTS] if self.complex else [name]


class ModelSpec(Section):
    name: Label | None = Field(None, description="The label on the model axis.")
    base: ModelName | None = Field(None, description="A built-in model; only the keys given change.")
    length: Lengths | None = Field(None, description="Of the interval, from 0; 1 by default. Or [Lx, Ly].")
    domain: Corners | None = Field(None, description="[a, b] or [[a, b], [c, d]], in place of length.")
    boundary: BoundaryKinds = Field(DEFAULT_BOUNDARY, description="One kind for all sides, or by side.")
    space: Annotated[str, *choice(*SPACES)] = Field("differences", description="How derivatives are taken.")
    order: Annotated[int, *whole(2, 6)] = Field(2, description="Of the differences: 2, 4 or 6.")
    parameters: dict[str, NumberOrAxis] = Field(
        {}, description="Numbers, or expressions of other parameters. A list or range is an axis."
    )
    definitions: dict[str, TextOrTable] | None = Field(
        None, description="Named expressions, or {file: PATH} for a function of the position."
    )
    fields: dict[str, FieldSpec] = Field(
        {}, description="By name: up to eight, of which a complex one counts twice."
    )

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"base": one_of(value, MODELS)}

    @field_validator("order")
    @classmethod
    def _even(cls, order: int) -> int:
        if order not in STENCILS:
            raise ConfigFault(f"there are no centred differences of order {order}. Use 2, 4 or 6.")
        return order

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.length and self.domain:
            raise ConfigFault(f"{self.length} is given beside domain. Keep one of the two.", "length")
        if (count := len(self.definitions or ())) > MOST_DEFINITIONS:
            raise ConfigFault(f"{count} exceed the limit of {MOST_DEFINITIONS}. Merge some.", "definitions")
        for name in self.fields or [""]:
            self._check_boundaries(name)
        if self.order != 2 and SPACES[self.space] is not FiniteDifferences:
            raise ConfigFault(f"{self.order} has no effect with space: {self.space}. Remove it.", "order")
        if self.order not in self.geometry.orders:
            raise ConfigFault(
                f"order {self.order} is unsupported on {self.geometry.name}. Set order: 2.", "order"
            )
        return self

    @property
    def spans(self) -> list[list[str]]:
        """Return the two ends of each axis."""
        if self.domain:
            return self.domain if isinstance(self.domain[0], list) else [self.domain]
        return [
            ["0", end] for end in (self.length if isinstance(self.length, list) else [self.length or "1"])
        ]

    def span_path(self, along: int, end: int) -> KeyPath:
        """Say where in the model's config an end of an axis is given."""
        if not self.domain:
            return "length", along
        return ("domain", along, end) if isinstance(self.domain[0], list) else ("domain", end)

    @property
    def geometry(self) -> Geometry:
        return GEOMETRIES[len(self.spans)]

    @property
    def stored_fields(self) -> list[str]:
        """Name the real fields, in the order in which they are solved and stored."""
        return [part for name, field in sorted(self.fields.items()) for part in field.names_of_parts(name)]

    def _place_of_boundary(self, field: str) -> KeyPath:
        return (
            ("fields", field, "boundary")
            if field in self.fields and self.fields[field].boundary
            else ("boundary",)
        )

    def boundaries_of(self, field: str = "") -> tuple[Boundary, ...]:
        """Return a field's kinds of end. On a side that it does not name, it has the model's."""
        with inside("boundary"):
            names = _at_sides(self.boundary, DEFAULT_BOUNDARY, self.geometry.sides)
        if field in self.fields and (own := self.fields[field].boundary):
            with inside("fields", field, "boundary"):
                names = tuple(
                    kind or name
                    for kind, name in zip(_at_sides(own, "", self.geometry.sides), names, strict=True)
                )
        return tuple(BOUNDARIES[name] for name in names)

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        """Return the kinds of end that decide the nodes."""
        return shared_boundaries([self.reflections_of(name) for name in self.fields or [""]])

    def reflections_of(self, field: str) -> tuple[Boundary, ...]:
        return tuple(boundary.reflection for boundary in self.boundaries_of(field))

    @property
    def defined_texts(self) -> dict[str, str]:
        return {name: own for name, own in (self.definitions or {}).items() if isinstance(own, str)}

    def _check_boundaries(self, field: str) -> None:
        own = self.boundaries_of(field)
        place = self._place_of_boundary(field)
        if (side := unpaired_side(own)) is not None:
            fix = f"Write boundary: periodic, or {{{'xy'[side // 2]}: periodic}}, to join the two."
            raise ConfigFault(f"only one end is periodic, on the {SIDES[side]}. {fix}", *place)
        for other in self.fields if len(place) > 1 else ():
            if wrapping(own) != wrapping(self.boundaries_of(other)):
                found = f'"{field}" and "{other}" differ in whether an axis is periodic'
                raise ConfigFault(
                    f"{found}. Give a periodic axis as the model's boundary, for all fields.", *place
                )

    def takes(self, key: str, field: str = "") -> bool:
        """Tell whether any side uses a field's data of this key."""
        return any(boundary.data_key == key for boundary in self.boundaries_of(field))

    def unused_data(self, field: str, key: str) -> dict[int, str]:
        """Return what a field gives under this key for sides that take no such data.

        One value for all sides is meant for those that take it, if there are any.
        """
        if isinstance(getattr(self.fields[field], key), str) and self.takes(key, field):
            return {}
        given = enumerate(zip(self.side_data(field, key), self.boundaries_of(field), strict=True))
        return {side: text for side, (text, boundary) in given if boundary.data_key != key}

    def side_data(self, field: str, key: str) -> tuple[str, ...]:
        with inside("fields", field, key):
            return _at_sides(getattr(self.fields[field], key) or "0", "0", self.geometry.sides)
