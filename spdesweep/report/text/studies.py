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
        return "not known (see study_note)"
    is_one = values.min() == values.max()
    return with_error(float(values.max()), float(errors.max())) if is_one else _span(values, ".3g")


def _of_measures(regions: xr.Dataset) -> list[str]:
    if not regions.stationary_bias.notnull().any():
        notes = (note for note in regions.study_note.values.flat if note)
        return [f"No cell has a stationary bias. {next(notes, '')}".strip()]
    count = int(regions.stationary_ms.where(counted_cells(regions)).count())
    sentence = (
        f"{count:,} cell{'s have' if count > 1 else ' has'} an invariant measure, whose E‖U‖² is "
        f"off by {_span(regions.stationary_bias, '+.1%')}"
    )
    if "variance_bias" in regions and regions.variance_bias.notnull().any():
        sentence += f", and whose variance by {_span(regions.variance_bias, '+.1%')}"
    return [f"{sentence}."]


def _of_space(orders: xr.DataArray) -> list[str]:
    falls = "has" if orders.min() > _LEAST_ORDER else "does not fall with Δx in every problem: it has"
    return [f"The error in space {falls} the order {_span(orders, '.2f')}."] if orders.count() else []


def _of_exponents(regions: xr.Dataset) -> list[str]:
    own, exact = (_value_or_span(regions[n], regions[f"{n}_se"]) for n in ("lyapunov", "reference_lyapunov"))
    return [f"The top Lyapunov exponent is {own} in the cells, and {exact} for the system of SDEs."]


def _of_observables(regions: xr.Dataset) -> list[str]:
    shown = regions[["observed_final", "observed_final_se"]].isel(observable=slice(_MOST_OBSERVABLES))
    each = (shown.sel(observable=name) for name in shown.observable.values)
    means = [f"{own.observable.item()} {_value_or_span(*own.data_vars.values())}" for own in each]
    more = "; the report has the others" if regions.sizes["observable"] > _MOST_OBSERVABLES else ""
    over = ", over the cells" if regions.status.size > 1 else ""
    return [f"The means at the window's end{over}: {'; '.join(means)}{more}."]


def studies(regions: xr.Dataset) -> list[str]:
    sentences = _of_observables(regions) if "observed" in regions and "verdict" in regions else []
    sentences += _of_exponents(regions) if "lyapunov" in regions else []
    sentences += _of_measures(regions) if "stationary_bias" in regions else []
    return sentences + (_of_space(regions.space_order) if "space_order" in regions else [])
