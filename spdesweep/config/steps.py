"""The key `dt`: numbers, or numbers times one power of dx."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, TypeAdapter

from spdesweep.config.axes import Range, StepSizes
from spdesweep.config.document import ConfigFault, inside, normal_name
from spdesweep.config.values import Expression, as_list, refuse_repeats, rounded, shown, text_of
from spdesweep.symbolic.expressions import MESH_WIDTHS, evaluate
from spdesweep.symbolic.parser import parse
from spdesweep.symbolic.tokens import names_in

_MESH = {"dx", "Δx"}
_FORM = "Write a number times a power of dx, such as dx^2/4."


class TiedStep(NamedTuple):
    """Δt = ratio·Δx^power."""

    ratio: float
    power: float

    @classmethod
    def of(cls, value: Any) -> "TiedStep":
        tree = parse(text := text_of(value), dict.fromkeys(_MESH, MESH_WIDTHS[0]))
        widths = np.array([1, 0.5, 0.37, 1e-3, 7])
        with np.errstate(all="ignore"):
            steps = evaluate([tree], lambda _: widths)[0] + 0 * widths
            power = rounded(np.log2(steps[0] / steps[1]))
            if not (
                1e-30 <= steps[0] <= 1e30
                and 0 <= power <= 8
                and np.allclose(steps, steps[0] * widths**power, 1e-9, 0)
            ):
                raise ConfigFault(f'"{text}" is no positive multiple of a power of dx. {_FORM}')
        return cls(float(steps[0]), power)

    def __str__(self) -> str:
        return f"{self.ratio!r}*dx^{self.power!r}"


def _names_mesh(value: Any) -> bool:
    return isinstance(value, str) and bool(_MESH & set(names_in(value[:200])))


def _of_one_power(given: Mapping[Any, Any]) -> list[TiedStep]:
    steps = []
    for key, value in given.items():
        with inside(key):
            steps.append(step := TiedStep.of(value))
            if step.power != steps[0].power or not step.power:
                found = f"{shown(value)} has the power {step.power:g} of dx"
                raise ConfigFault(f"{found}. Give all steps one power above 0, or write a sweep for each.")
    return steps


@cache
def _numbers() -> TypeAdapter[list[float]]:
    return TypeAdapter(StepSizes)


def _steps(value: Any) -> list[float] | list[str]:
    is_range = isinstance(value, Mapping)
    given = dict(value) if is_range else dict(enumerate(as_list(value)))
    if not any(map(_names_mesh, given.values())):
        return _numbers().validate_python(value)
    if is_range:
        given = {key: own for key, own in given.items() if normal_name(key) in ("from", "to", "step")}
    steps = _of_one_power(given)
    if is_range:
        ratios = Range.model_validate(
            {**value, **{key: own.ratio for key, own in zip(given, steps, strict=True)}}
        )
        steps = [steps[0]._replace(ratio=rounded(ratio)) for ratio in ratios.values()]
    refuse_repeats(rounded(step.ratio) for step in steps)
    return list(map(str, sorted(steps)))


TimeSteps: Any = Annotated[
    Any, BeforeValidator(_steps, json_schema_input_type=Expression | list[Expression] | Range)
]


def step_table(dt: list[float] | list[str], widths: Sequence[float]) -> np.ndarray:
    """Return Δt as [step, Δx]. A tied step is rounded as one that is given as a number."""
    if not isinstance(dt[0], str):
        return np.repeat(np.array(dt, float)[:, None], len(widths), axis=1)
    return np.array([[rounded(ratio * dx**power) for dx in widths] for ratio, power in map(TiedStep.of, dt)])
