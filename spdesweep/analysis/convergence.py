"""A sweep's errors as a table, with the orders between neighbouring steps."""

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.analysis.orders import fitted_order, is_significant
from spdesweep.config.schemes import has_theta
from spdesweep.errors import SweepError
from spdesweep.sweep.dimensions import cell_dims, step_dim

_ERRORS = ("strong", "weak", "relative")


def _orders_between_rows(
    dt: np.ndarray, error: np.ndarray, se: np.ndarray, has_sign: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give each step, along the last axis, the order from the step before it.

    An error that `has_sign` and is lost in its doubt has none.
    """
    steps, error, se = (
        np.stack([part, np.roll(part, 1, axis=-1)]) for part in np.broadcast_arrays(dt, error, se)
    )
    is_clear = is_significant(error, se) | np.isnan(se) if has_sign else error > 0
    counts = is_clear & np.isfinite(error) & (np.arange(len(dt)) > 0)
    return fitted_order(steps, error, se, counts, axis=0)


def convergence_table(ds: xr.Dataset) -> pd.DataFrame:
    """Tabulate the errors of any selection of a sweep with `accuracy`, with a row for each cell.

    Rows run from the largest Δt to the smallest. The columns are the axes that vary, `dt`, each error
    with its standard error, and the order between the row and the one above it. A scheme without θ is
    listed once.

    Args:
        ds: A sweep with `accuracy`, or any selection of it.
    """
    if "strong_error" not in ds:
        raise SweepError('the Dataset has no strong_error. Set "accuracy", and select from open_sweep(...).')
    kinds = [kind for kind in _ERRORS if f"{kind}_error" in ds]
    cells = ds[[f"{kind}_error{suffix}" for kind in kinds for suffix in ("", "_se")]]
    step = step_dim(cells.coords)
    cells = (cells if step in cells.dims else cells.expand_dims(step)).sortby(step, ascending=False)
    dims = [*(dim for dim in cell_dims(cells.dims) if dim != step), step]
    cells = cells.transpose(*dims).compute()
    columns = list[str]()
    for kind in kinds:
        names = [f"{kind}_{name}" for name in ("error", "error_se", "order", "order_se")]
        orders = _orders_between_rows(
            cells[step].values, cells[names[0]].values, cells[names[1]].values, kind == "weak"
        )
        cells = cells.assign({name: (dims, values) for name, values in zip(names[2:], orders, strict=True)})
        columns += names
    table = cells.to_dataframe(dims).reset_index()
    labels = list(dict.fromkeys([*(dim for dim in dims if cells.sizes[dim] > 1), step, "dt"]))
    if "theta" in labels and "scheme" in table:
        table["theta"] = table.theta.where([has_theta(ds, name) for name in table.scheme])
    return table[labels + columns].drop_duplicates(labels, ignore_index=True)
