"""Counter-based normals: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and Box–Muller.

A normal is a function of the key and of (row, step, path, stream), so nothing depends on who draws it.
"""

import hashlib
import math
from collections.abc import Sequence

from spdesweep.jit.elementary import log_of_normal, sine_and_cosine, to_float
from spdesweep.jit.lanes import Code, Memory, Value, minimum, where

_WORD = 0xFFFFFFFF
INCREMENTS, INITIAL_STATES, BROWNIAN_TREE = range(3)


def key_for(seed: int, dt: float, dx: float) -> tuple[int, int]:
    """Derive Philox's key.

    Cells that differ only in θ, σ or scheme share it, which smooths a region's edge.
    """
    digest = hashlib.sha256(repr((seed, dt, dx)).encode()).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")


def philox(counter: Sequence[Value], key: Sequence[Value]) -> list[Value]:
    """Apply Philox4x32-10 to words of 32 bits, each in the low half of an integer."""
    a, b, c, d = counter
    for round_ in range(10):
        first, second = (a & _WORD) * 0xD2511F53, (c & _WORD) * 0xCD9E8D57
        a = (second >> 32) ^ b ^ (key[0] + round_ * 0x9E3779B9)
        c = (first >> 32) ^ d ^ (key[1] + round_ * 0xBB67AE85)
        b = second
        d = first
    return [word & _WORD for word in (a, b, c, d)]


def _radius_squared(bits: Value) -> Value:
    """Return Box–Muller's squared radius from the top 40 of 64 bits, so that the radius reaches 7.5."""
    return log_of_normal(to_float(bits >> 24) * 2.0**-40 + 2.0**-41, terms=6) * -2


def _turned(radius: Value, bits: Value) -> tuple[Value, Value]:
    """Return two normals of this radius, at an angle from the low 24 bits."""
    angle = (to_float(bits & (2**22 - 1)) + (0.5 - 2**21)) * (math.pi * 2.0**-23)
    sine, cosine = sine_and_cosine(angle, terms=5)
    radius = (radius.reinterpret() ^ ((bits >> 23) << 63)).reinterpret()
    swap = (bits << 41) < 0
    return radius * where(swap, sine, cosine), radius * where(swap, cosine, sine)


def write_normals(code: Code) -> None:
    """Fill rows with normals, four rows at a time. `request`: two key words, rows, last path, stream."""
    request, out = Memory(code.arguments[0]), Memory(code.arguments[1])
    step, first_path = code.arguments[2:4]
    key = [request.integer(0).spread(), request.integer(1).spread()]
    groups = (request.integer(2) + 3) >> 2
    stream = request.integer(4).spread()
    # Spare lanes repeat the last path, so they can neither fail nor diverge on their own.
    path = minimum(first_path.spread() + code.lane_numbers(), request.integer(3).spread())
    # Short loops overlap in the CPU better than one long chain of dependent steps.
    with code.loop(groups) as group:
        a, b, c, d = philox([group.spread(), step.spread(), path, stream], key)
        out[group * 4], out[group * 4 + 1] = ((a << 32) | b).reinterpret(), ((c << 32) | d).reinterpret()
    pairs = Memory(out.address.within(code.doubled()))
    with code.loop(groups) as group:
        pairs[group * 2 + 1] = _radius_squared(pairs[group * 2].reinterpret())
    with code.loop(groups * 2) as pair:
        row = pair * 2 - (pair & 1)
        out[row], out[row + 2] = _turned(out[row + 2].sqrt(), out[row].reinterpret())
