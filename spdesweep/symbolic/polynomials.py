"""The extremes of a polynomial with rational coefficients, in exact arithmetic. The constant comes first."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise

# To which a root is found, beyond the scale of the smallest. An extreme value then has twice as many.
_BITS = 140


def _slope(coefficients: Sequence[int]) -> list[int]:
    return [power * c for power, c in enumerate(coefficients)][1:]


def _value(coefficients: Sequence[int], k: int, bits: int) -> int:
    """Evaluate a polynomial at k/2^bits, times 2^(bits·degree)."""
    total = 0
    for depth, c in enumerate(reversed(coefficients)):
        total = total * k + (c << (bits * depth))
    return total


def _sign_changes(coefficients: Sequence[int], bound: int, bits: int) -> list[int]:
    """Locate the sign changes in units of 2^−bits. At most one lies between two of the slope's."""
    if len(coefficients) < 2:
        return []
    found = []
    for low, high in pairwise([-bound, *_sign_changes(_slope(coefficients), bound, bits), bound]):
        if (rises := _value(coefficients, high, bits) > 0) != (_value(coefficients, low, bits) > 0):
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (
                    (low, middle) if (_value(coefficients, middle, bits) > 0) == rises else (middle, high)
                )
            found.append(min(low, high, key=lambda k: abs(_value(coefficients, k, bits))))
    return found


def extreme_values(coefficients: Sequence[Fraction]) -> list[Fraction]:
    """Return a polynomial's values at its local minima and maxima.

    >>> list(map(float, extreme_values(list(map(Fraction, [0, 0, -2, 0, 1])))))
    [-1.0, 0.0, -1.0]
    """
    unit = math.lcm(*(c.denominator for c in coefficients))
    whole = [int(c * unit) for c in coefficients]
    sizes = [abs(c).bit_length() for c in whole if c]
    # By Cauchy's bound, no root of any derivative is larger than 2^spread.
    spread = max(sizes) - min(sizes) + 2
    bits = _BITS + spread
    places = _sign_changes(_slope(whole), 1 << (bits + spread), bits)
    return [Fraction(_value(whole, k, bits), unit << (bits * (len(whole) - 1))) for k in places]
