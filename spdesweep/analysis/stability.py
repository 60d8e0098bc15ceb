"""A scheme's mean-square stability region on the linear test equation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spdesweep.errors import ConfigError
from spdesweep.schemes.scalar_factor import has_factor, mean_square_factors
from spdesweep.schemes.scheme import Scheme
from spdesweep.sweep.loading import load_scheme

_POINTS = 400
_DRIFT = -6.0, 2.0
_NOISE = 0.0, 8.0
_MOST_VALUES = 10**8
_MOST_NOISE = 1e4


def _axis(name: str, given: ArrayLike | None, ends: tuple[float, float]) -> np.ndarray:
    values = np.linspace(*ends, _POINTS) if given is None else np.asarray(given)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ConfigError(f"{name}: {given!r:.60} is no axis. Give a finite number, or a list of them.")
    return values.astype(float)


def region_of(scheme: Scheme, theta: float, drift: ArrayLike | None, noise: ArrayLike | None) -> xr.DataArray:
    axes = {"drift": _axis("drift", drift, _DRIFT), "noise": _axis("noise", noise, _NOISE)}
    x, y = map(np.atleast_1d, axes.values())
    if not 0 <= y.min() <= y.max() <= _MOST_NOISE:
        raise ConfigError(
            f"noise: is hσ², and runs from {y.min():g} to {y.max():g}. Keep it within 0 and {_MOST_NOISE:g}."
        )
    if x.size * y.size > _MOST_VALUES:
        raise ConfigError(
            f"drift and noise: {x.size * y.size:,} points exceed the limit of {_MOST_VALUES:,}. Use fewer."
        )
    if not has_factor(method := scheme.method(theta)):
        raise ConfigError(f'scheme: "{scheme.name}" has no factor. Let dW_old multiply only terms in U_old.')
    names = {"drift": "hλ", "noise": "hσ²"}
    region = xr.DataArray(
        mean_square_factors(method, x, y),
        {dim: (dim, own, {"long_name": names[dim]}) for dim, own in zip(axes, (x, y), strict=True)},
        list(axes),
        "factor",
        {"long_name": "factor of E X² in one step"},
    )
    return region.squeeze([dim for dim, own in axes.items() if not own.ndim])


def stability_region(
    scheme: str | Mapping[str, Any],
    theta: float = 1,
    *,
    drift: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> xr.DataArray:
    """Return the exact factor of E X² in one step on dX = λX dt + σX dβ, over `drift` and `noise`.

    The scheme is stable where the factor is below 1, and the equation where 2·drift + noise < 0. λX counts
    as diffusion. A two-step scheme has its factor in the long run, and a nonlinear one that of small X.

    Args:
        scheme: A built-in scheme's name, or a mapping as in a config.
        theta: Its θ.
        drift: The values of hλ. By default, 400 from −6 to 2.
        noise: The values of hσ². By default, 400 from 0 to 8.
    """
    own, thetas = load_scheme(scheme, theta)
    if len(thetas) > 1:
        raise ConfigError(f"theta: {theta!r} are several. Give one.")
    return region_of(own, thetas[0], drift, noise)
