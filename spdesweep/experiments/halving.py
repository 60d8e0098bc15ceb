"""Halving a reference's step, or its Δx, until its result no longer changes."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

Level = TypeVar("Level")
Result = TypeVar("Result")
Found = TypeVar("Found")


class Awaited(Exception):
    """A run that is needed next has no result yet."""


def by_halving(
    levels: Iterable[Level],
    result_at: Callable[[Level], Result | None],
    conclusion: Callable[[Sequence[Result]], Found | None],
    at_first: int = 1,
) -> Found | None:
    """Go to ever finer levels until their results allow a conclusion, or return None if none does.

    `result_at` returns None where it has had to ask for a run, and then `Awaited` is raised. So many levels
    are asked for `at_first`, together.
    """
    results: list[Result | None] = []
    for level in levels:
        results.append(result_at(level))
        if len(results) < at_first:
            continue
        known = [result for result in results if result is not None]
        if len(known) < len(results):
            raise Awaited
        if (found := conclusion(known)) is not None:
            return found
    return None


def has_settled(coarse: float, coarse_se: float, fine: float, fine_se: float, precision: float) -> bool:
    """Tell whether a halving has changed a sampled value by no more than this share and its errors."""
    return abs(fine - coarse) <= precision * abs(fine) + 2 * math.hypot(coarse_se, fine_se)
