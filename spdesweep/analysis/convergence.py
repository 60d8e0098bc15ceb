"""A sweep's errors as a table, with the orders between neighbouring steps or meshes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.analysis.orders import KINDS, SIGNED, fitted_order, is_significant
from spdesweep.config.schemes import has_theta
from spdesweep.errors import SweepError
from spdesweep.sweep.dimensions import cell_dims, step_dim

_COLUMNS = "error", "error_se", "order", "order_se"


def _orders_between_rows(
    steps: np.ndarray, error: np.ndarray, se: np.ndarray, has_sign: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give each step, along the last axis, the order from the step before it.

    An error that `has_sign` and is lost in its doubt has none.
    """
    is_later = np.arange(len(steps)) > 0
    steps, error, se = (
        np.stack([part, np.roll(part, 1, axis=-1)]) for part in np.broadcast_arrays(steps, error, se)
    )
    is_clear = is_significant(error, se) | np.isnan(se) if has_sign else error > 0
    return fitted_order(steps, error, se, is_clear & np.isfinite(error) & is_later, axis=0)


def errors_in(ds: xr.Dataset) -> dict[str, tuple[str, str]]:
    """List what `y` may name, each with its kind of error and its observable."""
    kinds = [kind for kind in (*KINDS, "space") if f"{kind}_error" in ds]
    observables = np.ravel(ds.observable).tolist() if "observed" in kinds else []
    errors = {f"{kind}_error": (kind, "") for kind in kinds if kind != "observed"}
    return errors | {name: ("observed", name) for name in observables}


def _chosen(ds: xr.Dataset, along: str, y: str | Sequence[str] | None) -> list[tuple[str, str]]:
    if not (known := errors_in(ds)):
        raise SweepError('the Dataset has no strong_error. Set "accuracy", and select from open_sweep(...).')
    if along != "dx":
        known = {name: own for name, own in known.items() if own[0] != "space"}
    chosen = list[tuple[str, str]]()
    for name in known if y is None else [y] if isinstance(y, str) else y:
        of_kind = [own for own in known.values() if name in (own[0], f"{own[0]}_error")]
        if name not in known and not of_kind:
            raise SweepError(f'y: there is no error "{name}" along {along}. Give any of {", ".join(known)}.')
        chosen += [known[name]] if name in known else of_kind
    return list(dict.fromkeys(chosen))


def column_name(kind: str, observable: str, column: str) -> str:
    return f"{kind}_{column}[{observable}]" if observable else f"{kind}_{column}"


def convergence_table(
    ds: xr.Dataset, along: str = "dt", y: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Tabulate the errors of any selection of a sweep with `accuracy`, with a row for each cell.

    Rows run from the largest Δt or Δx to the smallest. The columns are the axes that vary, each error
    with its standard error, and the order between the row and the one above it. A scheme without θ is
    listed once.

    Args:
        ds: A sweep with `accuracy`, or any selection of it.
        along: `"dt"` or `"dx"`.
        y: The errors to list, such as `"strong_error"`, and the observables. By default, all.
    """
    if along not in ("dt", "dx"):
        raise SweepError(f'along: "{along}" has no order. Give "dt" or "dx".')
    chosen = _chosen(ds, along, y)
    cells = xr.Dataset(attrs=ds.attrs)
    for kind, observable in chosen:
        for column in _COLUMNS[:2]:
            values = ds[f"{kind}_{column}"]
            values = values.sel(observable=observable) if "observable" in values.dims else values
            cells[column_name(kind, observable, column)] = values.drop_vars("observable", errors="ignore")
    axis = step_dim(cells.coords) if along == "dt" else "dx"
    cells = (cells if axis in cells.dims else cells.expand_dims(axis)).sortby(axis, ascending=False)
    dims = [*(dim for dim in cell_dims(cells.dims) if dim != axis), axis]
    cells = xr.broadcast(cells)[0].transpose(*dims).compute()
    columns = list[str]()
    for kind, observable in chosen:
        names = [column_name(kind, observable, column) for column in _COLUMNS]
        orders = _orders_between_rows(
            cells[axis].values, cells[names[0]].values, cells[names[1]].values, kind in SIGNED
        )
        cells = cells.assign({name: (dims, values) for name, values in zip(names[2:], orders, strict=True)})
        columns += names
    table = cells.to_dataframe(dims).reset_index()
    varying = [dim for dim in dims if cells.sizes[dim] > 1]
    has_tied_steps = "dt" in cells.coords and axis in cells["dt"].dims
    labels = list(dict.fromkeys([*varying, axis, *(["dt"] if has_tied_steps else [])]))
    if "theta" in labels and "scheme" in table:
        table["theta"] = table.theta.where([has_theta(ds, name) for name in table.scheme])
    return table[labels + columns].drop_duplicates(labels, ignore_index=True)
