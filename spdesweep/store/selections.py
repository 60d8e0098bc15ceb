"""Selections of a sweep's Dataset, given back the axes that `sel` has taken from them."""

import xarray as xr

from spdesweep.errors import SweepError
from spdesweep.store.variables import REGIONS_VARIABLES, SWEEP_VARIABLES
from spdesweep.sweep.dimensions import DIMS, cell_dims, step_dim


def with_all_axes(selection: xr.Dataset) -> xr.Dataset:
    """Turn each axis that is now a scalar into one of length 1, in the variables that had it."""
    if missing := [dim for dim in DIMS if dim not in selection.coords]:
        raise SweepError(f"the selection has lost its {missing[0]}. Select without drop=True.")
    if not all(selection.sizes.values()):
        raise SweepError("the selection holds no cell. Widen it.")
    dims = cell_dims(selection.coords)
    sizes = {dim: selection.sizes.get(dim, 1) for dim in (*dims, "observable") if dim in selection.coords}

    def spread(values: xr.Variable, wanted: tuple[str, ...]) -> xr.Variable:
        own = {dim: sizes[dim] for dim in wanted if dim in sizes}
        return values.set_dims(own | {dim: size for dim, size in values.sizes.items() if dim not in own})

    declared = REGIONS_VARIABLES | SWEEP_VARIABLES
    variables = {
        name: spread(values.variable, declared[str(name)].dims_among(dims))
        for name, values in selection.data_vars.items()
        if name in declared
    }
    coordinates = {dim: spread(selection[dim].variable, (dim,)) for dim in sizes}
    of_steps = ("dt",) if step_dim(dims) == "dt" else (step_dim(dims), "dx")
    coordinates |= {name: spread(selection[name].variable, of_steps) for name in ("dt", "time")}
    return xr.Dataset(variables, coordinates, selection.attrs)
