"""The key `reference`: what errors are measured against."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from spdesweep.config.document import ConfigFault
from spdesweep.config.schemes import SchemeSpec
from spdesweep.config.values import Section, choice, one_of, real, text_of, whole

_KINDS = "mesh", "equation"


def _scheme(value: Any) -> str | SchemeSpec:
    return SchemeSpec.model_validate(value) if isinstance(value, Mapping) else text_of(value)


class ReferenceSpec(Section):
    """A stated discrete solution. What is left out is each cell's own."""

    dt: Annotated[float, *real(1e-30, 1e30)] = Field(description="Its time step.")
    dx: Annotated[float, *real(1e-30, 1e30)] | None = Field(None, description="Its mesh width.")
    intervals: Annotated[int, *whole(1, 10**9)] | None = Field(None, description="In place of dx.")
    scheme: Annotated[Any, BeforeValidator(_scheme, json_schema_input_type=str | SchemeSpec)] = Field(
        None, description="A built-in scheme, one of the sweep's, or a step of its own."
    )
    theta: Annotated[float, *real(0, 1)] | None = Field(None, description="Its θ.")

    @model_validator(mode="after")
    def _has_one_mesh(self) -> Self:
        if self.dx and self.intervals:
            raise ConfigFault(f"{self.intervals} is given beside dx. Keep one of the two.", "intervals")
        return self


def _reference(value: Any) -> str | ReferenceSpec:
    return ReferenceSpec.model_validate(value) if isinstance(value, Mapping) else one_of(value, _KINDS)


Reference: Any = Annotated[
    Any, BeforeValidator(_reference, json_schema_input_type=Annotated[str, *choice(*_KINDS)] | ReferenceSpec)
]
