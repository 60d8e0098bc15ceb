"""The compiled time stepping of one cell. It knows nothing of Dask, Zarr or xarray."""
