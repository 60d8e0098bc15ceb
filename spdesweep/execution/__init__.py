"""Dask clusters, batch queues, and what a worker does with a task."""
