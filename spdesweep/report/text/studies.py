"""What the studies that a config asks for have found, in words."""

import xarray as xr

from spdesweep.config.schemes import counted_cells
from spdesweep.report.wording import with_error

_LEAST_ORDER = 0.1
_MOST_OBSERVABLES = 4


def _span(values: xr.DataArray, form: str) -> str:
    return " to ".join(dict.fromkeys(format(float(end), form) for end in (values.min(), values.max())))


def _value_or_span(values: xr.DataArray, errors: xr.DataArray) -> str:
    if not values.count():
        return "not known"
    is_one = values.min() == values.max()
    return with_error(float(values.max()), float(errors.max())) if is_one else _span(values, ".3g")


def _first_note(regions: xr.Dataset) -> str:
    return next(filter(None, regions.study_note.values.flat), "")


def _of_measures(regions: xr.Dataset) -> list[str]:
    if not regions.stationary_bias.notnull().any():
        return [f"No cell has a stationary bias. {_first_note(regions)}".strip()]
    count = int(regions.stationary_ms.where(counted_cells(regions)).count())
    sentence = (
        f"{count:,} cell{'s have' if count > 1 else ' has'} an invariant measure, whose mean square is "
        f"off by {_span(regions.stationary_bias, '+.1%')} of the exact one"
    )
    if "variance_bias" in regions and regions.variance_bias.notnull().any():
        sentence += f", and whose variance by {_span(regions.variance_bias, '+.1%')} of the exact one"
    return [f"{sentence}."]


def _of_space(orders: xr.DataArray) -> list[str]:
    if not orders.min() <= _LEAST_ORDER:
        return []
    return [
        f"The error in space does not fall with Δx in every problem: it has the order {_span(orders, '.2f')}."
    ]


def _of_exponents(regions: xr.Dataset) -> list[str]:
    own, exact = (_value_or_span(regions[n], regions[f"{n}_se"]) for n in ("lyapunov", "reference_lyapunov"))
    if not regions.lyapunov.count():
        return [f"No cell has a Lyapunov exponent. {_first_note(regions)}".strip()]
    return [f"The top Lyapunov exponent is {own} in the cells, and {exact} for the equation on their mesh."]


def _of_observables(regions: xr.Dataset) -> list[str]:
    shown = regions[["observed_final", "observed_final_se"]].isel(observable=slice(_MOST_OBSERVABLES))
    each = (shown.sel(observable=name) for name in shown.observable.values)
    means = [f"{own.observable.item()} {_value_or_span(*own.data_vars.values())}" for own in each]
    more = "; the report has the others" if regions.sizes["observable"] > _MOST_OBSERVABLES else ""
    over = ", over the cells" if regions.status.size > 1 else ""
    return [f"The means at the last time{over}: {'; '.join(means)}{more}."]


def studies(regions: xr.Dataset) -> list[str]:
    sentences = _of_observables(regions) if "observed" in regions and "verdict" in regions else []
    sentences += _of_exponents(regions) if "lyapunov" in regions else []
    sentences += _of_measures(regions) if "stationary_bias" in regions else []
    return sentences + (_of_space(regions.space_order) if "space_order" in regions else [])
