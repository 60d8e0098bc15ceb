"""The errors against a stated reference, and their orders, in words."""

import numpy as np
import xarray as xr

from spdesweep.config.schemes import counted_cells, has_theta
from spdesweep.report.wording import config_of, end_time_of, setting_label, with_error
from spdesweep.sweep.dimensions import step_dim

_MOST_LINES = 12


def _reference(regions: xr.Dataset) -> str:
    stated = config_of(regions)["reference"]
    scheme = stated.get("scheme")
    name = (
        setting_label("scheme", scheme["name"] if isinstance(scheme, dict) else scheme)
        if scheme
        else "each cell's own scheme"
    )
    numbers = [setting_label(key, stated[key]) for key in ("theta", "dt", "dx") if key in stated]
    numbers += [f"{stated['intervals']:,} intervals"] if "intervals" in stated else []
    return f"{name} with {' and '.join(numbers)}"


def _order(value: float, se: float) -> str:
    return with_error(value, se) if se > 0 else f"{value:.2f}"


def _orders(regions: xr.Dataset, axis: str, suffix: str) -> list[str]:
    """Give each line's orders along this axis, at the finest value of the other."""
    names = {
        f"{kind}_order{suffix}": words
        for kind, words in (("strong", "in mean square"), ("median", "in the median"))
    }
    if regions.sizes[axis] < 2 or not names.keys() <= set(regions):
        return []
    finest = {step_dim(regions.coords): 0, "dx": 0}
    is_counted = counted_cells(regions).isel(finest)
    lines = (
        regions[[name + own for name in names for own in ("", "_se")]]
        .isel(finest, missing_dims="ignore")
        .compute()
    )
    other = "dx" if axis != "dx" else step_dim(regions.coords)
    sentences = (
        [f"At the smallest of {regions.sizes[other]} values of Δ{other[1]}:"]
        if regions.sizes[other] > 1
        else []
    )
    for place in np.argwhere(is_counted.values)[:_MOST_LINES]:
        line = lines.isel(dict(zip(is_counted.dims, place, strict=True)))
        dims = [str(dim) for dim in is_counted.dims if lines.sizes[dim] > 1 or dim == "scheme"]
        dims = [dim for dim in dims if dim != "theta" or has_theta(regions, line.scheme.item())]
        orders = [
            f"{_order(float(line[name]), float(line[f'{name}_se']))} {words}"
            for name, words in names.items()
            if np.isfinite(line[name])
        ]
        setting = ", ".join(setting_label(dim, line[dim].item()) for dim in dims)
        sentences.append(f"{setting}: the order in Δ{axis[1]} is {' and '.join(orders) or 'not known'}.")
    return sentences + (
        [f"regions.csv has all {int(is_counted.sum())} orders."] if is_counted.sum() > _MOST_LINES else []
    )


def against_stated_reference(regions: xr.Dataset) -> list[str]:
    paths = config_of(regions)["paths"]
    measured = (
        f"Errors at t = {end_time_of(regions):.4g} are against {_reference(regions)}, on {paths:,} "
        f"path{'s' if paths > 1 else ''}. "
        "They are in tables/."
    )
    return [measured, *_orders(regions, step_dim(regions.coords), ""), *_orders(regions, "dx", "_dx")]
