"""An entry of the `scheme` axis: the name of a built-in scheme, or a user's own step."""

import json
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.values import (
    Calculus,
    Expression,
    Label,
    Section,
    as_list,
    choice,
    number_of,
    one_of,
    shown,
    text_of,
)
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.scheme import Scheme
from spdesweep.schemes.text import EQUALS, NEW, is_reserved
from spdesweep.symbolic.tokens import NAME


def _lines(value: Any) -> list[str]:
    """Split a step into its equations. YAML may have cut one at a comma, and a user at a line's end."""
    lines: list[str] = []
    for index, entry in enumerate(as_list(value)):
        with inside(index):
            text = text_of(entry)
        for number, part in enumerate(re.split(r"[;\n]", re.sub(r"#.*", "", text))):
            is_open = bool(lines) and lines[-1].count("(") > lines[-1].count(")")
            if lines and not re.search(EQUALS, part) and (number or is_open):
                lines[-1] += (" " if number else ", ") + part.strip()
            elif part.strip():
                lines.append(part.strip())
    return [line.strip() for line in as_list(lines)]


def _numbers(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise ConfigFault(f"found {shown(value)}. Give numbers by name, as in {{s: 2}}.")
    numbers = {}
    for name, number in value.items():
        with inside(name):
            if not re.fullmatch(NAME, str(name)) or is_reserved(name) or name == NEW:
                raise ConfigFault(f'"{name}" cannot name a parameter of a step. Choose another, such as s.')
            if isinstance(number, list | Mapping):
                raise ConfigFault("is not one number. To try several, give a scheme for each.")
            numbers[name] = number_of(number)
    return numbers


class SchemeSpec(Section):
    name: Label = Field(description="The label on the scheme axis.")
    step: Annotated[list[str], BeforeValidator(_lines, json_schema_input_type=str | list[str])] = Field(
        description="One equation or several, in order. The last defines U_new."
    )
    calculus: Calculus = Field("ito", description="The sense in which the step reads its noise.")
    parameters: (
        Annotated[dict[str, float], BeforeValidator(_numbers, json_schema_input_type=dict[str, Expression])]
        | None
    ) = Field(None, description="Numbers by name, which the step may use.")


def _entry(value: Any) -> str | SchemeSpec:
    if isinstance(value, str) and "=" in value:
        raise ConfigFault(f"{shown(value)} is a step without a name. Write {{name: mine, step: ...}}.")
    return SchemeSpec.model_validate(value) if isinstance(value, Mapping) else one_of(value, SCHEMES)


SchemeEntry: Any = Annotated[
    Any, BeforeValidator(_entry, json_schema_input_type=Annotated[str, *choice(*SCHEMES)] | SchemeSpec)
]


def scheme_of(entry: str | SchemeSpec) -> Scheme:
    if isinstance(entry, str):
        return SCHEMES[entry]
    return Scheme(
        entry.name, entry.name, tuple(entry.step), entry.calculus, tuple((entry.parameters or {}).items())
    )


@lru_cache(maxsize=8)
def schemes_in(config: str) -> dict[str, Scheme]:
    """Return the built-in schemes and those of a stored config, by name."""
    own = [scheme_of(_entry(entry)) for entry in json.loads(config).get("scheme", ())]
    return SCHEMES | {scheme.name: scheme for scheme in own}


def has_theta(dataset: Any, name: object) -> bool:
    """Tell whether a scheme of a sweep's Dataset has a θ. One that its config lacks is taken to have one."""
    scheme = schemes_in(dataset.attrs.get("config", "{}")).get(str(name))
    return scheme is None or scheme.has_theta


def counted_methods(have_theta: Sequence[bool], thetas: int) -> np.ndarray:
    """Mark the [scheme, θ] that messages count. A scheme without θ fills that axis, and counts once."""
    return np.logical_or.outer(have_theta, np.arange(thetas) == 0)


def counted_cells(dataset: Any) -> Any:
    """Mark the cells of a sweep's Dataset that messages count."""
    have_theta = [has_theta(dataset, name) for name in dataset.scheme.values]
    marks = dataset.assign(counts=(("scheme", "theta"), counted_methods(have_theta, dataset.theta.size)))
    cells = dataset["verdict" if "verdict" in dataset else "status"]
    return marks.counts.broadcast_like(cells).transpose(*cells.dims)
