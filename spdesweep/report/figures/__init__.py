"""Matplotlib figures of any selection of a sweep."""
