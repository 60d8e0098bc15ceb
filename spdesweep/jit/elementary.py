"""Elementary functions across lanes. A call to libm would take the lanes one at a time."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from numpy.polynomial import chebyshev

from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where

# Adding this rounds to a whole number and leaves it in the low bits, with no conversion instruction.
_ROUNDER = 1.5 * 2.0**52
_TWO_TO_52_BITS = 0x433 << 52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# Split so that the leading parts times a whole number are exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.code.number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Apply Horner's rule to the even and the odd terms apart, which halves the chain of dependent steps."""
    even, odd = (_horner(x * x, coefficients[first::2]) for first in (0, 1))
    return odd * x + even


def to_float(whole: Value) -> Value:
    """Convert integers from 0 to 2⁵² to floats."""
    return (whole | _TWO_TO_52_BITS).reinterpret() - 2.0**52


def power_of_two(exponent: Value) -> Value:
    """Return 2^exponent, for whole exponents from −1022 to 1023."""
    return ((exponent + (_ROUNDER + 1023)).reinterpret() << 52).reinterpret()


def binary_exponent(x: Value) -> Value:
    """Return ⌊log₂ x⌋ for positive x."""
    return to_float(x.reinterpret() >> 52) - 1023


def nearest_whole(x: Value) -> Value:
    return (x + _ROUNDER) - _ROUNDER


def _either(
    x: Value, reach: float, near: Callable[[Value], Value], anywhere: Callable[[Value], Value]
) -> Value:
    """Take the cheaper formula `near` when all lanes are within its `reach` of 0, and else `anywhere`."""
    result = Mutable(x)
    with x.code.section() as leave:
        with x.code.when((x * x > reach**2).any()):
            result.value = anywhere(x)
            leave()
        result.value = near(x)
    return result.value


def _reduced_exp(x: Value) -> tuple[Value, Value]:
    """Return eˣ/2ᵏ, and k."""
    k = nearest_whole(x * math.log2(math.e))
    return _polynomial(x - k * _LN2[0] - k * _LN2[1], [1 / math.factorial(n) for n in range(14)]), k


def _normal_exp(x: Value) -> Value:
    series, k = _reduced_exp(x)
    return series * power_of_two(k)


def _any_exp(x: Value) -> Value:
    series, k = _reduced_exp(minimum(maximum(x, -750), 710))
    half = nearest_whole(k * 0.5)
    return series * power_of_two(half) * power_of_two(k - half)


def exp(x: Value) -> Value:
    return _either(x, 700, _normal_exp, _any_exp)


def _lambert_tanh(n: int, x: Value) -> Value:
    """Evaluate the convergent of x/(1 + x²/(3 + x²/(5 + …))) of even degree n."""
    terms = [math.comb(n, k) * math.perm(2 * n - k, n - k) / 2 ** (n - k) for k in range(n + 1)]
    square = x * x
    return x * _horner(square, terms[1::2]) / _horner(square, terms[0::2])


def tanh(x: Value) -> Value:
    """Evaluate tanh by Lambert's continued fraction, with each convergent as far as it is exact."""
    further = partial(_either, reach=1.4, near=partial(_lambert_tanh, 10), anywhere=_any_tanh)
    return _either(x, 0.25, partial(_lambert_tanh, 6), further)


def _any_tanh(x: Value) -> Value:
    """Evaluate tanh with one division, from Padé's approximant e²ˣ = 2ᵏ(even + odd)/(even − odd)."""
    x = minimum(maximum(x, -20), 20)
    rounded = x * (2 / math.log(2)) + (_ROUNDER + 1023)
    rest = x - (rounded - (_ROUNDER + 1023)) * (math.log(2) / 2)
    square = rest * rest
    scale = (rounded.reinterpret() << 52).reinterpret()
    even = ((square + 210) * square + 4725) * square + 10395
    odd = ((square * 21 + 1260) * square + 10395) * rest
    below = scale - 1
    above = scale + 1
    return (below * even + above * odd) / (above * even + below * odd)


def log_of_normal(x: Value, terms: int = 10) -> Value:
    """Return ln x for positive x that is neither subnormal nor infinite. Each term gains 1.6 digits."""
    moved = x.reinterpret() + ((1023 << 52) - _SQRT_HALF_BITS)
    mantissa = ((moved & (2**52 - 1)) + _SQRT_HALF_BITS).reinterpret()
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(terms)])
    return (to_float(moved >> 52) - 1023) * math.log(2) + ratio * series


def log(x: Value) -> Value:
    is_tiny = x < 2.0**-1000
    value = log_of_normal(where(is_tiny, x * 2.0**100, x)) - where(is_tiny, 100 * math.log(2), 0)
    return where(x > 0, where(x < math.inf, value, x), where(abs(x) <= 0, -math.inf, math.nan))


def sine_and_cosine(angle: Value, terms: int = 8) -> tuple[Value, Value]:
    """Sum the Taylor series of sine and cosine, for |angle| ≤ π/4."""
    square = angle * angle
    sine = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(terms)])
    cosine = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(terms + 1)])
    return angle * sine, cosine


def _turned_sine(x: Value, quarter_turns: int) -> Value:
    rounded = x * (2 / math.pi) + _ROUNDER
    k = rounded - _ROUNDER
    quadrant = rounded.reinterpret() + quarter_turns
    rest = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
    # Past 2⁵¹ the reduction means nothing; the clamp keeps the value bounded even there.
    sine, cosine = sine_and_cosine(minimum(maximum(rest, -1), 1))
    value = where((quadrant & 1) > 0, cosine, sine)
    return (value.reinterpret() ^ ((quadrant & 2) << 62)).reinterpret()


def atan(x: Value) -> Value:
    """Evaluate atan by its series, after a turn by π/4 or π/2 and a halving leave a tangent below 0.2."""
    size = abs(x)
    is_steep = size > math.tan(3 * math.pi / 8)
    is_middle = size > math.tan(math.pi / 8)
    rest = where(is_steep, -1, where(is_middle, size - 1, size)) / where(
        is_steep, size, where(is_middle, size + 1, 1)
    )
    half = rest / ((rest * rest + 1).sqrt() + 1)
    series = _polynomial(half * half, [2 * (-1) ** n / (2 * n + 1) for n in range(12)])
    angle = half * series + where(is_steep, math.pi / 2, where(is_middle, math.pi / 4, 0))
    return where(x < 0, -angle, angle)


def expm1(x: Value) -> Value:
    series = _polynomial(x, [1 / math.factorial(n + 1) for n in range(16)])
    return where(abs(x) < 0.5, x * series, exp(x) - 1)


def log1p(total: Value, x: Value) -> Value:
    """Return ln(1 + x), given both x and the rounded 1 + x."""
    ratio = x / (x + 2)
    series = _polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(11)])
    return where(abs(x) < 0.25, ratio * series, log(total))


@cache
def _erfcx_coefficients() -> list[float]:
    """Interpolate e^(x²)·erfc(x) from x = 1 to 6 at Chebyshev's points, in s = 3(x − 8/3)/(x + 4)."""

    s = chebyshev.chebpts1(18)
    values = [math.exp(x * x) * math.erfc(x) for x in (8 + 4 * s) / (3 - s)]
    return list(chebyshev.cheb2poly(chebyshev.chebfit(s, values, len(s) - 1)))


def erf(x: Value) -> Value:
    terms = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(19)]
    size = minimum(abs(x), 6)
    far = 1 - _normal_exp(-(size * size)) * _polynomial((size * 3 - 8) / (size + 4), _erfcx_coefficients())
    return where(size < 1, x * _polynomial(x * x, terms), where(x < 0, -far, far))


def _where_finite(values: list[Value], others: Callable[[], list[Value]]) -> list[Value]:
    """Replace the values that are not finite. The `others` are computed only if there are any."""
    results = list(map(Mutable, values))
    with values[0].code.when((~(sum(map(abs, values[1:]), abs(values[0])) < math.inf)).any()):
        for result, value, other in zip(results, values, others(), strict=True):
            result.value = where(abs(value) < math.inf, value, other)
    return [result.value for result in results]


# Each of these takes dozens of instructions.
LONG_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "expm1": expm1,
    "erf": erf,
    "log": log,
    "log1p": log1p,
    "tanh": tanh,
    "atan": atan,
    "sin": lambda x: _turned_sine(x, 0),
    "cos": lambda x: _turned_sine(x, 1),
    "pow": lambda base, exponent: exp(exponent * log(base)),
}


def operations(code: Code, is_outlined: bool = False) -> dict[str, Callable[..., Any]]:
    """List the functions of expressions. The long ones are called if `is_outlined`, and else written out."""
    return {
        **{name: partial(code.outlined, name, f) if is_outlined else f for name, f in LONG_FUNCTIONS.items()},
        "constant": code.number,
        "where_finite": _where_finite,
        "sqrt": Value.sqrt,
        "abs": abs,
        "rint": lambda a: where(abs(a) < 2.0**51, nearest_whole(a), a),
        "min": minimum,
        "max": maximum,
        "if_less": lambda a, b, then, otherwise: where(a < b, then, otherwise),
    }
