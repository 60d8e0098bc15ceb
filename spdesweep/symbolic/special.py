"""The derivatives of exprel(x) = (eˣ − 1)/x, in any plain arithmetic.

The derivative of degree n is ∫₀¹ sⁿ·e^(xs) ds, which is positive and rises with x.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

# Within this of 0 the recurrence would cancel, and the series is exact to round-off in so many terms.
_SERIES_REACH = 2.0
_SERIES_TERMS = 25
_OVERFLOWS = 1000.0


def exprel(plain: Mapping[str, Callable[..., Any]], x: Any, degree: float) -> Any:
    number = plain["constant"]
    degree = int(degree)
    series = number(0)
    x = plain["min"](x, number(_OVERFLOWS))
    for k in reversed(range(_SERIES_TERMS)):
        series = series * x + 1 / (math.factorial(k) * (degree + k + 1))
    # Integration by parts gives Iₙ = (eˣ − n·Iₙ₋₁)/x. Its two parts are kept apart, as eˣ may be infinite.
    factor = number(1) / x
    rest = number(-1) / x
    for n in range(1, degree + 1):
        factor = (number(1) - factor * n) / x
        rest = rest * -n / x
    return plain["if_less"](abs(x), number(_SERIES_REACH), series, factor * plain["exp"](x) + rest)
