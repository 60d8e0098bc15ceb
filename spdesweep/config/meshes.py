"""The mesh widths of a sweep, which must divide the length along x of each of its models."""

import itertools
import math
from collections.abc import Mapping
from decimal import Decimal

from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.schema import SweepSpec
from spdesweep.config.steps import step_table
from spdesweep.config.values import refuse_repeats, rounded
from spdesweep.space.geometry import GEOMETRIES

MAX_INTERVALS = 100_000
# For the estimate in a refusal: the least memory and time for a node of one field.
_BYTES_A_NODE = 3500
_SECONDS_A_PAIR_STEP = 2e-8
# With fewer, 0.3 or 0.15 would pass for a third or a seventh.
_DIGITS_OF_A_FRACTION = 4


def _divides(dx: float, length: float) -> bool:
    return abs(length / dx - round(length / dx)) <= 1e-9 * length / dx


def _snapped(dx: float, length: float) -> float:
    """Replace a Δx that is a rounded fraction of the length by that fraction.

    >>> _snapped(0.0333333, 1), _snapped(0.3, 1)
    (0.0333333333333, 0.3)
    """
    _, digits, exponent = Decimal(repr(dx)).normalize().as_tuple()
    nearest = length / max(1, round(length / dx))
    is_rounded = len(digits) >= _DIGITS_OF_A_FRACTION and abs(nearest - dx) < 10.0 ** int(exponent)
    return rounded(nearest) if is_rounded and not _divides(dx, length) else dx


def _check(dx: float, length: float, name: str, key: str) -> None:
    ratio = length / dx
    of_model = f'the length {length:g} of model "{name}"'
    if ratio > MAX_INTERVALS + 0.5:
        raise ConfigFault(
            f"Δx = {dx:g} cuts {of_model} into over {MAX_INTERVALS:,} intervals. Use a larger dx.", key
        )
    if not _divides(dx, length):
        below = max(1, math.floor(ratio))
        nearest = ", ".join(f"{length:.12g}/{n}" for n in (below, below + 1))
        fault = "does not divide" if ratio >= 1 else "leaves no node in"
        raise ConfigFault(f"{dx:.12g} {fault} {of_model}. Nearest: {nearest}.", key)


def _check_node_count(dx: float, lengths: tuple[float, ...], name: str, key: str, pair_steps: float) -> None:
    counts = [round(length / dx) for length in lengths]
    most = GEOMETRIES[len(lengths)].most_nodes
    if (nodes := math.prod(counts)) > most:
        squares = " × ".join(f"{count:,}" for count in counts)
        found = f'Δx = {dx:g} cuts model "{name}" into {squares} squares, past the limit of'
        hours = nodes * pair_steps * _SECONDS_A_PAIR_STEP / 3600
        need = f"{nodes * _BYTES_A_NODE / 1e9:,.1f} GB and {hours:,.1f} CPU hours"
        least = math.sqrt(math.prod(lengths) / most)
        raise ConfigFault(
            f"{found} {math.sqrt(most):g}² in all. A cell would take at least {need} for each field. "
            f"Use dx ≥ {least:.4g}.",
            key,
        )


def mesh_widths(spec: SweepSpec, domains: Mapping[tuple[float, ...], str]) -> list[float]:
    along_x = sorted(lengths[0] for lengths in domains)
    if spec.intervals and along_x[0] < along_x[-1] * (1 - 1e-12):
        found = f"the lengths {along_x[0]:g} and {along_x[-1]:g} would give different Δx"
        raise ConfigFault(f'{found}. Give "dx" in its place, or one sweep for each length.', "intervals")
    if spec.intervals:
        widths = [rounded(along_x[-1] / count) for count in spec.intervals]
    else:
        widths = [_snapped(dx, along_x[0]) for dx in spec.dx or ()]
    key = "intervals" if spec.intervals else "dx"
    with inside(key):
        refuse_repeats(widths)
    for (lengths, name), dx in itertools.product(domains.items(), widths):
        pair_steps = spec.paths * (
            spec.window_steps or (spec.t_end or 0) / step_table(spec.dt[-1:], [dx]).item()
        )
        _check_node_count(dx, lengths, name, key, pair_steps)
        for along, length in enumerate(lengths):
            _check(length / round(length / dx) if along and length >= dx else dx, length, name, key)
    return sorted(widths)
