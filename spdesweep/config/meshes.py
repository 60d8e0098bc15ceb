"""The mesh widths of a sweep, which must divide the length of each of its models."""

import math
from collections.abc import Mapping
from decimal import Decimal

from spdesweep.config.document import Fault, inside
from spdesweep.config.schema import SweepSpec
from spdesweep.config.values import refuse_repeats, rounded

MAX_INTERVALS = 100_000
# With fewer, 0.3 or 0.15 would pass for a third or a seventh.
_DIGITS_OF_A_FRACTION = 4


def _divides(dx: float, length: float) -> bool:
    return abs(length / dx - round(length / dx)) <= 1e-9 * length / dx


def _snapped(dx: float, length: float) -> float:
    """
    >>> _snapped(0.0333333, 1), _snapped(0.3, 1)
    (0.0333333333333, 0.3)
    """
    _, digits, exponent = Decimal(repr(dx)).normalize().as_tuple()
    nearest = length / max(1, round(length / dx))
    is_rounded = len(digits) >= _DIGITS_OF_A_FRACTION and abs(nearest - dx) < 10.0 ** int(exponent)
    return rounded(nearest) if is_rounded and not _divides(dx, length) else dx


def _check(dx: float, length: float, name: str, key: str) -> None:
    ratio, of_model = length / dx, f'the length {length:g} of model "{name}"'
    if ratio > MAX_INTERVALS + 0.5:
        raise Fault(
            f"Δx = {dx:g} cuts {of_model} into over {MAX_INTERVALS:,} intervals. Use a larger dx.", key
        )
    if not _divides(dx, length):
        below = max(1, math.floor(ratio))
        nearest = ", ".join(f"{length:.12g}/{n}" for n in (below, below + 1))
        fault = "does not divide" if ratio >= 1 else "leaves no node in"
        raise Fault(f"{dx:.12g} {fault} {of_model}. Nearest: {nearest}.", key)


def mesh_widths(spec: SweepSpec, lengths: Mapping[float, str]) -> list[float]:
    longest = max(lengths)
    if spec.intervals and min(lengths) < longest * (1 - 1e-12):
        found = f"the lengths {min(lengths):g} and {longest:g} would give different Δx"
        raise Fault(f'{found}. Give "dx" in its place, or one sweep for each length.', "intervals")
    if spec.intervals:
        widths = [rounded(longest / count) for count in spec.intervals]
    else:
        widths = [_snapped(dx, min(lengths)) for dx in spec.dx or ()]
    key = "intervals" if spec.intervals else "dx"
    with inside(key):
        refuse_repeats(widths)
    for length, name in lengths.items():
        for dx in widths:
            _check(dx, length, name, key)
    return sorted(widths)
