"""The key `accuracy`: one tolerance for the paths' errors, or one for the mean of each observable."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, model_validator

from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.values import Expression, Section, number_of, refuse_repeats, rounded, text_of

_LEAST_SHARE = 1e-6


def _share(value: Any) -> float:
    text = text_of(value)
    share = rounded(number_of(text[:-1]) / 100 if text.endswith("%") else number_of(value))
    if not _LEAST_SHARE <= share <= 1:
        raise ConfigFault(
            f"{share:.12g} is out of range. Give a value from {_LEAST_SHARE:g} to 1, or 5% for 0.05."
        )
    return share


def _size(value: Any) -> float:
    if text_of(value).endswith("%"):
        raise ConfigFault(
            f'"{value}" is a share. Give a number in the units of the observable, or "relative".'
        )
    if not 0 < (size := rounded(number_of(value))) < 1e100:
        raise ConfigFault(f"{size:g} is out of range. Give a positive number.")
    return size


class ToleranceSpec(Section):
    relative: Annotated[float, BeforeValidator(_share, json_schema_input_type=Expression)] | None = Field(
        None, description="A share of the mean's size, such as 2%."
    )
    absolute: Annotated[float, BeforeValidator(_size, json_schema_input_type=Expression)] | None = Field(
        None, description="In the observable's own units. Given both, the looser counts."
    )

    @model_validator(mode="after")
    def _is_given(self) -> "ToleranceSpec":
        if self.relative is None and self.absolute is None:
            raise ConfigFault("holds no tolerance. Give one, such as 2% or {absolute: 0.01}.")
        return self


class Tolerance(NamedTuple):
    relative: float = 0.0
    absolute: float = 0.0

    def allowed(self, mean: float) -> float:
        return max(self.absolute, self.relative * abs(mean))


def _tolerance(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        return {"relative": _share(value)}
    return ToleranceSpec.model_validate(value).model_dump(exclude_none=True)


def _accuracy(value: Any) -> float | dict[str, dict[str, float]]:
    if not isinstance(value, Mapping):
        return _share(value)
    if not value:
        raise ConfigFault("names no observable. Give one with its tolerance, as in {mass: 2%}.")
    refuse_repeats((str(name).strip() for name in value), "Keep one.")
    tolerances = {}
    for name, own in value.items():
        with inside(name):
            tolerances[str(name).strip()] = _tolerance(own)
    return dict(sorted(tolerances.items()))


Accuracy: Any = Annotated[
    Any, BeforeValidator(_accuracy, json_schema_input_type=Expression | dict[str, Expression | ToleranceSpec])
]


def tolerances_in(accuracy: Any) -> dict[str, Tolerance]:
    """Return the tolerance of each observable that a resolved `accuracy` names. A number names none."""
    return {name: Tolerance(**own) for name, own in accuracy.items()} if isinstance(accuracy, dict) else {}
