"""The results folder: its variables, Zarr stores, records, manifests and migration."""
