"""The kinds of value in a config, each with its reader and its JSON Schema."""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, WithJsonSchema, model_validator

from spdesweep.config.document import ConfigFault, comma_fix, normal_name
from spdesweep.errors import suggest
from spdesweep.symbolic.parser import parse
from spdesweep.symbolic.tokens import MARKS, names_in

MAX_AXIS = 10_000
_NUMBER_SCHEMA = {"type": ["number", "string"]}

_OTHER_KEYS = {
    "intervals": ("nodes|points|n|nx|grid", 'The mesh is given by "intervals", their number, or by "dx".'),
    "t_end": ("t|t_?(max|final)|time", 'The length of the window is given by "t_end" or by "steps".'),
    "boundary": ("robin.*", "For a Robin end use neumann, with a boundary_slope such as -2*u."),
    "reaction": (
        "advection|velocity|source|forcing",
        'Write it into "drift" or "reaction", such as -c*u_x + sin(t).',
    ),
}


def _key_hint(name: str, known: list[str]) -> str:
    hints = (hint for key, (words, hint) in _OTHER_KEYS.items() if key in known and re.fullmatch(words, name))
    return next(hints, None) or suggest(name, known)


class Section(BaseModel):
    """A mapping whose keys may have any letter case, and hyphens for underscores."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Return the mapping that a short form stands for."""
        return value

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> dict[str, Any]:
        given = cls.expand(given)
        known = [spec.alias or name for name, spec in cls.model_fields.items()]
        if not isinstance(given, Mapping):
            raise ConfigFault(
                f"found {shown(given)} where a mapping belongs, with keys such as {', '.join(known[:4])}."
            )
        values: dict[str, Any] = {}
        for key, value in given.items():
            if (name := normal_name(key)) not in known:
                hint = _key_hint(name, known)
                if value is None:
                    hint += " Inside {braces}, write decimals with a point and quote text that holds a comma."
                raise ConfigFault(f'unknown key "{key}". {hint}', str(key))
            if name in values:
                raise ConfigFault(
                    f'duplicate key "{key}", also given in another spelling. Keep one.', str(key)
                )
            values[name] = value
        return values


def shown(value: Any) -> str:
    if isinstance(value, Mapping | list | tuple):
        return "a mapping" if isinstance(value, Mapping) else "a list"
    return "no value" if value is None else f'"{str(value)[:60]}"'


def text_of(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ConfigFault(
            f"found {shown(value)} where one number or text belongs. Give one, or remove the key."
        )
    text = unicodedata.normalize("NFC", str(value).strip())
    if re.fullmatch(r"[-+]?([\d.]+,\d+([eE][-+]?\d+)?|[1-9]\d{0,2}(,\d{3})+)", text):
        raise ConfigFault(f'"{text}" holds a comma. {comma_fix(text)}, or [a, b] for a list.')
    return text


def number_of(value: Any) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if {"dx", "Δx"} & set(names_in(text_of(value)[:200])):
        raise ConfigFault(f"{shown(value)} depends on the mesh, as only dt may. Give a number.")
    return float(parse(re.sub(r"(?<=\d)_(?=\d)", "", text_of(value)), {}).value)


def rounded(value: float) -> float:
    """Round to 12 digits, so that .sel(theta=0.3) finds 0.30000000000000004."""
    return float(f"{value:.12g}") + 0.0


def _within(value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise ConfigFault(f"{value:.12g} is out of range. Give a value from {low:.12g} to {high:.12g}.")


def real(low: float, high: float) -> list[Any]:
    def read(value: Any) -> float:
        _within(number := rounded(number_of(value)), low, high)
        return number

    return [BeforeValidator(read), WithJsonSchema({**_NUMBER_SCHEMA, "minimum": low, "maximum": high})]


def whole(low: int, high: int) -> list[Any]:
    def read(value: Any) -> int:
        text = text_of(value)
        if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
            raise ConfigFault(f'"{text}" is ambiguous. Write a whole number without separators.')
        number = int(text) if re.fullmatch(r"[0-9]{1,30}", text) else number_of(text)
        if number != int(number):
            raise ConfigFault(f"{text} is not a whole number. Write {round(number)}.")
        _within(number, low, high)
        return int(number)

    return [
        BeforeValidator(read),
        WithJsonSchema({"type": ["integer", "string"], "minimum": low, "maximum": high}),
    ]


def one_of(value: Any, choices: Iterable[str]) -> str:
    if (name := normal_name(text_of(value))) not in choices:
        raise ConfigFault(f"{shown(value)} is not known. {suggest(name, choices)}")
    return name


def choice(*choices: str) -> list[Any]:
    return [BeforeValidator(lambda value: one_of(value, choices)), WithJsonSchema({"enum": list(choices)})]


def _flag(value: Any) -> bool:
    return one_of(str(value), ("true", "false", "yes", "no", "on", "off", "1", "0")) in (
        "true",
        "yes",
        "on",
        "1",
    )


def matching(pattern: str, rule: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if not re.fullmatch(pattern, text := text_of(value)):
            raise ConfigFault(f"{shown(value)} is not allowed as a name. Use {rule}.")
        return text

    return read


def as_list(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        # In single precision, 0.3 is meant and not 0.300000012.
        value = (
            value.astype(str).astype(float) if value.dtype in (np.float16, np.float32) else value
        ).tolist()
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not 0 < len(values) <= MAX_AXIS:
        raise ConfigFault(f"holds {len(values)} values. Give from 1 to {MAX_AXIS:,}.")
    return values


def refuse_repeats(labels: Iterable[Any], fix: str = "Remove one.") -> None:
    seen = set()
    for index, label in enumerate(labels):
        if (key := label.casefold() if isinstance(label, str) else label) in seen:
            raise ConfigFault(f"{shown(label)} is given twice. {fix}", index)
        seen.add(key)


Flag = Annotated[bool, BeforeValidator(_flag)]
Expression = Annotated[str, BeforeValidator(text_of), WithJsonSchema(_NUMBER_SCHEMA)]
# Labels reach file names, figures, the CSV and the report: none can be a path, markup or a formula.
Label = Annotated[
    str,
    BeforeValidator(
        matching(
            rf"\w[\w{MARKS} .+=–-]{{0,63}}", "up to 64 letters, digits, spaces and _ . + = -, a letter first"
        )
    ),
]


Calculus = Annotated[
    str,
    *choice("ito", "stratonovich"),
    BeforeValidator(lambda value: re.sub("[ôōÔŌ]", "o", value) if isinstance(value, str) else value),
]
