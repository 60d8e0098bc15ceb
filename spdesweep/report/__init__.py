"""Figures and the page, made from Datasets."""
