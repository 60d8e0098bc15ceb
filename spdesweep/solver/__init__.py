"""How a cell is simulated. Knows nothing of Dask, Zarr or xarray."""
