"""Which schemes each inequality is proved for. A scheme that is not listed is not covered."""

from typing import NamedTuple

from spdesweep.schemes import SCHEMES


class Coverage(NamedTuple):
    # Whose α applies, "maruyama" or "imex". Only the first has a γ.
    paper: str = ""
    # Whose sharp bound applies, "maruyama", "imex" or "exponential".
    sharp: str = ""
    # Taming brings two values of R no further apart in the Euclidean norm, but may in others.
    in_any_norm: bool = True


_COVERAGE = {
    "theta_maruyama": Coverage("maruyama", "maruyama"),
    "theta_imex": Coverage("imex", "imex"),
    "split_step": Coverage("", "maruyama"),
    "tamed_imex": Coverage("", "imex", in_any_norm=False),
    "exponential_euler": Coverage("", "exponential"),
    "tamed_exponential": Coverage("", "exponential", in_any_norm=False),
}


def coverage_of(scheme: str) -> Coverage:
    return _COVERAGE.get(SCHEMES[scheme].parent or scheme, Coverage())
