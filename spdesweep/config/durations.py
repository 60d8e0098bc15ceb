"""A length of wall time, as people write it."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from spdesweep.config.document import ConfigFault
from spdesweep.config.values import shown, text_of

_UNITS = {"s|secs?|seconds?": 1, "m|mins?|minutes?": 60, "h|hrs?|hours?": 3600, "d|days?": 86_400}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?"
_PART = rf"({_NUMBER}) ?([a-z]+) ?"


def seconds_in(value: Any) -> float:
    """Read a duration. A bare number counts seconds.

    >>> [seconds_in(text) for text in ("90s", "1.5 Min", "1h30min", "2:00:00", 0)]
    [90.0, 90.0, 5400.0, 7200.0, 0.0]
    """
    text = text_of(value).lower()[:100]
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        return float(3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3]))
    parts = re.findall(_PART, text) if re.fullmatch(f"(?>{_PART})+", text) else []
    lengths = [
        float(n) * size for n, unit in parts for name, size in _UNITS.items() if re.fullmatch(name, unit)
    ]
    if not parts or len(lengths) < len(parts):
        raise ConfigFault(f"{shown(value)} is no length of time. Write one such as 90s, 10min or 2h.")
    return sum(lengths)


Duration = Annotated[float, BeforeValidator(seconds_in, json_schema_input_type=float | str)]
