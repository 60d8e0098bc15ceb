"""Which steps each inequality is proved for. A step counts by its definition, whatever its name."""

from functools import lru_cache
from typing import NamedTuple

from spdesweep.schemes import SCHEMES
from spdesweep.schemes.method import Method
from spdesweep.schemes.scheme import Scheme
from spdesweep.schemes.text import SchemeError


class Coverage(NamedTuple):
    # Whose α applies, "maruyama" or "imex". Only the first has a γ.
    paper: str = ""
    # Whose sharp bound applies, "maruyama", "imex" or "exponential".
    sharp: str = ""
    # Taming brings two values of R no further apart in the Euclidean norm, but may in others.
    in_any_norm: bool = True
    # The θ of a scheme that is one member of a family.
    theta: float | None = None


_COVERAGE = {
    "theta_maruyama": Coverage("maruyama", "maruyama"),
    "theta_imex": Coverage("imex", "imex"),
    "split_step": Coverage("", "maruyama"),
    "tamed_imex": Coverage("", "imex", in_any_norm=False),
    "exponential_euler": Coverage("", "exponential"),
    "tamed_exponential": Coverage("", "exponential", in_any_norm=False),
}
_TRIED = (0.17, 0.5, 0.83)


def is_of_family(method: Method, name: str) -> bool:
    return method == SCHEMES[name].method(method.stages[0].operator)


@lru_cache(maxsize=256)
def coverage_of(scheme: Scheme) -> Coverage:
    try:
        methods = [scheme.method(theta) for theta in _TRIED]
    except SchemeError:
        return Coverage()
    for name, coverage in _COVERAGE.items():
        if methods == [SCHEMES[name].method(theta) for theta in _TRIED]:
            return coverage
        if len(set(methods)) == 1 and is_of_family(methods[0], name):
            return coverage._replace(theta=methods[0].stages[0].operator)
    return Coverage()
