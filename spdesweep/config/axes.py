"""The values along a numeric axis: one, a list, or a range."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter

from spdesweep.config.document import ConfigFault
from spdesweep.config.values import (
    MAX_AXIS,
    Expression,
    Section,
    as_list,
    choice,
    real,
    refuse_repeats,
    rounded,
    text_of,
    whole,
)

Number = Annotated[float, *real(-1e100, 1e100)]


class Range(Section):
    start: Number = Field(alias="from", description="The first value.")
    to: Number = Field(description="The last value.")
    count: Annotated[int, *whole(1, MAX_AXIS)] | None = Field(
        None, description="How many values, the ends included."
    )
    step: Number | None = Field(None, description="In place of count: from one value to the next.")
    spacing: Annotated[str, *choice("linear", "log")] = Field(
        "linear", description="Even in value or in log."
    )

    def _stepped(self, step: float) -> list[float]:
        if self.count or self.spacing == "log":
            raise ConfigFault(f"{step:g} is given beside count or log spacing. Keep one of the two.", "step")
        steps = abs((self.to - self.start) / step) if step else math.inf
        if steps >= MAX_AXIS:
            raise ConfigFault(f"{step:g} gives over {MAX_AXIS:,} values. Use a larger step.", "step")
        step = math.copysign(step, self.to - self.start)
        values = [self.start + index * step for index in range(math.floor(steps + 1e-9) + 1)]
        return [value if abs(value) > 1e-9 * abs(step) or value == self.start else 0.0 for value in values]

    def values(self) -> list[float]:
        if self.step is not None:
            return self._stepped(self.step)
        if self.count is None:
            raise ConfigFault('the key "count" is missing. Add it, or "step".')
        if self.count == 1 and self.start != self.to:
            raise ConfigFault("one value cannot reach from one end to the other. Give 2 or more.", "count")
        if self.spacing == "log" and min(self.start, self.to) <= 0:
            raise ConfigFault(
                f"log spacing needs positive ends, not {min(self.start, self.to):g}.", "spacing"
            )
        if self.spacing == "log":
            return list(np.geomspace(self.start, self.to, self.count))
        return list(np.linspace(self.start, self.to, self.count))


def _axis(kind: Any) -> Any:
    def expand(value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return list(map(rounded, Range.model_validate(value).values()))
        return as_list(value)

    def ordered(values: list[float]) -> list[float]:
        refuse_repeats(values)
        return sorted(values)

    reader = BeforeValidator(expand, json_schema_input_type=kind | list[kind] | Range)
    return Annotated[list[kind], reader, AfterValidator(ordered)]


Numbers: Any = _axis(Number)
Amplitudes: Any = _axis(Annotated[float, *real(0, 1e30)])
Fractions: Any = _axis(Annotated[float, *real(0, 1)])
StepSizes: Any = _axis(Annotated[float, *real(1e-30, 1e30)])
Counts: Any = _axis(Annotated[int, *whole(1, 10**9)])


@cache
def _numbers() -> TypeAdapter[list[float]]:
    return TypeAdapter(Numbers)


def _number_or_axis(value: Any) -> str | list[float]:
    is_axis = isinstance(value, Mapping | list | tuple | range) or np.ndim(value) > 0
    return _numbers().validate_python(value) if is_axis else text_of(value)


NumberOrAxis: Any = Annotated[
    Any, BeforeValidator(_number_or_axis, json_schema_input_type=Expression | list[Number] | Range)
]
