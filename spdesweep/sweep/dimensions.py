"""The dimensions of a sweep's cells, by name and by position."""

from collections.abc import Iterable
from typing import Any

# The dimensions of swept parameters come after the noise's, so the later ones are counted from the end.
DIMS = ("model", "noise", "sigma", "scheme", "theta", "dt", "dx")
SIGMA, SCHEME, THETA, DT, DX = range(-5, 0)
PARAMETER_PREFIX = "param_"
DT_RATIO = "dt_ratio"

Index = tuple[int, ...]


def step_dim(names: Iterable[Any]) -> str:
    """Name the axis of the steps. Where these are tied to Δx, "dt" is a coordinate over two axes."""
    return DT_RATIO if DT_RATIO in names else "dt"


def cell_dims(names: Iterable[Any]) -> tuple[str, ...]:
    """Select the axes of a sweep among `names`, in the order of its stores."""
    names = list(map(str, names))
    parameters = sorted(name for name in names if name.startswith(PARAMETER_PREFIX))
    dims = *DIMS[:2], *parameters, *DIMS[2:DT], step_dim(names), DIMS[DX]
    return tuple(dim for dim in dims if dim in names)
