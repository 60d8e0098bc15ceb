"""The cells of a calibration, shared among processes."""

from collections.abc import Callable, Sequence
from typing import Any

from spdesweep.processes import Helpers


def call_each(function: Callable[..., Any], calls: Sequence[Sequence[Any]], processes: int) -> list[Any]:
    with Helpers(processes, seconds=1e6) as helpers:
        return list(helpers.map(function, calls))
